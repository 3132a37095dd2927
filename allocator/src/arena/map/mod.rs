//! The address map, which leads from any address to what is known of its span. All arenas share it.
//!
//! The map has an entry for each granule of 16 KiB: a [`Tag`], which is all that a free needs, and
//! a [`Span`] descriptor. Since descriptors lie in the map, making a span needs no allocation.
//!
//! ```text
//! Root ──> Leaf, for 2 GiB:  a tag for each granule
//!                            tables ──> Table, for 4 MiB:  a descriptor for each granule
//! ```
//!
//! Leaves and tables are mapped only for the addresses that arenas use, which are said to be
//! *covered*. So the map takes about 1 MiB of address space in a small program, which matters
//! under `ulimit -v` and `mlockall`.

mod coverage;
mod tag;

use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

pub(crate) use coverage::*;
#[cfg(test)]
pub(crate) use tag::is_start_in_slab;
pub(crate) use tag::{FIRST_BLOCK_ALIGN, Tag};

use super::span::Span;
use crate::arch;
use crate::range::{Range, pointer};
use crate::size_class::KINDS;
use crate::sync::protocol::counted;

/// The map's unit. An arena's grain is this or the page, whichever is larger.
pub(crate) const GRANULE: usize = 16 << 10;

/// The most granules that can be registered as one span. To *register* a span is to set its tags.
pub(crate) const MAX_TAGGED_GRANULES: usize = 256;

/// The kind of a granule that is in no registered span.
pub(crate) const NO_SPAN: u8 = 0;

/// The bytes of addresses that a leaf describes. The root and one leaf are then smallest together.
const LEAF_REACH: usize = 2 << 30;
/// The bytes of addresses that a table describes. A table then takes 48 KiB.
const TABLE_REACH: usize = 4 << 20;

#[repr(C)]
struct Leaf {
    tags: [Cell<Tag>; LEAF_REACH / GRANULE],
    /// For each table, 0 or its address with a count: see [`counted`].
    tables: [AtomicUsize; LEAF_REACH / TABLE_REACH],
}

type Table = [Span; TABLE_REACH / GRANULE];

/// Both arrays are in one static, so that a free needs one register for them.
struct Root {
    /// For each size class, what [`may_start_block`] multiplies by. It is 0 for the other kinds.
    multipliers: [AtomicU64; KINDS],
    /// The address of each leaf, or 0.
    leaves: [AtomicUsize; (1 << arch::ADDRESS_BITS) / LEAF_REACH],
}

static ROOT: Root = Root {
    multipliers: [const { AtomicU64::new(0) }; _],
    leaves: [const { AtomicUsize::new(0) }; _],
};

/// The bytes that the map takes to describe `size` bytes, once all their entries have been used.
pub(super) fn cost(size: usize) -> usize {
    size / GRANULE * (size_of::<Tag>() + size_of::<Span>())
}

/// # Safety
/// The address lies in a range that was covered.
#[inline(always)]
unsafe fn leaf(address: usize) -> &'static Leaf {
    // SAFETY: the caller's promise. A leaf stays mapped, and all zeros is a valid one.
    unsafe { &*pointer::<Leaf>(ROOT.leaves.get_unchecked(address / LEAF_REACH).load(Relaxed)) }
}

/// # Safety
/// As for [`leaf`].
#[inline(always)]
unsafe fn tag_cell(address: usize) -> &'static Cell<Tag> {
    // SAFETY: the caller's promise.
    let leaf = unsafe { leaf(address) };
    &leaf.tags[address % LEAF_REACH / GRANULE]
}

/// The tag of the granule that has this address.
///
/// # Safety
/// The address lies in a block that the caller owns, or in a span whose lock it holds.
#[inline(always)]
pub(crate) unsafe fn tag(address: usize) -> Tag {
    // SAFETY: such memory was covered, and its tag does not change meanwhile.
    unsafe { tag_cell(address) }.get()
}

