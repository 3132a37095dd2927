//! Stamps: a block's tag at both of its ends and on every page between.
//!
//! Every access is volatile, so that the optimizer can remove neither a stamp nor its allocation.
//! Each function needs `block` to be valid for `size` bytes, and `size` to be at least 1.

/// The distance between inner stamps: the smallest page, so that the work is the same everywhere.
const STRIDE: usize = 4096;
const WORD: usize = size_of::<u32>();
/// Below this size two words do not fit, and the stamps are bytes.
pub(crate) const TWO_WORDS: usize = 2 * WORD;

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Unaligned(u32);

#[inline(always)]
unsafe fn put(block: *mut u8, offset: usize, tag: u32) {
    // SAFETY: the caller keeps the word within the block.
    unsafe { block.add(offset).cast::<Unaligned>().write_volatile(Unaligned(tag)) }
}

#[inline(always)]
unsafe fn get(block: *const u8, offset: usize) -> u32 {
    // SAFETY: the caller keeps the word within the block.
    unsafe { block.add(offset).cast::<Unaligned>().read_volatile().0 }
}

/// Whether a block of this size has a word at each end and no other stamp.
#[inline(always)]
pub(crate) fn is_plain(size: usize) -> bool {
    size.wrapping_sub(TWO_WORDS) <= STRIDE - TWO_WORDS
}

/// The inner stamps of a block of at least two words, from the one at index `first`.
#[inline(always)]
fn inner(first: usize, size: usize) -> impl Iterator<Item = usize> {
    (first..inner_count(size)).map(|index| (index + 1) * STRIDE)
}

#[inline(always)]
fn inner_count(size: usize) -> usize {
    (size - TWO_WORDS) / STRIDE
}

/// Stamps the ends of a block of at least two words.
#[inline(always)]
pub(crate) unsafe fn write_ends(block: *mut u8, size: usize, tag: u32) {
    // SAFETY: both words lie within the block.
    unsafe {
        put(block, 0, tag);
        put(block, size - WORD, tag);
    }
}

/// Reads back what [`write_ends`] wrote.
#[inline(always)]
pub(crate) unsafe fn ends_hold(block: *const u8, size: usize, tag: u32) -> bool {
    // SAFETY: both words lie within the block.
    unsafe { get(block, 0) == tag && get(block, size - WORD) == tag }
}

/// Stamps a block of any size.
#[inline]
pub(crate) unsafe fn write(block: *mut u8, size: usize, tag: u32) {
    // SAFETY: a block with no stamps yet has kept all of them.
    unsafe { write_beyond(block, 0, size, tag) }
}

/// Stamps a block whose first `kept` bytes were a stamped block with the same tag.
#[inline]
pub(crate) unsafe fn write_beyond(block: *mut u8, kept: usize, size: usize, tag: u32) {
    // SAFETY: every offset lies within the block.
    unsafe {
        if size < TWO_WORDS {
            block.write_volatile(tag as u8);
            block.add(size - 1).write_volatile(tag as u8);
        } else {
            write_ends(block, size, tag);
            inner(inner_count(kept.max(TWO_WORDS)), size).for_each(|at| put(block, at, tag));
        }
    }
}

/// Reads back what [`write`] wrote.
#[inline]
pub(crate) unsafe fn holds(block: *const u8, size: usize, tag: u32) -> bool {
    // SAFETY: every offset lies within the block.
    unsafe {
        if size < TWO_WORDS {
            block.read_volatile() == tag as u8 && block.add(size - 1).read_volatile() == tag as u8
        } else {
            ends_hold(block, size, tag) && inner(0, size).all(|at| get(block, at) == tag)
        }
    }
}

/// Whether a block that was resized from `old` bytes to `new` has kept the ends that still fit.
/// Its inner stamps are read when it is freed.
#[inline]
pub(crate) unsafe fn survived(block: *const u8, old: usize, new: usize, tag: u32) -> bool {
    // SAFETY: each branch reads within the smaller of the two sizes.
    unsafe {
        if new < old {
            block.read_volatile() == if old < TWO_WORDS { tag as u8 } else { tag.to_ne_bytes()[0] }
        } else if old < TWO_WORDS {
            holds(block, old, tag)
        } else {
            ends_hold(block, old, tag)
        }
    }
}
