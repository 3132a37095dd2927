//! A lease: free memory that one `msc` pool holds, so that it seldom needs the arena's lock.
//!
//! The pools behind the thread caches have one, and take all their spans through it. It takes memory
//! from the arena in pieces that grow with the pool, and keeps freed spans in lands of its own,
//! where they coalesce. The arena counts all of that as in use.
//!
//! At first a lease keeps little. When it soon takes again what it has given back, it raises its
//! limit by as much, so a heap that swells and shrinks stops visiting the arena. Memory leaves it in
//! three ways: it decays when it lies unused, another lease takes it while this one's threads are
//! idle, or the pool is trimmed.
//!
//! Large blocks of mixed sizes and lifetimes leave holes that only a large heap fills well. If each
//! pool kept its own, `c-large` of `bench/` would take a third more memory. So a lease that finds
//! itself fragmented leaves its long spans to the arena for a while, where first fit sees all holes.

use super::free_ranges::{FreeRanges, is_long};
use crate::arena::{Density, Grant, grain, without_permit};
use crate::error::Checked;
use crate::{Arena, Error, Range, os};

/// A piece from the arena is one part in this many of what the pool has, which bounds the waste.
const PIECE_DIVISOR: usize = 16;
/// A pool whose pieces would be smaller takes exactly what it needs.
const MIN_PIECE: usize = 128 << 10;
/// The largest piece. Filling it takes hundreds of times as long as the arena's lock is held for it.
const MAX_PIECE: usize = 1 << 20;
/// Under a limit on memory or address space, a lease keeps at most one part in this many of it.
const LIMIT_DIVISOR: usize = 256;
/// The time of the latest free is noted once for this many bytes, to spare reading the clock.
const BYTES_PER_CLOCK_READING: usize = 8 << 20;

/// A lease is fragmented if a long span fits none of its free ranges, although they add up to one
/// part in this many of what is in use, and to twice the span.
const FRAGMENTED_DIVISOR: usize = 8;
/// A pool has shrunk when it has less than one part in this many of its peak in use.
const SHRUNK_DIVISOR: usize = 4;
/// For how many periods of decay a fragmented lease leaves long spans to the arena.
const SHARING_PERIODS: u8 = 8;

/// Asks the other pools of the arena for a range of `least` to `most` bytes that they do not need.
/// If it gives none, it may have moved their free memory to the arena. `asker` is an owner number.
pub(crate) type Borrow = fn(asker: u8, least: usize, most: usize) -> Option<Range>;

/// What a pool that has a lease is set up with.
#[derive(Clone, Copy)]
pub(crate) struct LeaseTerms {
    /// The pool's owner number.
    pub owner: u8,
    /// The purge delay, in milliseconds.
    pub delay: u64,
    pub borrow: Borrow,
}

/// Sizes are in bytes, and times in milliseconds.
pub(super) struct Lease {
    /// `None` if the pool has no lease, and every call goes straight to the arena.
    terms: Option<LeaseTerms>,
    /// Free memory that has been used before.
    free: FreeRanges,
    /// Free memory that is still zero: the rest of the latest piece of new memory.
    fresh: Range,
    /// What the pool has taken through it, and not given back.
    in_use: usize,
    /// The most that was when the lease had to grow. It fades with each period of decay.
    peak_use: usize,
    /// While this is above 0, long spans are not kept. It counts down with each period of decay.
    sharing_periods: u8,
    /// Whether the pool has shrunk since it was last fragmented. Its holes then close by themselves.
    has_shrunk: bool,
    /// How much free memory it has learned to keep.
    learned_limit: usize,
    /// What it has given to the arena, and not taken again.
    returned: usize,
    last_return_time: u64,
    /// The least that was free during this period of decay. So much has lain unused all along.
    idle: usize,
    freed_since_clock_reading: usize,
    last_free_time: u64,
}

impl Lease {
    pub fn new(terms: Option<LeaseTerms>) -> Self {
        Self {
            terms,
            free: FreeRanges::new(),
            fresh: Range::EMPTY,
            in_use: 0,
            peak_use: 0,
            sharing_periods: 0,
            has_shrunk: false,
            learned_limit: 0,
            returned: 0,
            last_return_time: 0,
            idle: 0,
            freed_since_clock_reading: 0,
            last_free_time: 0,
        }
    }

