//! A meter: a second set of bins, which counts a thread's allocations while blocks are being picked
//! for samples or guards.
//!
//! The fast path counts nothing. Instead the thread allocates from its meter's bins, and frees to
//! its cache's. For each size class, a random countdown says how many *ordinary* blocks come before
//! the next pick. Blocks move from the cache to the meter in batches, but never more than the
//! countdown allows. So the allocation that is picked always finds its bin empty, and takes the
//! slow path.

use core::alloc::Layout;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::compiler_fence;

use super::{Cache, Route, blocks_in};
use crate::arena::without_permit;
use crate::bins::{Bins, SLOT};
use crate::heap::rates::{Pick, Random, Rates};
use crate::heap::shards::{self, ARENA, Origin};
use crate::pool::{Direct, Manual};
use crate::range::{Range, pointer};
use crate::size_class::{STANDARD_CLASSES, STANDARD_SIZES, block_size, compute_class};

/// The most blocks and bytes in a batch. A larger batch needs fewer slow paths, but no other thread
/// can take a meter's blocks back.
const MAX_BATCH_BLOCKS: usize = 128;
const MAX_BATCH_SIZE: usize = 8 << 10;

/// For each class, the index after that of its last slot. Its first is the entry before.
const SLOT_ENDS: [u16; STANDARD_CLASSES] = {
    let mut ends = [0; STANDARD_CLASSES];
    let mut class = 1;
    while class < STANDARD_CLASSES {
        let blocks = MAX_BATCH_SIZE / STANDARD_SIZES[class] as usize;
        let slots = if blocks < MAX_BATCH_BLOCKS { blocks } else { MAX_BATCH_BLOCKS };
        ends[class] = ends[class - 1] + slots as u16;
        class += 1;
    }
    ends
};

/// The size class of the block that a meter lies in.
pub(super) const OWN_CLASS: usize = compute_class(size_of::<Meter>() - 1);

/// A meter. It is a block of its cache's shard. Other threads only read the tops of its bins.
pub(in crate::heap) struct Meter {
    /// Nothing is ever pushed on these.
    pub bins: Bins,
    pub random: Random,
    /// For each class, the ordinary blocks before the next pick, apart from those in its bin.
    countdowns: [Cell<u64>; STANDARD_CLASSES],
    slots: [Cell<usize>; SLOT_ENDS[STANDARD_CLASSES - 1] as usize],
}

impl Meter {
    /// Says what the next block of a class is to be, when its bin is empty. The block is ordinary
    /// until the countdown has run out. Then it is picked, and a new countdown is drawn.
    #[inline]
    pub fn pick(&self, class: usize, rates: Rates) -> Pick {
        let countdown = &self.countdowns[class];
        if let Some(rest) = countdown.get().checked_sub(1) {
            countdown.set(rest);
            return Pick::Ordinary;
        }
        countdown.set(rates.ordinary_run(block_size(class), &self.random));
        rates.pick_either(block_size(class), &self.random)
    }

    fn slots_of(&self, class: usize) -> Range {
        let address =
            |index: u16| self.slots.as_ptr().expose_provenance() + usize::from(index) * SLOT;
        Range::new(address(SLOT_ENDS[class - 1]), address(SLOT_ENDS[class]))
    }

    /// The slots of a bin that hold blocks.
    fn used_slots(&self, class: usize) -> Range {
        let end = self.slots_of(class).limit;
        Range::new(self.bins.get(class).top().min(end), end)
    }

    /// About how many blocks a bin holds. Any thread may ask.
    pub(super) fn blocks_held(&self, class: usize) -> usize {
        let has_bin = (1..STANDARD_CLASSES).contains(&class);
        if has_bin { self.used_slots(class).size() / SLOT } else { 0 }
    }

    /// Gives back all its blocks. The caller is its owner, and is inside the fork gate.
    pub(super) fn flush(&self) {
        for class in 1..STANDARD_CLASSES {
            let used = self.used_slots(class);
            if used.is_empty() {
                continue;
            }
            self.bins.get(class).top.store(used.limit, Relaxed);
            self.countdowns[class].update(|count| count + (used.size() / SLOT) as u64);
            // SAFETY: these slots hold free blocks of the class, which have left the bin.
            unsafe { shards::give_blocks(class, blocks_in(used), Origin::Cache) };
        }
    }
}

