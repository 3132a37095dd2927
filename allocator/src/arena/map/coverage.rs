//! Adding and removing the address map's leaves and tables, as memory is mapped and unmapped.
//!
//! To *cover* a range is to give it entries in the map. That takes no lock. A table's *reach* is
//! the addresses that it describes. Its slot in the leaf counts the granules that are covered
//! there, and the table is unmapped when the last of them goes. Leaves are few, and stay.

use core::ops::RangeInclusive;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Acquire;

use super::{GRANULE, LEAF_REACH, Leaf, ROOT, TABLE_REACH, Table};
use crate::os;
use crate::range::{Range, align_up, pointer};
use crate::sync::protocol::{self, counted};

fn leaf_size() -> usize {
    align_up(size_of::<Leaf>(), os::page_size())
}

fn table_size() -> usize {
    align_up(size_of::<Table>(), os::page_size())
}

/// The numbers of the leaves or tables, of this reach each, that describe some part of `range`.
fn numbers(range: Range, reach: usize) -> RangeInclusive<usize> {
    range.base / reach..=(range.limit - 1) / reach
}

/// Leaves are made in aligned groups of this many for a range of `size` bytes. A leaf is never
/// unmapped, so a very large heap would otherwise leave one mapping behind for each.
fn leaves_per_group(size: usize) -> usize {
    if size >= LEAF_REACH / 4 { 4 } else { 1 }
}

/// The numbers of the leaves to make for `range`.
fn leaf_numbers(range: Range) -> RangeInclusive<usize> {
    let (first, last) = numbers(range, LEAF_REACH).into_inner();
    let group_mask = leaves_per_group(range.size()) - 1;
    (first & !group_mask)..=(last | group_mask)
}

/// A table's slot, if the table's leaf exists.
fn table_slot(number: usize) -> Option<&'static AtomicUsize> {
    let tables_per_leaf = LEAF_REACH / TABLE_REACH;
    let leaf = ROOT.leaves.get(number / tables_per_leaf)?.load(Acquire);
    // SAFETY: a leaf stays mapped once it is published, and all zeros is a valid one.
    let leaf = unsafe { pointer::<Leaf>(leaf).as_ref() }?;
    Some(&leaf.tables[number % tables_per_leaf])
}

/// The part of `range` that a table describes.
fn part_in_table(range: Range, number: usize) -> Range {
    let reach = Range::at(number * TABLE_REACH, TABLE_REACH);
    Range::new(range.base.max(reach.base), range.limit.min(reach.limit))
}

/// Memory for new leaves and tables. What is not used is unmapped when this is dropped.
pub(crate) struct Reserve {
    unused: Range,
}

impl Reserve {
    fn new(size: usize) -> Option<Self> {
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
        let leaves = size.div_ceil(LEAF_REACH) + 2 * leaves_per_group(size) - 1;
        let tables = size.div_ceil(TABLE_REACH) + 1;
        Self::new(leaves * leaf_size() + tables * table_size())
    }

    /// Enough for what the map lacks for `range` just now.
    fn for_range(range: Range) -> Option<Self> {
        let is_missing = |slot: &AtomicUsize| slot.load(Acquire) == 0;
        let leaves = ROOT.leaves.get(leaf_numbers(range))?.iter().filter(|slot| is_missing(slot));
        let tables =
            numbers(range, TABLE_REACH).filter(|&number| table_slot(number).is_none_or(is_missing));
        Self::new(leaves.count() * leaf_size() + tables.count() * table_size())
    }

    /// Covers all of `range`, or none of it. It fails if the range lies beyond the map's addresses,
    /// or if the reserve is too small and the system gives no more.
    pub fn cover(mut self, range: Range) -> bool {
        let Some(leaf_slots) = ROOT.leaves.get(leaf_numbers(range)) else { return false };
        for slot in leaf_slots.iter().filter(|slot| slot.load(Acquire) == 0) {
            if protocol::publish(slot, self.unused.base).is_ok() {
                self.unused.base += leaf_size();
            }
        }
        for number in numbers(range, TABLE_REACH) {
            let part = part_in_table(range, number);
            if self.add_to_table(number, part.size() / GRANULE).is_none() {
                // SAFETY: this much has just been covered, and nobody has used it.
                unsafe { uncover(Range::new(range.base, part.base)) };
                return false;
            }
        }
        true
    }

    /// Counts granules in a table, and creates it if need be.
    fn add_to_table(&mut self, number: usize, granules: usize) -> Option<()> {
        let slot = table_slot(number)?;
        while !counted::try_add(slot, granules) {
            // Another thread may have removed a table since the reserve was made.
            if self.unused.size() < table_size() {
                *self = Self::new(table_size())?;
            }
            if counted::try_create(slot, self.unused.base, granules) {
                self.unused.base += table_size();
                break;
            }
        }
        Some(())
    }
}

impl Drop for Reserve {
    fn drop(&mut self) {
        // SAFETY: nobody has seen this part.
        unsafe { os::unmap(self.unused) };
    }
}

/// Gives the map entries for whole granules that the caller has mapped. After a failure, no more
/// tables are mapped than before.
pub(crate) fn cover(range: Range) -> bool {
    Reserve::for_range(range).is_some_and(|reserve| reserve.cover(range))
}

/// Undoes [`cover`] for whole granules, and unmaps the tables that describe nothing else.
///
/// # Safety
/// The caller has covered the range, and uses none of its descriptors again.
pub(crate) unsafe fn uncover(range: Range) {
    if range.is_empty() {
        return;
    }
    // Tables that were mapped together lie together, and go back in one call.
    let mut run = Range::EMPTY;
    for number in numbers(range, TABLE_REACH) {
        let granules = part_in_table(range, number).size() / GRANULE;
        let Some(table) = table_slot(number).and_then(|slot| counted::remove(slot, granules))
        else {
            continue;
        };
        if table != run.limit {
            // SAFETY: these tables have left the map, and describe no memory that is covered.
            unsafe { os::unmap(run) };
            run.base = table;
        }
        run.limit = table + table_size();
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
    for leaf in ROOT.leaves.iter().map(|slot| slot.load(Acquire)).filter(|&leaf| leaf != 0) {
        // SAFETY: the leaf is mapped until the last line here, and the caller's promise.
        unsafe {
            let slots = (*pointer::<Leaf>(leaf)).tables.iter();
            let tables = slots.map(|slot| counted::address(slot.load(Acquire)));
            for table in tables.filter(|&table| table != 0) {
                os::unmap(Range::at(table, table_size()));
            }
            os::unmap(Range::at(leaf, leaf_size()));
        }
    }
}