    /// The free memory that it holds.
    #[inline]
    pub fn size(&self) -> usize {
        self.free.size() + self.fresh.size()
    }

    /// The part of that which it would lend to another lease.
    #[inline]
    pub fn lendable_size(&self) -> usize {
        self.free.size()
    }

    /// Whether it has `size` bytes of used memory in one range.
    pub fn has_free_range(&mut self, size: usize) -> bool {
        self.free.can_serve(size)
    }

    pub fn failed_over(&self) -> u64 {
        self.free.failed_over()
    }

    /// The most that it may keep, however much the pool has or has learned.
    #[inline]
    fn cap(&self, arena: &Arena) -> usize {
        // A depleted reservoir has the first claim on free memory.
        let keeps_any = self.terms.is_some_and(|terms| terms.delay > 0);
        if keeps_any && !arena.is_reservoir_depleted() {
            arena.lowest_limit() / LIMIT_DIVISOR
        } else {
            0
        }
    }

    /// How much it takes from the arena at once, or 0 for only what is needed.
    #[inline]
    fn piece_size(&self, arena: &Arena) -> usize {
        let size = (self.in_use / PIECE_DIVISOR).min(MAX_PIECE).min(self.cap(arena));
        if size < MIN_PIECE { 0 } else { size & !(grain() - 1) }
    }

    /// How much free memory it keeps.
    #[inline]
    fn limit(&self, arena: &Arena) -> usize {
        (self.learned_limit + self.piece_size(arena)).min(self.cap(arena))
    }

    /// Whether it would keep `size` more bytes, and so not lock the arena.
    #[inline]
    pub fn has_room(&self, arena: &Arena, size: usize) -> bool {
        !self.shares(size) && self.free.size() + size <= self.limit(arena)
    }

    /// Whether spans of this size come from the arena one by one, and go straight back.
    #[inline]
    fn shares(&self, span_size: usize) -> bool {
        self.sharing_periods > 0 && is_long(span_size)
    }

    /// How much to take for a span of this size and those that will follow.
    fn piece_size_for(&self, arena: &Arena, size: usize) -> usize {
        if self.shares(size) { size } else { size.max(self.piece_size(arena)) }
    }

    /// Gives whole grains only if that commits no more memory.
    #[inline]
    pub fn grant_spare(&mut self, arena: &Arena, size: usize, align: usize) -> Option<Grant> {
        let range = match self.free.take(size, align) {
            Some(range) => range,
            None => self.take_from_arenas_spare(arena, size, align)?,
        };
        self.idle = self.idle.min(self.free.size());
        self.in_use += size;
        Some(Grant::all_dirty(range))
    }

    #[inline(never)]
    fn take_from_arenas_spare(
        &mut self,
        arena: &Arena,
        size: usize,
        align: usize,
    ) -> Option<Range> {
        let piece = if align > grain() {
            arena.grant_spare(size, align)?.range
        } else {
            arena.grant_some_spare(size, self.piece_size_for(arena, size))?
        };
        Some(self.split_piece(arena, piece, size))
    }

    /// Keeps all of a piece of used memory but its first `size` bytes, which it returns.
    fn split_piece(&mut self, arena: &Arena, piece: Range, size: usize) -> Range {
        self.learn_from_taking(piece.size());
        // SAFETY: the piece has just been given to this lease.
        unsafe { self.keep(arena, piece.tail(piece.size() - size), size) };
        piece.head(size)
    }

    /// Raises the limit if memory that it has just had to take should not have been given back.
    fn learn_from_taking(&mut self, size: usize) {
        let Some(terms) = self.terms else { return };
        if self.returned > 0 && os::now().saturating_sub(self.last_return_time) > terms.delay {
            self.returned = 0;
        }
        let needed_again = size.min(self.returned);
        self.learned_limit += needed_again;
        self.returned -= needed_again;
    }

    /// Gives whole grains. It prefers memory that has been used before, wherever that is.
    pub fn grant(
        &mut self,
        arena: &Arena,
        size: usize,
        align: usize,
        density: Density,
    ) -> Result<Grant, Error> {
        let grant = match self.terms {
            None => arena.grant(size, align, density)?,
            Some(terms) => {
                if let Some(grant) = self.grant_spare(arena, size, align) {
                    return Ok(grant);
                }
                self.grant_unused(arena, terms, size, align, density)?
            }
        };
        self.in_use += size;
        Ok(grant)
    }

