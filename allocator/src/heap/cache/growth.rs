//! How a cache's bins get their slots. A bin starts closed, and doubles each time that it is found
//! empty or full. So a cache is only as large as its thread is busy.
//!
//! A bin's first few slots are in the cache itself. A thread that keeps wanting more gets a slot
//! area, which has room for every bin at its largest.

use core::sync::atomic::Ordering::Relaxed;

use super::Cache;
use crate::arena::without_permit;
use crate::bins::SLOT;
use crate::heap::shards::{self, ARENA};
use crate::range::{Range, pointer};
use crate::size_class::block_size;

/// The slots that each bin has in the cache itself.
pub(super) const INLINE_SLOTS: usize = 8;
/// A bin starts with slots for this many bytes of blocks, or for one block.
const FIRST_BIN_SIZE: usize = 1 << 10;
/// A cache gets its slot area when its bins have wanted to outgrow their inline slots this often.
/// The area takes 64 KiB, which thousands of threads that do little should not pay.
const WISHES_BEFORE_AREA: u32 = 32;

impl Cache {
    /// The slots of a bin that has this capacity.
    pub(super) fn slots_at(&self, class: usize, capacity: usize) -> Range {
        let end = if capacity <= INLINE_SLOTS {
            self.inline_slots[class].as_ptr_range().end.expose_provenance()
        } else {
            self.area.get().base + self.limits.slot_ends[class] as usize
        };
        Range::new(end - capacity * SLOT, end)
    }

    /// Gives a bin more slots, if it may have them. Says whether it got any.
    #[inline]
    pub(super) fn grow(&self, class: usize) -> bool {
        let is_fully_grown = self.capacities[class].get() == self.limits.slots[class];
        !is_fully_grown && self.try_double(class)
    }

    #[inline(never)]
    fn try_double(&self, class: usize) -> bool {
        let capacity = self.capacities[class].get() as usize;
        let first_capacity = (FIRST_BIN_SIZE / block_size(class)).clamp(1, INLINE_SLOTS);
        let doubled = if capacity == 0 { first_capacity } else { 2 * capacity };
        let mut wanted = doubled.min(self.limits.slots[class] as usize);
        if wanted > INLINE_SLOTS && !self.has_or_gets_area() {
            wanted = INLINE_SLOTS;
        }
        let added_size = (wanted - capacity) * block_size(class);
        if added_size == 0 {
            return false;
        }
        let is_within_allowance = self.allowance.try_spend(added_size, self.limits.budget);
        // A bin of small blocks can always open. With none, each call for its class would take a lock.
        let opens_small_bin = capacity == 0 && added_size <= FIRST_BIN_SIZE;
        if !is_within_allowance && !opens_small_bin {
            return false;
        }

        let bin = self.bins.get(class);
        let blocks =
            if capacity == 0 { Range::EMPTY } else { Range::new(bin.top(), bin.slots().limit) };
        let slots = self.slots_at(class, wanted);
        let top = slots.limit - blocks.size();
        // SAFETY: the new slots are this bin's, and are more than its blocks, which move to their end.
        unsafe {
            if !blocks.is_empty() && top != blocks.base {
                pointer::<u8>(top).copy_from_nonoverlapping(blocks.start(), blocks.size());
            }
            bin.open(slots, top);
        }
        self.capacities[class].set(wanted as u32);
        self.note_open_bin();
        true
    }

    /// Counts one wish for a slot area, and takes the area if there have been enough wishes. Says
    /// whether the cache now has one.
    fn has_or_gets_area(&self) -> bool {
        if !self.area.get().is_empty() {
            return true;
        }
        self.wishes_for_area.set(self.wishes_for_area.get() + 1);
        if self.wishes_for_area.get() < WISHES_BEFORE_AREA {
            return false;
        }
        self.wishes_for_area.set(0);
        let size = self.limits.area_size();
        let area = shards::get(self.shard)
            .with(|pool| without_permit(|| pool.class.take_grains(&ARENA, size)));
        self.area.set(area.unwrap_or(Range::EMPTY));
        self.area_size.store(self.area.get().size(), Relaxed);
        area.is_ok()
    }

    /// Gives back what the bins have got by growing. They are all closed.
    pub(super) fn undo_growth(&self) {
        self.allowance.give_up();
        self.wishes_for_area.set(0);
        let area = self.area.take();
        self.area_size.store(0, Relaxed);
        if !area.is_empty() {
            // SAFETY: the area came from this shard, and no bin uses it.
            shards::get(self.shard).with(|pool| unsafe { pool.class.give_grains(&ARENA, area) });
        }
    }
}