/// The tag for any address at all, or `None` if no arena has had memory near it.
#[inline(always)]
pub(crate) fn find_tag(address: usize) -> Option<Tag> {
    let leaf = ROOT.leaves.get(arch::opaque(address / LEAF_REACH))?.load(Relaxed);
    // SAFETY: a leaf stays mapped, and all zeros is a valid one. Another thread can be changing the
    // tag only if the program has passed an address that is no live block, and every tag is valid.
    let leaf = unsafe { pointer::<Leaf>(leaf).as_ref() }?;
    Some(leaf.tags[address % LEAF_REACH / GRANULE].get())
}

/// Says how the slabs of a size class are divided, which is the same in every pool. It must be
/// called before a span is registered with that class.
pub(crate) fn describe_class(class: usize, block_size: u32, blocks: u32) {
    let multiplier = &ROOT.multipliers[class];
    if multiplier.load(Acquire) == 0 {
        let value = tag::multiplier(block_size, blocks);
        let _ = multiplier.compare_exchange(0, value, AcqRel, Acquire);
    }
}

/// In a slab, whether a block starts at an address that has this tag. For other kinds of span it is
/// always true.
#[inline(always)]
pub(crate) fn may_start_block(tag: Tag, address: usize) -> bool {
    // SAFETY: every kind is below `KINDS`. A multiplier is written once, before any tag has its kind.
    // So a plain read will do, which unlike an atomic one becomes part of the multiplication.
    let multiplier = unsafe { ROOT.multipliers.get_unchecked(tag.index()).as_ptr().read() };
    tag::is_start(tag.offset_of(address), multiplier)
}

/// The descriptor of the granule that has this address.
///
/// # Safety
/// As for [`tag`].
#[inline(always)]
pub(crate) unsafe fn descriptor(address: usize) -> &'static Span {
    // SAFETY: such memory was covered, and its table stays until it is unmapped. All zeros is a
    // valid table.
    let table = unsafe {
        let slot = &leaf(address).tables[address % LEAF_REACH / TABLE_REACH];
        &*pointer::<Table>(counted::address(slot.load(Relaxed)))
    };
    &table[address % TABLE_REACH / GRANULE]
}

/// The registered span that has this address.
///
/// # Safety
/// As for [`tag`].
#[inline(always)]
pub(crate) unsafe fn span(address: usize) -> &'static Span {
    // SAFETY: the caller's promise.
    unsafe { span_by_tag(tag(address), address) }
}

/// As [`span`], for a caller that has the address's tag.
///
/// # Safety
/// As for [`tag`].
#[inline(always)]
pub(crate) unsafe fn span_by_tag(tag: Tag, address: usize) -> &'static Span {
    let first_block = address.wrapping_sub(tag.offset_of(address).cast_signed() as usize);
    // SAFETY: the first block lies in the span's first granule, in the same piece of memory.
    unsafe { descriptor(first_block) }
}

/// Tags up to [`MAX_TAGGED_GRANULES`] as one span of a kind, which starts with a block.
///
/// # Safety
/// The caller owns the range, which was covered, and no block in it is live.
#[inline]
pub(crate) unsafe fn register(range: Range, kind: u8) {
    // SAFETY: the caller's promise.
    unsafe { register_from(range, kind, range.base) }
}

/// As [`register`], for a span whose first block lies elsewhere in its first granule, at a multiple
/// of [`FIRST_BLOCK_ALIGN`].
///
/// # Safety
/// As for [`register`].
#[inline]
pub(crate) unsafe fn register_from(range: Range, kind: u8, first_block: usize) {
    for offset in 0..range.size() / GRANULE {
        // SAFETY: the caller's promise.
        let cell = unsafe { tag_cell(range.base + offset * GRANULE) };
        cell.set(Tag::new(kind, first_block));
    }
}

/// Clears the tags that [`register`] set.
///
/// # Safety
/// As for [`register`].
#[inline]
pub(crate) unsafe fn unregister(range: Range) {
    for offset in 0..range.size() / GRANULE {
        // SAFETY: the caller's promise.
        let cell = unsafe { tag_cell(range.base + offset * GRANULE) };
        cell.set(Tag::new(NO_SPAN, 0));
    }
}
