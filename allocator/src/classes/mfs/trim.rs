//! How an `mfs` pool finds the extents in which every unit is free, and gives them to the arena.
//!
//! The fast paths keep no count for each extent, so a trim counts the free units afresh. A unit's
//! address gives its granule but not its extent, so the counts are kept for each granule, in the
//! `free` field of its descriptor in the address map. That needs no memory.

use core::cell::Cell;

use super::Mfs;
use crate::arena::map::{self, GRANULE};
use crate::{Arena, Range};

/// In place of a count: the granule's extent is about to be given back.
const TO_RELEASE: u32 = u32::MAX;

/// The count of the granule that has this address, which is in one of the locked pool's extents.
fn count_at(address: usize) -> &'static Cell<u32> {
    // SAFETY: the pool has the memory, and its lock is held.
    unsafe { &map::descriptor(address).free }
}

/// The counts of all the granules of an extent.
fn counts_in(extent: Range) -> impl Iterator<Item = &'static Cell<u32>> {
    (extent.base..extent.limit).step_by(GRANULE).map(count_at)
}

impl Mfs {
    pub(super) fn release_free_extents(&mut self, arena: &Arena) {
        self.gather_free_units();
        self.flag_free_extents();

        let free_units = core::mem::take(&mut self.free_units);
        for unit in free_units.units().filter(|&unit| count_at(unit).get() != TO_RELEASE) {
            // SAFETY: the unit is free, and has just left its chain.
            unsafe { self.free_units.push(unit) };
        }

        for span in self.extents.iter() {
            let extent = span.range.get();
            if count_at(extent.base).get() == TO_RELEASE {
                self.extents.remove(span);
                self.total_size -= extent.size();
                self.waste -= extent.size() % self.unit_size;
                // SAFETY: the extent came from the arena. Its units are all free, and in no chain.
                unsafe { arena.free(extent) };
            }
        }
    }

    /// Moves every free unit that the pool has to `free_units`.
    fn gather_free_units(&mut self) {
        let unused = core::mem::take(&mut self.unused);
        // SAFETY: the units are free, and are nowhere else any more.
        unsafe {
            self.free_range(unused);
            while let Some(batch) = self.batches.pop() {
                self.free_chain(batch);
            }
        }
    }

    /// Sets the counts to [`TO_RELEASE`] in each extent whose units are all in `free_units`.
    fn flag_free_extents(&self) {
        let extents = || self.extents.iter().map(|span| span.range.get());
        for count in extents().flat_map(counts_in) {
            count.set(0);
        }
        for unit in self.free_units.units() {
            count_at(unit).update(|count| count + 1);
        }
        for extent in extents() {
            let free_count: usize = counts_in(extent).map(|count| count.get() as usize).sum();
            if free_count == extent.size() / self.unit_size {
                counts_in(extent).for_each(|count| count.set(TO_RELEASE));
            }
        }
    }
}
