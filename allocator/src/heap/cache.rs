//! A thread's cache: `msc`'s kind of buffer. Its refills and flushes count as fills and empties.

use core::cell::Cell;

use super::chosen::Point;
use super::process::{ARENA, Process, Shard};
use crate::Error;
use crate::arch::{self, Bins};
use crate::classes::msc::sizes::{CLASSES, block_size};
use crate::params::{BUFFER_SIZE, CACHE_SIZE, Config};
use crate::range::{Range, pointer};

/// The bounds on a bin, whatever `cache_size` says. With fewer, a thread that replaces blocks at
/// random would take the slow path every few calls.
const MIN_SLOTS: usize = 4;
/// Small blocks count as this large, since each can keep a whole span from being freed.
const MIN_COUNTED: usize = 256;
/// The first refill of a class. Each later one doubles, so a thread that does little takes little.
const FIRST_REFILL: usize = 4;

/// A new thread's first calls go straight to the pools. What it frees then is mostly what its parent
/// gave it, which lies among the parent's own blocks: cached and reused, it would share their lines.
const UNCACHED_CALLS: u32 = 48;
/// The calls that go past the cache of a thread that is freeing a peak. Together they cost less than
/// the purge that gave the sign.
const CALLS_ASIDE: u32 = 4096;

/// How many blocks each bin holds, and takes at most in one refill. All 0 if nothing is cached.
pub(super) struct Limits {
    slots: [u32; CLASSES],
    refill: [u32; CLASSES],
}

impl Limits {
    pub const CLOSED: Self = Self { slots: [0; CLASSES], refill: [0; CLASSES] };

    pub fn new(config: &Config) -> Self {
        let mut limits = Self::CLOSED;
        for class in 1..CLASSES {
            let slots =
                (config.size(&CACHE_SIZE) / block_size(class).max(MIN_COUNTED)).max(MIN_SLOTS);
            limits.slots[class] = slots as u32;
            limits.refill[class] =
                (config.size(&BUFFER_SIZE) / block_size(class)).clamp(1, slots / 2) as u32;
        }
        limits
    }

    /// The bytes of a cache with its slots.
    pub fn cache_size(&self) -> usize {
        size_of::<Cache>()
            + self
                .slots
                .iter()
                .map(|&slots| (slots as usize + 1) * size_of::<usize>())
                .sum::<usize>()
    }
}

/// It lies at the start of its own grains, and the bins' slots follow it. Only its thread uses it.
#[repr(C)]
pub(super) struct Cache {
    bins: Bins,
    limits: &'static Limits,
    next_refill: [Cell<u32>; CLASSES],
    uncached_calls: Cell<u32>,
    pub memory: Range,
    pub shard: u8,
    /// The period of decay in which it was last flushed.
    pub epoch: Cell<u32>,
    /// The thread's way into the chosen class, if there is one.
    pub point: Option<Point>,
}

