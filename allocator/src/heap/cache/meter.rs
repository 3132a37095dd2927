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

use super::{Cache, blocks_in};
use crate::arena::without_permit;
use crate::bins::{Bins, SLOT};
use crate::heap::rates::{Pick, Random, Rates};
use crate::heap::shards::{self, ARENA, Origin};
use crate::pool::{Direct, Manual};
use crate::range::{Range, pointer};
use crate::size_class::{STANDARD_CLASSES, STANDARD_SIZES, block_size, compute_class};
use crate::sync::gate;

/// The most blocks and bytes in a batch. A larger batch needs fewer slow paths, but no other thread
/// can take a meter's blocks back, and a loop that frees what it allocates goes through all of them.
/// For Python in `bench/programs`, batches of 32 blocks took three times the slow calls, and spared
/// only a twentieth of the misses in a simulated first-level cache.
const MAX_BATCH_BLOCKS: usize = 128;
const MAX_BATCH_SIZE: usize = 8 << 10;

/// The bins of larger classes have no slots, so their blocks come from the cache one by one.
const LAST_BATCHED_CLASS: usize = compute_class(MAX_BATCH_SIZE - 1);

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
    /// No free pushes on these.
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

    /// The slots of a bin that hold none. Its top is beyond its end inside a pop that fails, which a
    /// signal handler may have interrupted.
    #[inline]
    fn unused_slots(&self, class: usize) -> Range {
        let bin = self.bins.get(class);
        let slots = bin.slots();
        Range::new(slots.base, bin.top().min(slots.limit))
    }

    /// How many more blocks a bin may take. Its unused slots and its countdown both limit that.
    #[inline]
    fn room(&self, class: usize) -> usize {
        let unused_slots = self.unused_slots(class).size() / SLOT;
        self.countdowns[class].get().min(unused_slots as u64) as usize
    }

    /// Puts ordinary blocks in a bin, and takes them off its countdown.
    ///
    /// # Safety
    /// They are free blocks of the class, and no more than its [`room`](Self::room).
    #[inline]
    unsafe fn add(&self, class: usize, blocks: &[usize]) {
        let slots = self.unused_slots(class).tail(blocks.len() * SLOT);
        // SAFETY: the caller's promise: these slots are the bin's, and are unused.
        unsafe { blocks_in(slots) }.copy_from_slice(blocks);
        self.countdowns[class].update(|ordinary| ordinary - blocks.len() as u64);
        // A signal handler must not find the top before the blocks.
        compiler_fence(SeqCst);
        self.bins.get(class).top.store(slots.base, Relaxed);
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

    /// Serves a request that is not picked, with blocks that the thread has already. `None` leaves it
    /// to the rest of the slow path: it is to be picked, or the cache's bin needs a refill.
    ///
    /// This is the commonest slow call while blocks are picked, so it does nothing else.
    #[inline]
    pub fn alloc_ordinary(&self, class: usize) -> Option<*mut u8> {
        let meter = self.meter()?;
        // The meter's bin may have blocks, since some requests, such as one of size 0, skip the fast
        // path.
        if let Some(block) = meter.bins.get(class).pop() {
            return Some(block);
        }
        let rest = meter.countdowns[class].get().checked_sub(1)?;
        let held = self.blocks_held_in_bin(class);
        if held == 0 {
            return None;
        }
        if held < meter.room(class) / 2 {
            // The same few blocks would go round for ever, with a slow call for each round. So empty
            // the cache's bin. This request then refills it, which also makes it grow.
            self.move_batch(meter, class);
            return None;
        }
        let block = self.bins.get(class).pop()?;
        meter.countdowns[class].set(rest);
        self.fill_meter(class);
        Some(block)
    }

    /// Gives the meter a batch of a class, if it has slots for that. The caller is the owner.
    #[inline]
    pub fn fill_meter(&self, class: usize) {
        if let Some(meter) = self.meter()
            && class <= LAST_BATCHED_CLASS
        {
            self.move_batch(meter, class);
        }
    }

    /// Moves a bin's newest blocks to the meter, as many as that may take.
    fn move_batch(&self, meter: &Meter, class: usize) {
        if ARENA.is_reservoir_depleted() {
            return;
        }
        // This keeps a signal handler's calls away from the bins.
        let Some(_pass) = gate::try_enter() else { return };
        self.as_owner(|| {
            let count = meter.room(class).min(self.blocks_held_in_bin(class));
            if count == 0 {
                return;
            }
            let bin = self.bins.get(class);
            let batch = Range::at(bin.top(), count * SLOT);
            bin.top.store(batch.limit, Relaxed);
            // SAFETY: these slots hold free blocks of the class, which have left the bin. The meter
            // has room for them.
            unsafe { meter.add(class, blocks_in(batch)) };
        });
    }
}
