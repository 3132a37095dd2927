//! A thread cache: one thread's bins of free blocks, and how they trade with the shards.
//!
//! An empty bin is refilled from the thread's shard, and a full one is flushed to the shards that
//! its blocks came from. The cache is `msc`'s kind of buffer, so these count as fills and empties.
//!
//! `growth` gives the bins their slots, within `limits` and the `budget` of all caches. `taking` lets
//! another thread empty them. `meter` counts allocations, for samples and guards.

pub(super) mod budget;
mod growth;
mod limits;
mod meter;
mod taking;

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, compiler_fence, fence};
use core::time::Duration;

pub(super) use limits::CacheLimits;
pub(super) use taking::ClaimedCaches;

use super::configured_pool::Point;
use super::perturb;
use super::shards::{self, ARENA, Origin};
use crate::bins::{Bins, NO_BINS, SLOT};
use crate::range::{Range, pointer};
use crate::size_class::{CLASSES, block_size, compute_class};
use crate::sync::protocol::claim::Claim;
use crate::{Error, arch, os, thread};
use budget::Allowance;
use growth::INLINE_SLOTS;
use meter::Meter;

/// The pause between two looks at whether another thread has finished emptying a cache.
const POLL_INTERVAL: Duration = Duration::from_micros(50);

/// How many of the blocks of a refill are prefetched.
const PREFETCHED_BLOCKS: usize = 4;

/// A new thread's first calls bypass its cache. What it frees then is mostly what its parent gave
/// it, which lies among the parent's own blocks. If it reused those blocks, the two threads would
/// write to the same cache lines.
const BYPASSED_AT_START: u32 = 48;
/// After a free causes an early purge, this many calls bypass the cache. Otherwise the last blocks
/// that are freed after a peak would stay cached, and each keep a span. It also makes light work
/// afterwards reach a slow path, which purges. It costs 2–3% of the time in a workload that tears
/// down a heap of 100 MiB.
const BYPASSED_AFTER_PURGE: u32 = 4096;

/// Counts the requests that all caches be flushed. A thread follows on its next slow path.
static FLUSH_EPOCH: AtomicU32 = AtomicU32::new(0);

/// Asks every thread to flush its cache.
pub(super) fn request_flushes() {
    FLUSH_EPOCH.fetch_add(1, Relaxed);
}

/// A cache's entry in the registry of all caches. The lock of its list there guards it.
pub(super) struct Registration {
    pub previous: Cell<Option<&'static Cache>>,
    pub next: Cell<Option<&'static Cache>>,
    pub process_id: Cell<libc::pid_t>,
    pub thread_id: Cell<libc::pid_t>,
}

impl Registration {
    pub fn is_of_main_thread(&self) -> bool {
        self.thread_id.get() == self.process_id.get()
    }
}

/// A thread cache. It is a block of its shard. Another thread may use its atomic fields and
/// `registration`, and with a claim also those from `capacities` on.
#[repr(C, align(128))]
pub(super) struct Cache {
    /// It comes first, so that the address of the thread's bins is that of its cache.
    bins: Bins,
    limits: &'static CacheLimits,
    /// The number of the shard that it is refilled from.
    pub shard: u8,
    claim: Claim<AtomicU32>,
    /// Whether its thread has taken a slow path since another thread last looked.
    was_used: AtomicBool,
    has_open_bins: AtomicBool,
    /// The size of `area`, for other threads to read.
    area_size: AtomicUsize,
    /// Null unless blocks are being sampled or guarded.
    meter: AtomicPtr<Meter>,
    calls_to_bypass: Cell<u32>,
    /// The value of [`FLUSH_EPOCH`] when it was last flushed.
    flush_epoch: Cell<u32>,
    /// The thread's allocation point on the configured pool, if there is one.
    pub point: Option<Point>,
    pub registration: Registration,

    /// For each class, the slots that its bin has.
    capacities: [Cell<u32>; CLASSES],
    allowance: Allowance,
    /// The slot area, which is empty until the thread is busy.
    area: Cell<Range>,
    wishes_for_area: Cell<u32>,
    /// Whether another thread has closed the bins, and the owner has yet to call `start_afresh`.
    was_closed: Cell<bool>,
    /// For each class, how many of its oldest blocks that thread took.
    taken: [Cell<u32>; CLASSES],
    /// The next in the list of the thread that has claimed it.
    next_claimed: Cell<Option<&'static Cache>>,
    inline_slots: [[Cell<usize>; INLINE_SLOTS]; CLASSES],
    /// A free may read the word after a bin's slots.
    _after_slots: usize,
}

/// The size class of the block that a cache lies in.
const OWN_CLASS: usize = compute_class(size_of::<Cache>() - 1);

