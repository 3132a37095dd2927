//! How much a lease takes from the arena at once, and how much free memory it keeps. This decides,
//! and `lease` moves the memory.
//!
//! At first a lease keeps little. When it soon takes again what it has given back, it raises its
//! limit by as much, so a heap that swells and shrinks stops visiting the arena.
//!
//! Large blocks of mixed sizes and lifetimes leave holes that only a large heap fills well. If each
//! pool kept its own, `c-large` of `bench/` would take a third more memory. So a lease that finds
//! itself fragmented leaves its long spans to the arena for a while, where first fit sees all holes.
//! That is called sharing them. It ends if the arena's lock is *crowded*: held by others most of the
//! times that the lease comes for it. Many threads then pay in memory, and not by queueing.

use super::free_ranges::is_long;
use crate::arena::{Purger, grain};
use crate::{Arena, os};

/// A piece from the arena is one part in this many of what the pool has, which bounds the waste.
const PIECE_DIVISOR: usize = 16;
/// A pool whose pieces would be smaller takes exactly what it needs.
const MIN_PIECE: usize = 128 << 10;
/// The largest piece. Filling it takes hundreds of times as long as the arena's lock is held for it.
const MAX_PIECE: usize = 1 << 20;
/// In a process with one thread, a lease whose pool has shrunk by more than this leaves all to the
/// arena, which frees it lazily. There is no contention for the arena's lock then.
const MAX_UNATTENDED_FALL: usize = 48 << 20;
/// In such a process, a block of this size is purged when it is freed. glibc always unmaps one.
const HUGE_BLOCK: usize = 32 << 20;
/// Huge blocks are kept after all, once this many in a row were each allocated within the purge
/// delay after the free of another.
const RETAKES_BEFORE_KEEPING: u8 = 2;
/// The time of the latest free is noted once for this many bytes, to spare reading the clock.
const BYTES_PER_CLOCK_READING: usize = 8 << 20;

/// A lease is fragmented if a long span fits none of its free ranges, although they add up to one
/// part in this many of what is in use, and to twice the span.
const FRAGMENTED_DIVISOR: usize = 8;
/// A pool has shrunk when it has less than one part in this many of its peak in use.
const SHRUNK_DIVISOR: usize = 4;
/// For how many periods of decay a fragmented lease shares its long spans.
const SHARING_PERIODS: u8 = 8;
/// The arena's lock is crowded when a sharing lease has found it held this many more times than free.
/// That takes a few hundred visits if it is held 60% of the time, and never happens at 30%.
const CROWDED_SCORE: u8 = 48;
/// For how many periods of decay a lease that found the lock crowded does not share.
const CROWDED_PERIODS: u8 = 32;

/// What one lease has learned. Sizes are in bytes, and times in milliseconds.
#[derive(Default)]
pub(super) struct LeasePolicy {
    /// The purge delay. If it is 0, nothing is kept.
    delay: u64,
    /// What the pool has taken through the lease, and not given back.
    in_use: usize,
    /// The most that was in use when the lease had to grow. It fades with each period of decay.
    peak_use: usize,
    /// The most that has been in use, and the furthest that use has fallen below that. Both fade too.
    highest_use: usize,
    deepest_fall: usize,
    /// How much free memory the lease has learned to keep.
    learned_limit: usize,
    /// What it has given to the arena, and not taken again.
    returned: usize,
    last_return_time: u64,
    /// The least that was free during this period of decay. So much has lain unused all along.
    idle: usize,
    freed_since_clock_reading: usize,
    last_free_time: u64,
    /// For how many more periods of decay long spans are shared.
    sharing_periods: u8,
    /// How many more times it has lately found the arena's lock held than free, while sharing.
    crowding_score: u8,
    /// For how many more periods of decay it does not share, since the lock was crowded.
    crowded_periods: u8,
    /// Whether the pool has shrunk since it was last fragmented. Its holes then close by themselves.
    has_shrunk: bool,
    /// When a huge block was last freed, unless one has been taken since.
    huge_free_time: Option<u64>,
    /// How many times in a row a huge block was taken soon after one was freed.
    huge_retakes: u8,
}

