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
//! Leaves and tables are mapped only for the addresses that arenas use. So the map takes about
//! 1 MiB of address space in a small program, which matters under `ulimit -v` and `mlockall`.

use core::cell::Cell;
use core::ops::RangeInclusive;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use super::span::Span;
use crate::range::{Range, align_up, pointer};
use crate::sync::protocol;
use crate::{arch, os};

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
    /// The address of each table, or 0.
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

fn leaf_size() -> usize {
    align_up(size_of::<Leaf>(), os::page_size())
}

/// The numbers of the leaves or tables, of this reach each, that describe some part of `range`.
fn numbers(range: Range, reach: usize) -> RangeInclusive<usize> {
    range.base / reach..=(range.limit - 1) / reach
}

/// The place of a table's address, if the table's leaf exists.
fn table_slot(number: usize) -> Option<&'static AtomicUsize> {
    let tables_per_leaf = LEAF_REACH / TABLE_REACH;
    let leaf = ROOT.get(number / tables_per_leaf)?.load(Acquire);
    // SAFETY: a leaf stays mapped once it is published, and all zeros is a valid one.
    let leaf = unsafe { pointer::<Leaf>(leaf).as_ref() }?;
    Some(&leaf.tables[number % tables_per_leaf])
}

/// Memory for new leaves and tables. What is not used is unmapped when this is dropped.
pub(super) struct Reserve {
    unused: Range,
}

impl Reserve {
    fn new(leaves: usize, tables: usize) -> Option<Self> {
        let size = leaves * leaf_size() + tables * size_of::<Table>();
        if size == 0 {
            return Some(Self { unused: Range::EMPTY });
        }
        let unused = os::map(size, 1)?;
        // A small heap, or one of large blocks, touches few of these pages.
        os::prefer_small_pages(unused);
        Some(Self { unused })
    }

    /// Enough for any range of `size` bytes, wherever it will lie.
    pub fn for_any_range(size: usize) -> Option<Self> {
        Self::new(size.div_ceil(LEAF_REACH) + 1, size.div_ceil(TABLE_REACH) + 1)
    }

    /// Enough for what the map lacks for `range`.
    fn for_range(range: Range) -> Option<Self> {
        let is_missing = |slot: &AtomicUsize| slot.load(Acquire) == 0;
        let leaves = ROOT.get(numbers(range, LEAF_REACH))?.iter().filter(|slot| is_missing(slot));
        let tables =
            numbers(range, TABLE_REACH).filter(|&number| table_slot(number).is_none_or(is_missing));
        Self::new(leaves.count(), tables.count())
    }

    /// Gives the map entries for `range`. False if the range lies beyond the map's addresses.
    pub fn cover(mut self, range: Range) -> bool {
        let Some(leaf_slots) = ROOT.get(numbers(range, LEAF_REACH)) else { return false };
        for slot in leaf_slots {
            self.fill_slot(slot, leaf_size());
        }
        for slot in numbers(range, TABLE_REACH).filter_map(table_slot) {
            self.fill_slot(slot, size_of::<Table>());
        }
        true
    }

    /// Puts `size` bytes in a slot, unless it has some. Another thread may do so at the same time.
    fn fill_slot(&mut self, slot: &AtomicUsize, size: usize) {
        if slot.load(Acquire) == 0 && protocol::publish(slot, self.unused.base).is_ok() {
            debug_assert!(size <= self.unused.size());
            self.unused.base += size;
        }
    }
}

impl Drop for Reserve {
    fn drop(&mut self) {
        // SAFETY: nobody has seen this part.
        unsafe { os::unmap(self.unused) };
    }
}

/// Makes sure that the map has entries for a range that the caller has mapped. It takes no lock.
/// After a failure, nothing more is mapped than before.
pub(crate) fn cover(range: Range) -> bool {
    Reserve::for_range(range).is_some_and(|reserve| reserve.cover(range))
}

/// Unmaps the tables that describe nothing but `range`.
///
/// # Safety
/// The caller owns the range, which is still mapped, and uses none of its descriptors again.
pub(crate) unsafe fn uncover(range: Range) {
    let inner = range.aligned_part(TABLE_REACH);
    if inner.is_empty() {
        return;
    }
    // Tables that were mapped together lie together, and go back in one call.
    let mut run = Range::EMPTY;
    for slot in numbers(inner, TABLE_REACH).filter_map(table_slot) {
        let table = Range::at(slot.swap(0, Relaxed), size_of::<Table>());
        if table.base == run.limit {
            run.limit = table.limit;
        } else {
            // SAFETY: nobody else has an address that these tables describe.
            unsafe { os::unmap(run) };
            run = table;
        }
    }
    // SAFETY: as above.
    unsafe { os::unmap(run) };
}

/// Unmaps every leaf and table.
///
/// # Safety
/// Nothing uses the map again.
#[cfg(all(target_env = "gnu", not(feature = "static-tls")))]
pub(crate) unsafe fn unmap_all() {
    let addresses = |slots: &'static [AtomicUsize]| {
        slots.iter().map(|slot| slot.load(Acquire)).filter(|&address| address != 0)
    };
    for leaf in addresses(&ROOT) {
        // SAFETY: the leaf is mapped until the last line here, and the caller's promise.
        unsafe {
            for table in addresses(&(*pointer::<Leaf>(leaf)).tables) {
                os::unmap(Range::at(table, size_of::<Table>()));
            }
            os::unmap(Range::at(leaf, leaf_size()));
        }
    }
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
        &*pointer::<Table>(slot.load(Relaxed))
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
