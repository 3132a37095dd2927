//! A meter, which counts a thread's allocations while blocks are being picked for samples or guards.
//!
//! The fast path counts nothing. Instead it is pointed at the meter's bins, which are always closed,
//! so that each allocation goes on to [`Cache::pop_ordinary`]. For each size class, a random countdown
//! says how many *ordinary* blocks come before the next pick. They come from the cache's bins as
//! usual. The allocation that is picked is left to the slow path.

use core::alloc::Layout;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, Release};

use super::Cache;
use crate::arena::without_permit;
use crate::bins::Bins;
use crate::heap::rates::{Pick, Random, Rates};
use crate::heap::shards::{self, ARENA};
use crate::pool::{Direct, Manual};
use crate::range::{Range, pointer};
use crate::size_class::{KINDS, STANDARD_CLASSES, block_size, compute_class};

/// The size class of the block that a meter lies in.
pub(super) const OWN_CLASS: usize = compute_class(size_of::<Meter>() - 1);

/// A meter. It is a block of its cache's shard, and only the cache's owner uses it.
pub(in crate::heap) struct Meter {
    /// A pop that fails writes its bin's top, so threads that shared these would slow each other.
    pub closed_bins: Bins,
    pub random: Random,
    /// For each class, the ordinary blocks before the next pick. There is one for every kind, so that
    /// indexing needs no test.
    countdowns: [Cell<u64>; KINDS],
}

impl Meter {
    /// Says what the next block of a class is to be. The block is ordinary until the countdown has
    /// run out. Then it is picked, and a new countdown is drawn.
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
}

impl Cache {
    /// Only the owner may ask.
    #[inline(always)]
    pub fn meter(&self) -> Option<&Meter> {
        // SAFETY: a meter lasts as long as its cache.
        unsafe { self.meter.load(Relaxed).as_ref() }
    }

    /// Any thread may ask.
    pub(super) fn has_meter(&self) -> bool {
        !self.meter.load(Relaxed).is_null()
    }

    /// Gives the cache a meter, unless there is no memory for one.
    #[cold]
    pub fn add_meter(&self, rates: Rates) {
        let memory = shards::get(self.shard)
            .with(|pool| without_permit(|| pool.class.alloc(&ARENA, Layout::new::<Meter>())));
        let Ok(memory) = memory else { return };
        let place = pointer::<Meter>(memory.base);
        // SAFETY: the memory has a meter's layout, and zeros are a valid one. It is written field by
        // field to spare the thread's stack.
        let meter = unsafe {
            place.write_bytes(0, 1);
            (&raw mut (*place).closed_bins).write(Bins::closed());
            (&raw mut (*place).random).write(Random::new());
            &*place
        };
        for class in 1..STANDARD_CLASSES {
            meter.countdowns[class].set(rates.ordinary_run(block_size(class), &meter.random));
        }
        // A signal handler must not find the meter before its fields.
        self.meter.store(place, Release);
    }

    /// Frees the meter of a cache that is being destroyed.
    pub fn remove_meter(&mut self) {
        let meter = core::mem::take(self.meter.get_mut());
        if !meter.is_null() {
            let memory = Range::at(meter.addr(), size_of::<Meter>());
            // SAFETY: the memory came from this pool, and the meter is gone.
            shards::get(self.shard).with(|pool| unsafe { pool.class.free(&ARENA, memory) });
        }
    }

    /// Takes a block from the bin of a class, and counts it. `None` leaves the request to the slow
    /// path: there is no meter, the block is to be picked, or the bin is empty.
    #[inline(always)]
    pub fn pop_ordinary(&self, class: usize) -> Option<*mut u8> {
        let countdown = &self.meter()?.countdowns[class];
        let rest = countdown.get().checked_sub(1)?;
        let block = self.bins.get(class).pop()?;
        countdown.set(rest);
        Some(block)
    }
}