    /// Serves a request for which neither this lease nor the arena has used memory.
    #[inline(never)]
    fn grant_unused(
        &mut self,
        arena: &Arena,
        terms: LeaseTerms,
        size: usize,
        align: usize,
        density: Density,
    ) -> Result<Grant, Error> {
        let is_plain = align <= grain();
        if is_plain && size <= self.fresh.size() {
            let range = self.fresh.head(size);
            self.fresh.base = range.limit;
            return Ok(Grant { range, dirty: 0 });
        }
        let piece_size = self.piece_size_for(arena, size);
        if is_plain
            && !arena.is_reservoir_depleted()
            && let Some(piece) = (terms.borrow)(terms.owner, size, piece_size)
        {
            return Ok(Grant::all_dirty(self.split_piece(arena, piece, size)));
        }
        self.note_growth(size);
        // The heap must not grow while this lease holds ranges that could join the arena's.
        self.return_all(arena);
        if let Some(range) = self.take_from_arenas_spare(arena, size, align) {
            return Ok(Grant::all_dirty(range));
        }
        let is_worth_a_piece = is_plain && 2 * size <= piece_size;
        let piece =
            is_worth_a_piece.then(|| without_permit(|| arena.grant(piece_size, 1, density)));
        let piece = match piece {
            Some(Ok(piece)) => piece,
            _ => arena.grant(size, align, density)?,
        };
        self.learn_from_taking(piece.range.size());
        let range = piece.range.head(size);
        let used_limit = (piece.range.base + piece.dirty).max(range.limit);
        // SAFETY: the piece has just been given to this lease.
        unsafe { self.keep(arena, Range::new(range.limit, used_limit), size) };
        self.fresh = Range::new(used_limit, piece.range.limit);
        Ok(Grant { range, dirty: piece.dirty.min(size) })
    }

    /// Judges whether the lease is fragmented, now that none of its ranges fits `size` bytes.
    fn note_growth(&mut self, size: usize) {
        self.peak_use = self.peak_use.max(self.in_use + size);
        let unfit = self.free.long_size();
        if is_long(size) && unfit >= (self.in_use / FRAGMENTED_DIVISOR).max(2 * size) {
            if !self.has_shrunk {
                self.sharing_periods = SHARING_PERIODS;
            }
            self.has_shrunk = false;
        }
    }

    /// Gives exactly these grains, if they are free in this lease or in the arena.
    pub fn grant_at(&mut self, arena: &Arena, range: Range) -> Option<Range> {
        let own_part = self.free.free_start_of(range);
        let fresh_size = if self.fresh.base == own_part.limit { self.fresh.size() } else { 0 };
        let fresh_part = Range::new(own_part.limit, range.limit).head(fresh_size);
        let rest = Range::new(fresh_part.limit, range.limit);
        if !rest.is_empty() {
            arena.grant_at(rest)?;
            self.learn_from_taking(rest.size());
        }
        if !own_part.is_empty() {
            self.free.take_at(own_part);
            self.idle = self.idle.min(self.free.size());
        }
        self.fresh.base += fresh_part.size();
        self.in_use += range.size();
        Some(range)
    }

    /// Counts memory that the pool has got from the arena by growing a range.
    pub fn count_growth(&mut self, size: usize) {
        self.in_use += size;
    }

    /// Takes a range back. What is beyond the limit goes on to the arena.
    ///
    /// # Safety
    /// The range is whole grains that came through this lease, and is not used again.
    #[inline]
    pub unsafe fn free(&mut self, arena: &Arena, range: Range) {
        let limit = self.limit(arena);
        // SAFETY: the caller's promise.
        unsafe {
            if limit == 0 || self.shares(range.size()) {
                arena.free_all([range]);
                self.note_return(range.size());
            } else {
                self.keep(arena, range, range.size());
            }
        }
        self.after_free(arena, range.size(), limit);
    }