impl Cache {
    /// Any thread may ask.
    #[inline]
    pub fn meter(&self) -> Option<&Meter> {
        // SAFETY: a meter lasts as long as its cache.
        unsafe { self.meter.load(Acquire).as_ref() }
    }

    /// Gives the cache a meter with empty bins, unless there is no memory for one.
    #[cold]
    pub fn add_meter(&self, rates: Rates) {
        let memory = shards::get(self.shard)
            .with(|pool| without_permit(|| pool.class.alloc(&ARENA, Layout::new::<Meter>())));
        let Ok(memory) = memory else { return };
        let place = pointer::<Meter>(memory.base);
        // SAFETY: the memory has a meter's layout, and zeros are a valid one. Each bin is opened empty.
        unsafe {
            place.write_bytes(0, 1);
            (*place).random = Random::new();
            let meter = &*place;
            for class in 1..STANDARD_CLASSES {
                let slots = meter.slots_of(class);
                meter.bins.get(class).open(slots, slots.limit);
                meter.countdowns[class].set(rates.ordinary_run(block_size(class), &meter.random));
            }
        }
        self.meter.store(place, Release);
    }

    /// Frees the meter of a cache that has been flushed, and is being destroyed.
    pub fn remove_meter(&mut self) {
        let meter = core::mem::take(self.meter.get_mut());
        if !meter.is_null() {
            let memory = Range::at(meter.addr(), size_of::<Meter>());
            // SAFETY: the memory came from this pool, and the meter is gone.
            shards::get(self.shard).with(|pool| unsafe { pool.class.free(&ARENA, memory) });
        }
    }

    /// Moves a batch of ordinary blocks to the meter's bin, if that is empty. The caller is the owner,
    /// is inside the fork gate, and has just served a request of `size` bytes.
    #[inline]
    pub fn fill_meter(&self, class: usize, size: usize) {
        let Some(meter) = self.meter() else { return };
        let slots = meter.slots_of(class);
        let wanted = meter.countdowns[class].get().min((slots.size() / SLOT) as u64) as usize;
        if wanted == 0 || ARENA.is_reservoir_depleted() || !meter.used_slots(class).is_empty() {
            return;
        }
        // SAFETY: the bin is empty, and this is its owner.
        let batch = unsafe { blocks_in(slots.tail(wanted * SLOT)) };
        let mut count = self.take_newest(class, batch);
        // The cache had too few blocks. A refill also grows its bin, so that in time the bin can
        // supply whole batches.
        if count < wanted / 2
            && self.count_call() == Route::Bins
            && self.blocks_held_in_bin(class) == 0
            && let Some(Ok(block)) = without_permit(|| self.refill(class, size))
        {
            batch[count] = block;
            count += 1;
            count += self.take_newest(class, &mut batch[count..]);
        }
        if count < wanted {
            batch.copy_within(..count, wanted - count);
        }
        meter.countdowns[class].update(|ordinary| ordinary.saturating_sub(count as u64));
        // A signal handler must not find the top before the blocks.
        compiler_fence(SeqCst);
        meter.bins.get(class).top.store(slots.limit - count * SLOT, Relaxed);
    }

    /// Moves a bin's newest blocks to the start of `blocks`, and says how many.
    #[inline]
    fn take_newest(&self, class: usize, blocks: &mut [usize]) -> usize {
        let take = || {
            let bin = self.bins.get(class);
            let count = blocks.len().min(self.blocks_held_in_bin(class));
            if count > 0 {
                let taken = Range::at(bin.top(), count * SLOT);
                // SAFETY: the bin is open and has that many, and this is its owner.
                blocks[..count].copy_from_slice(unsafe { blocks_in(taken) });
                bin.top.store(taken.limit, Relaxed);
            }
            count
        };
        self.as_owner(take).unwrap_or(0)
    }
}
