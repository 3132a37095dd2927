//! Canaries: copies of a block's tag, written into the block and checked before it is freed.
//!
//! A *tag* is a 32-bit number that the caller picks for each block, so that blocks differ. It has
//! nothing to do with the tags of the allocator's address map.
//!
//! Canaries show whether the allocator overwrote a live block or handed it out twice. They also
//! make a workload touch every page of its blocks, as a real program would.
//!
//! | Size of the block | Canaries |
//! |---|---|
//! | Below 8 bytes | The tag's low byte, in the first and the last byte |
//! | 8 bytes or more | The tag, in the first and the last 4 bytes: the *ends* |
//! | Above a page | Also at each multiple of 4096 that lies before the last: the *inner* canaries |
//!
//! Every access is volatile, so that the optimizer can remove neither a canary nor its allocation.
//!
//! # Safety
//!
//! Each unsafe function needs `block` to be valid for `size` bytes, and `size` to be at least 1.

/// The distance between inner canaries: the smallest page, so that the work is the same on every
/// machine.
const STRIDE: usize = 4096;
/// The size of a canary.
const WORD: usize = size_of::<u32>();
/// Below this size two words do not fit, and the canaries are bytes.
const TWO_WORDS: usize = 2 * WORD;

/// A word at any address. The standard library has no access that is both volatile and unaligned.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Unaligned(u32);

#[inline(always)]
unsafe fn write_word(block: *mut u8, offset: usize, tag: u32) {
    // SAFETY: the caller keeps the word within the block.
    unsafe { block.add(offset).cast::<Unaligned>().write_volatile(Unaligned(tag)) }
}

#[inline(always)]
unsafe fn read_word(block: *const u8, offset: usize) -> u32 {
    // SAFETY: the caller keeps the word within the block.
    unsafe { block.add(offset).cast::<Unaligned>().read_volatile().0 }
}

/// Whether a block of this size has a word at each end and no inner canary: the common case.
#[inline(always)]
pub(crate) fn has_only_ends(size: usize) -> bool {
    // `TWO_WORDS <= size && size <= STRIDE`, in one comparison.
    size.wrapping_sub(TWO_WORDS) <= STRIDE - TWO_WORDS
}

/// Whether a block of this size has room for a word at each end.
#[inline(always)]
pub(crate) fn has_two_words(size: usize) -> bool {
    size >= TWO_WORDS
}

/// How many inner canaries a block of at least two words has.
#[inline(always)]
fn inner_count(size: usize) -> usize {
    (size - TWO_WORDS) / STRIDE
}

/// The offsets of the inner canaries of a block of at least two words, but for the first `skipped`.
#[inline(always)]
fn inner_offsets(skipped: usize, size: usize) -> impl Iterator<Item = usize> {
    (skipped..inner_count(size)).map(|index| (index + 1) * STRIDE)
}

/// Writes the canaries at the ends of a block of at least two words.
#[inline(always)]
pub(crate) unsafe fn write_ends(block: *mut u8, size: usize, tag: u32) {
    // SAFETY: both words lie within the block.
    unsafe {
        write_word(block, 0, tag);
        write_word(block, size - WORD, tag);
    }
}

/// Whether the block still holds what [`write_ends`] wrote.
#[inline(always)]
pub(crate) unsafe fn ends_are_intact(block: *const u8, size: usize, tag: u32) -> bool {
    // SAFETY: both words lie within the block.
    unsafe { read_word(block, 0) == tag && read_word(block, size - WORD) == tag }
}

/// Writes all the canaries of a new block of any size.
#[inline]
pub(crate) unsafe fn write_all(block: *mut u8, size: usize, tag: u32) {
    // SAFETY: the contract is the same. A new block is like one that has grown from nothing.
    unsafe { write_after_resize(block, 0, size, tag) }
}

/// Writes the canaries that a block lacks after it was resized from `old_size` bytes: its ends, and
/// the inner ones in the part that is new. The tag must be the one that it had before.
#[inline]
pub(crate) unsafe fn write_after_resize(block: *mut u8, old_size: usize, size: usize, tag: u32) {
    // SAFETY: every offset lies within the block.
    unsafe {
        if size < TWO_WORDS {
            block.write_volatile(tag as u8);
            block.add(size - 1).write_volatile(tag as u8);
        } else {
            write_ends(block, size, tag);
            let already_written = inner_count(old_size.max(TWO_WORDS));
            inner_offsets(already_written, size).for_each(|offset| write_word(block, offset, tag));
        }
    }
}

/// Whether the block still holds what [`write_all`] wrote.
#[inline]
pub(crate) unsafe fn all_are_intact(block: *const u8, size: usize, tag: u32) -> bool {
    // SAFETY: every offset lies within the block.
    unsafe {
        if size < TWO_WORDS {
            block.read_volatile() == tag as u8 && block.add(size - 1).read_volatile() == tag as u8
        } else {
            ends_are_intact(block, size, tag)
                && inner_offsets(0, size).all(|offset| read_word(block, offset) == tag)
        }
    }
}

/// Whether `realloc` kept the contents of a block that had `old_size` bytes.
///
/// It checks both old ends, or only the first byte if the block has shrunk. The inner canaries are
/// checked when the block is freed.
#[inline]
pub(crate) unsafe fn survived_resize(
    block: *const u8,
    old_size: usize,
    size: usize,
    tag: u32,
) -> bool {
    // SAFETY: each branch reads within the smaller of the two sizes.
    unsafe {
        if size < old_size {
            let first_byte = if old_size < TWO_WORDS { tag as u8 } else { tag.to_ne_bytes()[0] };
            block.read_volatile() == first_byte
        } else if old_size < TWO_WORDS {
            all_are_intact(block, old_size, tag)
        } else {
            ends_are_intact(block, old_size, tag)
        }
    }
}