    /// As [`free`](Self::free), for several ranges. Those for the arena go under one lock.
    ///
    /// # Safety
    /// As for [`free`](Self::free).
    pub unsafe fn free_all(&mut self, arena: &Arena, ranges: impl Iterator<Item = Range>) {
        let limit = self.limit(arena);
        let mut freed = 0;
        let ranges = ranges.inspect(|range| freed += range.size());
        // SAFETY: the caller's promise.
        unsafe {
            if limit == 0 {
                arena.free_all(ranges);
                self.note_return(freed);
            } else {
                ranges.for_each(|range| self.keep(arena, range, range.size()));
            }
        }
        if self.sharing_periods > 0 {
            self.return_long(arena);
        }
        self.after_free(arena, freed, limit);
    }

    #[inline]
    fn after_free(&mut self, arena: &Arena, freed: usize, limit: usize) {
        self.in_use -= freed;
        if self.in_use < self.peak_use / SHRUNK_DIVISOR {
            self.has_shrunk = true;
            self.sharing_periods = 0;
        }
        self.freed_since_clock_reading += freed;
        if self.freed_since_clock_reading >= BYTES_PER_CLOCK_READING {
            self.freed_since_clock_reading = 0;
            self.last_free_time = os::now();
        }
        if self.free.size() > limit {
            // A quarter goes at once, so that the next frees need not lock the arena too.
            self.return_down_to(arena, limit / 4 * 3);
        }
    }

    /// Keeps a range, which may be empty, for spans like one of `span_size` bytes.
    ///
    /// # Safety
    /// The range is this lease's, and nobody uses it.
    #[inline]
    unsafe fn keep(&mut self, arena: &Arena, range: Range, span_size: usize) {
        if !range.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.free.put(arena, range, span_size) };
            arena.request_decay();
        }
    }

    fn note_return(&mut self, size: usize) {
        self.idle = self.idle.min(self.free.size());
        if self.terms.is_some() && size > 0 {
            self.returned += size;
            self.last_return_time = os::now();
        }
    }

    fn take_down_to(&mut self, kept: usize) -> impl Iterator<Item = Range> {
        self.idle = self.idle.min(kept);
        self.free.take_down_to(kept)
    }

    #[inline(never)]
    fn return_down_to(&mut self, arena: &Arena, kept: usize) {
        let size_before = self.free.size();
        if size_before > kept {
            // SAFETY: the ranges came from the arena, and are free.
            unsafe { arena.free_all(self.take_down_to(kept)) };
            self.note_return(size_before - self.free.size());
        }
    }

    /// Gives the arena all the free memory that it holds.
    pub fn return_all(&mut self, arena: &Arena) {
        self.return_down_to(arena, 0);
        self.return_fresh(arena);
    }

    fn return_long(&mut self, arena: &Arena) {
        let size = self.free.long_size();
        if size > 0 {
            // SAFETY: the ranges came from the arena, and are free.
            unsafe { arena.free_all(self.free.take_all_long()) };
            self.note_return(size);
        }
    }

    fn return_fresh(&mut self, arena: &Arena) {
        let fresh = core::mem::take(&mut self.fresh);
        if !fresh.is_empty() {
            // SAFETY: the range came from the arena, and nobody has seen it.
            unsafe { arena.free_unused(fresh) };
        }
    }

    /// Gives another lease a free range of `least` to `most` bytes.
    pub fn lend(&mut self, least: usize, most: usize) -> Option<Range> {
        let range = self.free.take_some(least, most)?;
        self.idle = self.idle.min(self.free.size());
        Some(range)
    }

    /// Ends a period of decay: has the arena purge what lay unused throughout it.
    pub fn decay(&mut self, arena: &Arena) {
        let Some(terms) = self.terms else { return };
        let was_quiet = os::now().saturating_sub(self.last_free_time) >= terms.delay;
        let stale = if was_quiet { self.free.size() } else { self.idle };
        if stale > 0 {
            let kept = self.free.size() - stale;
            // SAFETY: the ranges came from the arena, and are free.
            unsafe { arena.free_stale(self.take_down_to(kept)) };
            self.learned_limit = self.learned_limit.saturating_sub(stale);
        }
        self.sharing_periods = self.sharing_periods.saturating_sub(1);
        self.peak_use = self.peak_use.midpoint(self.in_use);
        self.idle = self.free.size();
        if self.idle > 0 {
            arena.request_decay();
        }
    }

    /// Gives the arena all that it holds, and unmaps its tree nodes.
    pub fn close(&mut self, arena: &Arena) {
        self.return_all(arena);
        self.free.unmap_nodes(arena);
    }

    pub fn check(&self) -> Checked {
        self.free.check()
    }
}
