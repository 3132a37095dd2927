//! A thread cache: one thread's bins of free blocks, and how they trade with the shards.
//!
//! An empty bin is refilled from the thread's shard, and a full one is flushed to the shards that
//! its blocks came from. The cache is `msc`'s kind of buffer, so these count as fills and empties.

use core::cell::Cell;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::cache_limits::CacheLimits;
use super::configured_pool::Point;
use super::perturb;
use super::shards::{self, ARENA, Origin};
use crate::bins::{Bin, Bins, NO_BINS};
use crate::range::{Range, pointer};
use crate::size_class::{CLASSES, block_size};
use crate::{Error, arch, thread};

/// The blocks in a bin's first refill. Each later one doubles, so a thread that does little takes
/// little.
const FIRST_REFILL: u32 = 4;
/// How many of the blocks of a refill are prefetched.
const PREFETCHED_BLOCKS: usize = 4;

/// A new thread's first calls bypass its cache. What it frees then is mostly what its parent gave
/// it, which lies among the parent's own blocks. Cached and reused, it would share their lines.
const BYPASSED_AT_START: u32 = 48;
/// After a free causes an early purge, this many calls bypass the cache. So the last blocks of a
/// peak do not each keep a span, and light work afterwards reaches a slow path, which purges. It
/// costs 2–3% of the time in a workload that tears down a heap of 100 MiB.
const BYPASSED_AFTER_PURGE: u32 = 4096;

/// Counts the requests that all caches be flushed. A thread follows on its next slow path.
static FLUSH_EPOCH: AtomicU32 = AtomicU32::new(0);

/// Asks every thread to flush its cache.
pub(super) fn request_flushes() {
    FLUSH_EPOCH.fetch_add(1, Relaxed);
}

/// A cache's entry in the registry of all caches, whose lock guards it.
#[derive(Default)]
pub(super) struct Registration {
    pub previous: Cell<Option<&'static Cache>>,
    pub next: Cell<Option<&'static Cache>>,
    pub process_id: Cell<libc::pid_t>,
    pub thread_id: Cell<libc::pid_t>,
}

/// A thread cache. It lies at the start of its own grains, and the bins' slots follow it. While its
/// thread lives, no other uses any field but `registration`.
#[repr(C)]
pub(super) struct Cache {
    /// It comes first, so that the address of the thread's bins is that of its cache.
    bins: Bins,
    limits: &'static CacheLimits,
    /// For each class, the blocks that its next refill asks for.
    next_refill: [Cell<u32>; CLASSES],
    calls_to_bypass: Cell<u32>,
    /// The value of [`FLUSH_EPOCH`] when it was last flushed.
    flush_epoch: Cell<u32>,
    pub memory: Range,
    /// The number of the shard that it is refilled from.
    pub shard: u8,
    /// The thread's allocation point on the configured pool, if there is one.
    pub point: Option<Point>,
    pub registration: Registration,
}

/// The calling thread's cache, if it has one.
#[inline]
pub(super) fn current() -> Option<&'static Cache> {
    let bins = core::ptr::from_ref(thread::bins()).addr();
    if bins == (&raw const NO_BINS).addr() {
        return None;
    }
    // SAFETY: any other bins are the start of this thread's cache, which lasts until it exits.
    Some(unsafe { &*pointer::<Cache>(bins) })
}

impl Cache {
    /// The bytes of a cache with its slots.
    pub fn size(limits: &CacheLimits) -> usize {
        size_of::<Self>() + limits.words_before(CLASSES) * size_of::<usize>()
    }