impl Cache {
    /// # Safety
    /// The memory is [`Limits::cache_size`] bytes or more, and the cache's for as long as it is used.
    pub unsafe fn new(
        memory: Range,
        limits: &'static Limits,
        shard: u8,
        point: Option<Point>,
    ) -> &'static Self {
        let next_refill = [const { Cell::new(FIRST_REFILL as u32) }; CLASSES];
        let cache = Self {
            bins: Bins::closed(),
            limits,
            next_refill,
            uncached_calls: Cell::new(UNCACHED_CALLS),
            memory,
            shard,
            epoch: Cell::new(0),
            point,
        };
        // SAFETY: the caller's promise.
        unsafe {
            pointer::<Self>(memory.base).write(cache);
            &*pointer::<Self>(memory.base)
        }
    }

    /// Whether this call is to use the bins.
    #[inline]
    pub fn opens(&self) -> bool {
        let left = self.uncached_calls.get();
        self.uncached_calls.set(left.saturating_sub(1));
        left == 0 && self.limits.slots[1] != 0
    }

    /// A bin gets its slots when it is first used, so that a thread touches few pages.
    #[inline]
    fn slots(&self, class: usize) -> &'static mut [usize] {
        let (bin, count) = (&self.bins.0[class], self.limits.slots[class] as usize);
        if !self.has_slots(class) {
            core::hint::cold_path();
            let before: usize =
                self.limits.slots[..class].iter().map(|&slots| slots as usize + 1).sum();
            bin.floor
                .set(pointer::<usize>(self.memory.base + size_of::<Self>()).wrapping_add(before));
            bin.top.set(bin.floor.get().wrapping_add(count));
            // SAFETY: the cache's memory has each bin's slots, and a word after them.
            unsafe { bin.top.get().write(0) };
        }
        // SAFETY: as above. No caller keeps the slice past its own return.
        unsafe { core::slice::from_raw_parts_mut(bin.floor.get(), count) }
    }

    #[inline]
    fn has_slots(&self, class: usize) -> bool {
        self.bins.0[class].floor.get().addr().wrapping_sub(self.memory.base) < self.memory.size()
    }

    /// Refills an empty bin, and returns one more block.
    #[inline]
    pub fn refill(&self, shard: &Shard, class: usize) -> Result<usize, Error> {
        let slots = self.slots(class);
        let wanted = self.next_refill[class].get().min(self.limits.refill[class]);
        self.next_refill[class].set(2 * wanted);
        let start = slots.len() - wanted as usize;

        let mut shared = shard.lock();
        let mut count = shared.class.take_blocks(&ARENA, class, &mut slots[start..])?;
        if ARENA.is_reservoir_depleted() {
            // The rest may be the reservoir's memory, which a request with no permit must not get.
            // SAFETY: the blocks were taken just now.
            unsafe {
                shared.class.give_blocks(&ARENA, class, &mut slots[start + 1..start + count])
            };
            count = 1;
        }
        let bytes = (count * block_size(class)) as u64;
        shared.counts.fills += 1;
        shared.counts.fill_mutator += bytes;
        shared.counts.alloc_mutator += bytes;
        shared.report_if_due(&ARENA);
        drop(shared);

        let top = slots.len() - count;
        if top != start {
            slots.copy_within(start..start + count, top);
        }
        slots[top..].iter().take(4).for_each(|&block| arch::prefetch(block));
        let block = slots[top];
        self.bins.0[class].top.set(self.bins.0[class].floor.get().wrapping_add(top + 1));
        Ok(block)
    }

    /// Makes room in a bin that has none, by flushing its older half.
    #[inline]
    pub fn make_room(&self, class: usize) {
        let half = self.slots(class).len() / 2;
        self.flush(class, half);
    }

    /// Flushes all but the `kept` newest blocks of a bin.
    #[inline]
    fn flush(&self, class: usize, kept: usize) {
        let (bin, slots) = (&self.bins.0[class], self.slots(class));
        let (top, end) =
            ((bin.top.get().addr() - bin.floor.get().addr()) / size_of::<usize>(), slots.len());
        if top + kept < end {
            // SAFETY: a bin holds free blocks of its class, and these leave it now.
            unsafe { Process::get().give_blocks(class, &mut slots[top + kept..], true) };
            slots.copy_within(top..top + kept, end - kept);
            bin.top.set(bin.floor.get().wrapping_add(end - kept));
        }
    }

    /// Sends the next calls to the slow path. The last blocks of a peak would each keep a span, and
    /// light work on the fast path would never see that spare memory is due.
    #[cold]
    pub fn stand_aside(&self) {
        self.flush_all();
        for (bin, closed) in self.bins.0.iter().zip(Bins::closed().0) {
            bin.top.set(closed.top.get());
            bin.floor.set(closed.floor.get());
        }
        self.uncached_calls.set(CALLS_ASIDE);
    }

    pub fn flush_all(&self) {
        (1..CLASSES).filter(|&class| self.has_slots(class)).for_each(|class| self.flush(class, 0));
        self.next_refill.iter().for_each(|count| count.set(FIRST_REFILL as u32));
        if let Some(point) = &self.point {
            point.give_back();
        }
    }
}