impl LeasePolicy {
    pub fn new(delay: u64) -> Self {
        Self { delay, ..Self::default() }
    }

    /// The most that the lease may keep, however much the pool has or has learned.
    #[inline]
    fn cap(&self, arena: &Arena) -> usize {
        // A depleted reservoir has the first claim on free memory.
        if self.delay == 0 || arena.is_reservoir_depleted() {
            return 0;
        }
        arena.max_lease()
    }

    /// How much the lease takes from the arena at once, or 0 for only what is needed.
    #[inline]
    fn piece_size(&self, arena: &Arena) -> usize {
        let size = (self.in_use / PIECE_DIVISOR).min(MAX_PIECE).min(self.cap(arena));
        if size < MIN_PIECE { 0 } else { size & !(grain() - 1) }
    }

    /// How much to take for a span of this size and those that will follow.
    pub fn piece_size_for(&self, arena: &Arena, span_size: usize) -> usize {
        if self.shares(span_size) { span_size } else { span_size.max(self.piece_size(arena)) }
    }

    /// How much free memory the lease keeps.
    #[inline]
    pub fn limit(&self, arena: &Arena) -> usize {
        let is_too_much = self.deepest_fall > MAX_UNATTENDED_FALL && arena.purger() == Purger::None;
        let learned_limit = if is_too_much { 0 } else { self.learned_limit };
        (learned_limit + self.piece_size(arena)).min(self.cap(arena))
    }

    /// Records that a span of this size is being freed, and says whether to purge it now.
    #[inline]
    pub fn purges_at_once(&mut self, arena: &Arena, span_size: usize) -> bool {
        if span_size < HUGE_BLOCK || arena.purger() != Purger::None {
            return false;
        }
        self.huge_free_time = Some(os::now());
        self.huge_retakes < RETAKES_BEFORE_KEEPING
    }

    /// Records that the pool has taken a span of this size.
    #[inline]
    pub fn note_new_span(&mut self, span_size: usize) {
        if span_size >= HUGE_BLOCK
            && let Some(free_time) = self.huge_free_time.take()
        {
            let is_soon = os::now().saturating_sub(free_time) <= self.delay;
            self.huge_retakes = if is_soon { self.huge_retakes.saturating_add(1) } else { 0 };
        }
    }

    #[inline]
    pub fn is_sharing(&self) -> bool {
        self.sharing_periods > 0
    }

    /// Whether spans of this size come from the arena one by one, and go straight back.
    #[inline]
    pub fn shares(&self, span_size: usize) -> bool {
        self.is_sharing() && is_long(span_size)
    }

    /// Records whether the arena's lock was held as the lease came to give it a shared span.
    #[inline]
    pub fn note_shared_visit(&mut self, was_held: bool) {
        if !was_held {
            self.crowding_score = self.crowding_score.saturating_sub(1);
            return;
        }
        self.crowding_score += 1;
        if self.crowding_score == CROWDED_SCORE {
            self.crowding_score = 0;
            self.sharing_periods = 0;
            self.crowded_periods = CROWDED_PERIODS;
        }
    }

    /// Records that the pool has taken `size` bytes.
    #[inline]
    pub fn note_use(&mut self, size: usize) {
        self.in_use += size;
        self.highest_use = self.highest_use.max(self.in_use);
    }

    /// Records that the pool has given `size` bytes back.
    #[inline]
    pub fn note_free(&mut self, size: usize) {
        self.in_use -= size;
        self.deepest_fall = self.deepest_fall.max(self.highest_use - self.in_use);
        if self.in_use < self.peak_use / SHRUNK_DIVISOR {
            self.has_shrunk = true;
            self.sharing_periods = 0;
        }
    }