    /// Makes a cache with empty bins in `memory`.
    ///
    /// # Safety
    /// The memory is [`Cache::size`] bytes or more, and the cache's for as long as that is used.
    pub unsafe fn create_in(
        memory: Range,
        limits: &'static CacheLimits,
        shard: u8,
        point: Option<Point>,
    ) -> &'static Self {
        let place = pointer::<Self>(memory.base);
        // SAFETY: the caller's promise.
        unsafe {
            place.write(Self {
                bins: Bins::closed(),
                limits,
                next_refill: [const { Cell::new(FIRST_REFILL) }; CLASSES],
                calls_to_bypass: Cell::new(BYPASSED_AT_START),
                flush_epoch: Cell::new(FLUSH_EPOCH.load(Relaxed)),
                memory,
                shard,
                point,
                registration: Registration::default(),
            });
            &*place
        }
    }

    /// Counts a slow call, and says whether it is to use the bins or to bypass them.
    #[inline]
    pub fn count_call(&self) -> Route {
        let calls_to_bypass = self.calls_to_bypass.get();
        self.calls_to_bypass.set(calls_to_bypass.saturating_sub(1));
        let uses_bins = calls_to_bypass == 0 && self.limits.holds_blocks() && !perturb::is_on();
        if uses_bins { Route::Bins } else { Route::Bypass }
    }

    /// Whether a bin has its slots. It gets them at its first use, so a thread touches few pages.
    #[inline]
    fn is_open(&self, class: usize) -> bool {
        let floor = self.bins.0[class].floor.get().addr();
        floor.wrapping_sub(self.memory.base) < self.memory.size()
    }

    /// The slots of a bin, which is opened if need be.
    #[inline]
    fn slots(&self, class: usize) -> &'static mut [usize] {
        let bin = &self.bins.0[class];
        let count = self.limits.slots[class] as usize;
        if !self.is_open(class) {
            core::hint::cold_path();
            let all_slots = pointer::<usize>(self.memory.base + size_of::<Self>());
            bin.floor.set(all_slots.wrapping_add(self.limits.words_before(class)));
            self.set_top(class, count);
            // SAFETY: the cache's memory has each bin's slots, and a word after them.
            unsafe { bin.top.get().write(0) };
        }
        // SAFETY: as above. No caller keeps the slice past its own return.
        unsafe { core::slice::from_raw_parts_mut(bin.floor.get(), count) }
    }

    /// The index of the slot with an open bin's newest block.
    #[inline]
    fn top(&self, class: usize) -> usize {
        let bin = &self.bins.0[class];
        (bin.top.get().addr() - bin.floor.get().addr()) / size_of::<usize>()
    }

    #[inline]
    fn set_top(&self, class: usize, index: usize) {
        let bin = &self.bins.0[class];
        bin.top.set(bin.floor.get().wrapping_add(index));
    }

    /// Refills an empty bin, and returns one more block.
    #[inline]
    pub fn refill(&self, class: usize) -> Result<usize, Error> {
        let slots = self.slots(class);
        let wanted = self.next_refill[class].get().min(self.limits.max_refill[class]);
        self.next_refill[class].set(2 * wanted);

        let start = slots.len() - wanted as usize;
        let count = self.take_from_shard(class, &mut slots[start..])?;
        // The blocks must end at the last slot, also when there were fewer than wanted.
        let top = slots.len() - count;
        if top != start {
            slots.copy_within(start..start + count, top);
        }
        for &block in slots[top..].iter().take(PREFETCHED_BLOCKS) {
            arch::prefetch(block);
        }
        self.set_top(class, top + 1);
        Ok(slots[top])
    }

    /// Fills the start of `blocks`, counts that as a fill, and says with how many blocks.
    #[inline]
    fn take_from_shard(&self, class: usize, blocks: &mut [usize]) -> Result<usize, Error> {
        shards::get(self.shard).with(|shard| {
            let mut count = shard.class.take_blocks(&ARENA, class, blocks)?;
            if ARENA.is_reservoir_depleted() {
                // The rest may be the reservoir's memory, which a request with no permit must not get.
                // SAFETY: the blocks were taken just now.
                unsafe { shard.class.give_blocks(&ARENA, class, &mut blocks[1..count]) };
                count = 1;
            }
            let bytes = (count * block_size(class)) as u64;
            shard.counts.fills += 1;
            shard.counts.fill_mutator += bytes;
            shard.counts.alloc_mutator += bytes;
            shard.report_if_due(&ARENA);
            Ok(count)
        })
    }

    /// Puts a free block in its bin. If that is full, its older half is flushed first.
    #[inline]
    pub fn put(&self, class: usize, block: *mut u8) {
        if self.bins.0[class].push(block) {
            return;
        }
        self.flush(class, self.limits.slots[class] as usize / 2);
        let has_room = self.bins.0[class].push(block);
        debug_assert!(has_room);
    }

    /// Flushes all but the `kept` newest blocks of a bin.
    #[inline]
    fn flush(&self, class: usize, kept: usize) {
        let slots = self.slots(class);
        let top = self.top(class);
        if top + kept >= slots.len() {
            return;
        }
        // SAFETY: a bin holds free blocks of its class, and these leave it now.
        unsafe { shards::give_blocks(class, &mut slots[top + kept..], Origin::Cache) };
        let new_top = slots.len() - kept;
        slots.copy_within(top..top + kept, new_top);
        self.set_top(class, new_top);
    }

    /// Gives back all that the cache holds.
    pub fn flush_all(&self) {
        for class in (1..CLASSES).filter(|&class| self.is_open(class)) {
            self.flush(class, 0);
        }
        for count in &self.next_refill {
            count.set(FIRST_REFILL);
        }
        if let Some(point) = &self.point {
            point.give_back();
        }
    }

    /// Flushes the cache if [`request_flushes`] was called since it last did.
    #[inline]
    pub fn flush_if_requested(&self) {
        let epoch = FLUSH_EPOCH.load(Relaxed);
        if self.flush_epoch.get() != epoch {
            core::hint::cold_path();
            self.flush_epoch.set(epoch);
            self.flush_all();
            if perturb::is_on() {
                self.close_bins();
            }
        }
    }

    /// Flushes the cache, and sends the next [`BYPASSED_AFTER_PURGE`] calls past it.
    #[cold]
    pub fn bypass_after_purge(&self) {
        self.flush_all();
        self.close_bins();
        self.calls_to_bypass.set(BYPASSED_AFTER_PURGE);
    }

    /// Takes their slots from the bins, which are empty, so that frees take the slow path too.
    fn close_bins(&self) {
        let closed = Bin::closed();
        for bin in &self.bins.0 {
            bin.top.set(closed.top.get());
            bin.floor.set(closed.floor.get());
        }
    }
}

/// How a slow call reaches the shards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// Through the thread's bins, in batches.
    Bins,
    /// With its one block.
    Bypass,
}