/// The calling thread's cache, if it has one.
#[inline(always)]
pub(super) fn current() -> Option<&'static Cache> {
    let bins = core::ptr::from_ref(thread::bins()).addr();
    if bins == (&raw const NO_BINS).addr() {
        return None;
    }
    // SAFETY: any other bins are the start of this thread's cache, which lasts until it exits.
    Some(unsafe { &*pointer::<Cache>(bins) })
}

/// In the child of a `fork`, gives the budget of every other cache back.
pub(super) fn forget_others(own: Option<&Cache>) {
    budget::keep_only(own.map(|cache| &cache.allowance));
}

/// # Safety
/// The range is slots of a bin, which nothing else uses while the slice lives.
#[inline]
unsafe fn blocks_in(slots: Range) -> &'static mut [usize] {
    // SAFETY: the caller's promise.
    unsafe { core::slice::from_raw_parts_mut(pointer(slots.base), slots.size() / SLOT) }
}

impl Cache {
    /// Makes a cache with closed bins. It writes field by field, since a whole cache is too large
    /// for the smallest thread stack.
    ///
    /// # Safety
    /// The place has a cache's layout, and is the cache's for as long as that is used.
    pub unsafe fn create_in(
        place: *mut Self,
        limits: &'static CacheLimits,
        shard: u8,
        point: Option<Point>,
    ) -> &'static Self {
        // SAFETY: the caller's promise. Zeros are valid for the fields that get nothing else: they
        // are numbers, flags, and optional references.
        unsafe {
            place.write_bytes(0, 1);
            (&raw mut (*place).bins).write(Bins::closed());
            (&raw mut (*place).limits).write(limits);
            (&raw mut (*place).shard).write(shard);
            (&raw mut (*place).point).write(point);
            let cache = &*place;
            cache.calls_to_bypass.set(BYPASSED_AT_START);
            cache.flush_epoch.set(FLUSH_EPOCH.load(Relaxed));
            cache
        }
    }

    /// Counts a slow call, and says whether it is to use the bins or to bypass them.
    #[inline]
    pub fn count_call(&self) -> Route {
        let calls_to_bypass = self.calls_to_bypass.get();
        self.calls_to_bypass.set(calls_to_bypass.saturating_sub(1));
        let uses_bins = calls_to_bypass == 0 && self.limits.holds_blocks() && !perturb::is_on();
        if uses_bins && !ARENA.is_reservoir_depleted() { Route::Bins } else { Route::Bypass }
    }

    /// Whether any bin is open. If none is, there are no blocks for another thread to take.
    pub fn has_open_bins(&self) -> bool {
        self.has_open_bins.load(Relaxed)
    }

    /// About how many blocks of a class it holds. Any thread may ask.
    pub fn blocks_held(&self, class: usize) -> usize {
        let bin = self.bins.get(class);
        let size = bin.end.load(Relaxed).saturating_sub(bin.top());
        // The two words disagree for a moment while the bin grows.
        (size / SLOT).min(self.limits.slots[class] as usize)
    }

    /// The bytes of the cache itself, with its slot area. Any thread may ask.
    pub fn own_size(&self) -> usize {
        self.own_classes().map(block_size).sum::<usize>() + self.area_size.load(Relaxed)
    }

    /// The size classes of the blocks that the cache and its meter lie in. Any thread may ask.
    pub fn own_classes(&self) -> impl Iterator<Item = usize> {
        [OWN_CLASS].into_iter().chain(self.has_meter().then_some(meter::OWN_CLASS))
    }

    /// Whether its thread has taken no slow path since the last call of this.
    pub fn has_been_idle(&self) -> bool {
        !self.was_used.swap(false, Relaxed)
    }

    /// Has the purge thread come back for the blocks, in case this thread goes to sleep.
    fn note_open_bin(&self) {
        if !self.has_open_bins() {
            self.has_open_bins.store(true, Relaxed);
            // Either the purge thread sees the open bin, or this sees that its period has ended.
            fence(SeqCst);
            ARENA.request_visit();
        }
    }

    fn classes_with_slots(&self) -> impl Iterator<Item = usize> {
        (1..CLASSES).filter(|&class| self.capacities[class].get() > 0)
    }

    /// A bin's slots, also if another thread has closed it.
    fn slots(&self, class: usize) -> Range {
        self.slots_at(class, self.capacities[class].get() as usize)
    }

    /// Runs one of the owner's slow paths, unless another thread has claimed the cache.
    #[inline(always)]
    fn as_owner<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        if !self.claim.try_use(|| compiler_fence(SeqCst)) {
            return None;
        }
        self.was_used.store(true, Relaxed);
        if self.was_closed.get() {
            self.start_afresh();
        }
        let result = work();
        self.claim.end_use();
        Some(result)
    }

    /// Refills an empty bin, and returns one more block, for a request of `size` bytes. `None` if the
    /// bin cannot be used.
    #[inline]
    pub fn refill(&self, class: usize, size: usize) -> Option<Result<usize, Error>> {
        self.as_owner(|| {
            self.grow(class);
            let is_open = self.capacities[class].get() > 0;
            is_open.then(|| self.refill_open(class, size))
        })?
    }

    #[inline]
    fn refill_open(&self, class: usize, size: usize) -> Result<usize, Error> {
        let bin = self.bins.get(class);
        let slots = bin.slots();
        // A refill leaves half of the bin for frees.
        let wanted = (self.capacities[class].get() / 2).min(self.limits.max_refill[class]).max(1);
        // SAFETY: the bin is open and empty, and this is its owner.
        let blocks = unsafe { blocks_in(slots.tail(wanted as usize * SLOT)) };
        let count = self.take_from_shard(class, size, blocks)?;
        // The blocks must end at the last slot, also when there were fewer than wanted.
        let first = blocks.len() - count;
        if first > 0 {
            blocks.copy_within(..count, first);
        }
        for &block in blocks[first..].iter().take(PREFETCHED_BLOCKS) {
            arch::prefetch(block);
        }
        bin.top.store(slots.limit - (count - 1) * SLOT, Relaxed);
        Ok(blocks[first])
    }

    /// Fills the start of `blocks`, counts that as a fill, and says with how many blocks.
    #[inline]
    fn take_from_shard(
        &self,
        class: usize,
        size: usize,
        blocks: &mut [usize],
    ) -> Result<usize, Error> {
        shards::get(self.shard).with(|shard| {
            let mut count = shard.class.take_blocks(&ARENA, class, blocks)?;
            if ARENA.is_reservoir_depleted() {
                // The rest may be the reservoir's memory, which a request with no permit must not get.
                // SAFETY: the blocks were taken just now.
                unsafe { shard.class.give_blocks(&ARENA, class, &mut blocks[1..count]) };
                count = 1;
            }
            let bytes = (count * block_size(class)) as u64;
            shard.class.note_request(class, size);
            shard.counts.fills += 1;
            shard.counts.fill_mutator += bytes;
            shard.report_if_due(&ARENA);
            Ok(count)
        })
    }

    /// Puts a free block in its bin. If that is full, it grows, or else its older half is flushed.
    /// False if the bin cannot be used.
    #[inline]
    pub fn put(&self, class: usize, block: *mut u8) -> bool {
        let bin = self.bins.get(class);
        let make_room_and_push = || {
            if !self.grow(class) && self.capacities[class].get() > 0 {
                self.flush_older_half(class);
            }
            bin.push(block)
        };
        bin.push(block) || self.as_owner(make_room_and_push) == Some(true)
    }

    /// The bin is open.
    #[inline]
    fn flush_older_half(&self, class: usize) {
        let bin = self.bins.get(class);
        let end = bin.slots().limit;
        // SAFETY: the bin is open, and this is its owner.
        let blocks = unsafe { blocks_in(Range::new(bin.top(), end)) };
        let kept = blocks.len() / 2;
        // SAFETY: a bin holds free blocks of its class, and these leave it now.
        unsafe { shards::give_blocks(class, &mut blocks[kept..], Origin::Cache) };
        blocks.copy_within(..kept, blocks.len() - kept);
        bin.top.store(end - kept * SLOT, Relaxed);
    }

    /// Gives back the blocks that no other thread has taken, and leaves every bin closed.
    #[cold]
    fn start_afresh(&self) {
        for class in self.classes_with_slots() {
            let bin = self.bins.get(class);
            let end = self.slots(class).limit - self.taken[class].take() as usize * SLOT;
            let slots = Range::new(bin.top().min(end), end);
            bin.close();
            self.capacities[class].set(0);
            // SAFETY: these slots hold free blocks of the class, which leave the bin now.
            unsafe { shards::give_blocks(class, blocks_in(slots), Origin::Cache) };
        }
        self.was_closed.set(false);
        self.has_open_bins.store(false, Relaxed);
        self.undo_growth();
    }

    /// Gives back all that the cache holds. If another thread has claimed the bins, it leaves those.
    pub fn flush_all(&self) {
        self.as_owner(|| self.start_afresh());
        if let Some(point) = &self.point {
            point.give_back();
        }
    }

    /// Waits until no other thread has a claim. None can come once the cache has left its list.
    pub fn wait_for_claimer(&self) {
        while self.claim.is_claimed() {
            os::sleep(POLL_INTERVAL);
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
        }
    }

    /// Flushes the cache, and sends the next [`BYPASSED_AFTER_PURGE`] calls past it.
    #[cold]
    pub fn bypass_after_purge(&self) {
        self.flush_all();
        self.calls_to_bypass.set(BYPASSED_AFTER_PURGE);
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