    /// Records that the program has just emptied a span of `size` bytes.
    #[inline]
    pub fn note_freeing(&mut self, size: usize) {
        self.freed_since_clock_reading += size;
        if self.freed_since_clock_reading >= BYTES_PER_CLOCK_READING {
            self.freed_since_clock_reading = 0;
            self.last_free_time = os::now();
        }
    }

    /// Records how much the lease holds, after that has fallen.
    #[inline]
    pub fn note_free_size(&mut self, free_size: usize) {
        self.idle = self.idle.min(free_size);
    }

    /// Records that the lease has given the arena `size` bytes.
    pub fn note_return(&mut self, size: usize) {
        if self.delay > 0 && size > 0 {
            self.returned += size;
            self.last_return_time = os::now();
        }
    }

    /// Raises the limit if memory that the lease has just had to take should not have been given back.
    pub fn learn_from_taking(&mut self, size: usize) {
        if self.returned > 0 && os::now().saturating_sub(self.last_return_time) > self.delay {
            self.returned = 0;
        }
        let needed_again = size.min(self.returned);
        // A heap of steady size also returns and takes a lot, but has no use for a large limit. So
        // the limit is bounded by how far use has fallen. That is doubled, since a fall also frees
        // the holes that lay between the freed blocks.
        let most = self.learned_limit.max(2 * self.deepest_fall);
        self.learned_limit = (self.learned_limit + needed_again).min(most);
        self.returned -= needed_again;
    }

    /// Judges whether the lease is fragmented, now that a span of `size` bytes fits nowhere. `unfit` is
    /// the free memory that it holds for long spans.
    pub fn note_growth(&mut self, size: usize, unfit: usize) {
        self.peak_use = self.peak_use.max(self.in_use + size);
        if is_long(size) && unfit >= (self.in_use / FRAGMENTED_DIVISOR).max(2 * size) {
            // After the pool has shrunk, the first sign of fragmentation is ignored.
            if !self.has_shrunk && self.crowded_periods == 0 {
                self.sharing_periods = SHARING_PERIODS;
            }
            self.has_shrunk = false;
        }
    }

    /// Ends a period of decay, and says how much of the lease's free memory lay unused throughout it.
    pub fn end_period(&mut self, free_size: usize) -> usize {
        let was_quiet = os::now().saturating_sub(self.last_free_time) >= self.delay;
        let stale = if was_quiet { free_size } else { self.idle };
        self.idle = free_size - stale;
        self.learned_limit = if was_quiet { 0 } else { self.learned_limit.saturating_sub(stale) };
        self.peak_use = self.peak_use.midpoint(self.in_use);
        self.highest_use = self.highest_use.midpoint(self.in_use);
        self.deepest_fall = if was_quiet { 0 } else { self.deepest_fall.saturating_sub(stale) };
        self.sharing_periods = self.sharing_periods.saturating_sub(1);
        self.crowded_periods = self.crowded_periods.saturating_sub(1);
        stale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPAN: usize = 1 << 20;

    fn find_fragmented(policy: &mut LeasePolicy) {
        policy.note_growth(SPAN, 4 * SPAN);
    }

    /// A policy that shares, after it has visited a lock that others hold for this part of the time.
    fn after_visits(held_share: f64, visits: usize) -> LeasePolicy {
        let mut policy = LeasePolicy::new(1000);
        find_fragmented(&mut policy);
        assert!(policy.shares(SPAN));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..visits {
            policy.note_shared_visit(rng.f64() < held_share);
        }
        policy
    }

    #[test]
    fn sharing_goes_on_while_the_lock_is_mostly_free() {
        assert!(after_visits(0.3, 1_000_000).shares(SPAN));
    }

    #[test]
    fn a_crowded_lock_ends_sharing_for_a_while() {
        let mut policy = after_visits(0.6, 1000);
        for _ in 0..CROWDED_PERIODS {
            find_fragmented(&mut policy);
            assert!(!policy.shares(SPAN));
            policy.end_period(0);
        }
        find_fragmented(&mut policy);
        assert!(policy.shares(SPAN));
    }
}
