//! The address map, which leads from any address to what is known of its span. All arenas share it.
//!
//! The map has an entry for each granule of 16 KiB: a [`Tag`], which is all that a free needs, and
//! a [`Span`] descriptor. Since descriptors lie in the map, making a span needs no allocation.
//!
//! ```text
//! ROOT ──> Leaf, for 4 GiB:  a tag for each granule
//!                            tables ──> Table, for 16 MiB:  a descriptor for each granule
//! ```
//!
//! Leaves and tables are mapped only for the addresses that arenas use, which `coverage` sees to. So the map takes about
//! 1 MiB of address space in a small program, which matters under `ulimit -v` and `mlockall`.

mod coverage;

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

pub(crate) use coverage::*;

use super::span::Span;
use crate::arch;
use crate::range::{Range, pointer};
use crate::sync::protocol::counted;

/// The map's unit. An arena's grain is this or the page, whichever is larger.
pub(crate) const GRANULE: usize = 16 << 10;

/// The most granules that one span can have tags for, since [`Tag::offset`] is a byte.
pub(crate) const MAX_TAGGED_GRANULES: usize = 256;

/// The kind of a granule that is in no registered span.
pub(crate) const NO_SPAN: u8 = 0;

/// The bytes of addresses that a leaf describes.
const LEAF_REACH: usize = 4 << 30;
/// The bytes of addresses that a table describes. A table is then whole pages of up to 64 KiB.
const TABLE_REACH: usize = 16 << 20;

/// All that a free needs to know of a granule. It is zero where no span is registered.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Tag {
    /// A size class, or another kind of span. Always below `size_class::KINDS`.
    pub kind: u8,
    /// Granules since the start of the span.
    pub offset: u8,
}

#[repr(C)]
struct Leaf {
    tags: [Cell<Tag>; LEAF_REACH / GRANULE],
    /// For each table, 0 or its address with a count: see [`counted`].
    tables: [AtomicUsize; LEAF_REACH / TABLE_REACH],
}

type Table = [Span; TABLE_REACH / GRANULE];

/// The address of each leaf, or 0.
static ROOT: [AtomicUsize; (1 << arch::ADDRESS_BITS) / LEAF_REACH] =
    [const { AtomicUsize::new(0) }; _];

/// The bytes that the map takes to describe `size` bytes, once all their entries have been used.
pub(super) fn cost(size: usize) -> usize {
    size / GRANULE * (size_of::<Tag>() + size_of::<Span>())
}

/// # Safety
/// The address lies in a range that was covered.
#[inline(always)]
unsafe fn leaf(address: usize) -> &'static Leaf {
    // SAFETY: the caller's promise. A leaf stays mapped, and all zeros is a valid one.
    unsafe { &*pointer::<Leaf>(ROOT.get_unchecked(address / LEAF_REACH).load(Relaxed)) }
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
    // SAFETY: the start of the span is in the same piece of memory.
    unsafe { descriptor(address - usize::from(tag(address).offset) * GRANULE) }
}

/// Tags up to [`MAX_TAGGED_GRANULES`] as one span of a kind.
///
/// # Safety
/// The caller owns the range, which was covered, and no block in it is live.
#[inline]
pub(crate) unsafe fn register(range: Range, kind: u8) {
    for offset in 0..range.size() / GRANULE {
        // SAFETY: the caller's promise.
        let cell = unsafe { tag_cell(range.base + offset * GRANULE) };
        cell.set(Tag { kind, offset: offset as u8 });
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
        cell.set(Tag { kind: NO_SPAN, offset: 0 });
    }
}
