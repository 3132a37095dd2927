//! A lease: free memory that one `msc` pool holds, so that it seldom needs the arena's lock.
//!
//! Free memory is called *used* here if it has been used before, and so is resident. The rest is
//! *fresh*. The pools behind the thread caches each have a lease, and take all their spans through
//! it. It takes memory from the arena in pieces that grow with the pool, and keeps freed spans in
//! lands of its own, where they coalesce. The arena counts all of that as in use.
//!
//! `lease_policy` decides how much it takes and keeps. Memory leaves it in three more ways: it decays
//! when it lies unused, another lease borrows it while this one's threads are idle, or the pool is
//! trimmed.

use super::free_ranges::FreeRanges;
use super::lease_policy::LeasePolicy;
use crate::arena::{Density, Grant, grain, without_permit};
use crate::error::Checked;
use crate::{Arena, Error, Range};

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

/// One pool's lease. Sizes are in bytes.
pub(super) struct Lease {
    /// `None` if the pool has no lease, and every call goes straight to the arena.
    terms: Option<LeaseTerms>,
    /// Free memory that has been used before.
    free: FreeRanges,
    /// Free memory that is still zero: the rest of the latest piece of new memory.
    fresh: Range,
    /// The bytes of empty spans that the pool keeps in its lists beyond `pool.retain`. The lease
    /// would otherwise hold them, so they count toward its limit.
    overflow: usize,
    policy: LeasePolicy,
}

impl Lease {
    pub fn new(terms: Option<LeaseTerms>) -> Self {
        let policy = LeasePolicy::new(terms.map_or(0, |terms| terms.delay));
        Self { terms, free: FreeRanges::new(), fresh: Range::EMPTY, overflow: 0, policy }
    }

    /// The free memory that it holds.
    #[inline]
    pub fn size(&self) -> usize {
        self.free.size() + self.fresh.size()
    }

    /// What it would lend to another lease: its free memory that is not fresh, and the overflow.
    #[inline]
    pub fn lendable_size(&self) -> usize {
        self.free.size() + self.overflow
    }

    /// Records how much the pool keeps in its lists beyond `pool.retain`. That counts as free.
    #[inline]
    pub fn set_overflow(&mut self, size: usize) {
        if size > self.overflow {
            self.policy.note_free(size - self.overflow);
        } else {
            self.policy.note_use(self.overflow - size);
        }
        self.overflow = size;
    }

    /// Records that the program has just emptied a span of `size` bytes.
    #[inline]
    pub fn note_freeing(&mut self, size: usize) {
        self.policy.note_freeing(size);
    }

    /// Whether it has `size` bytes of used memory in one range.
    pub fn has_free_range(&mut self, size: usize) -> bool {
        self.free.can_serve(size)
    }

    /// Makes sure that a period of decay is under way, if the pool has a lease and so takes part.
    #[inline]
    pub fn request_decay(&self, arena: &Arena) {
        if self.terms.is_some() {
            arena.request_decay();
        }
    }

    pub fn failed_over(&self) -> u64 {
        self.free.failed_over()
    }

    /// Whether it would keep `size` more bytes, and so not lock the arena.
    #[inline]
    pub fn has_room(&self, arena: &Arena, size: usize) -> bool {
        !self.policy.shares(size) && self.lendable_size() + size <= self.policy.limit(arena)
    }

    /// Gives whole grains only if that commits no more memory.
    #[inline]
    pub fn grant_spare(&mut self, arena: &Arena, size: usize, align: usize) -> Option<Grant> {
        let range = match self.free.take(size, align) {
            Some(range) => range,
            None => self.take_from_arenas_spare(arena, size, align)?,
        };
        self.policy.note_free_size(self.free.size());
        self.policy.note_use(size);
        self.policy.note_new_span(size);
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
            arena.grant_some_spare(size, self.policy.piece_size_for(arena, size))?
        };
        Some(self.split_piece(arena, piece, size))
    }

    /// Keeps all of a piece of used memory but its first `size` bytes, which it returns.
    fn split_piece(&mut self, arena: &Arena, piece: Range, size: usize) -> Range {
        self.policy.learn_from_taking(piece.size());
        // SAFETY: the piece has just been given to this lease.
        unsafe { self.keep(arena, piece.tail(piece.size() - size), size) };
        piece.head(size)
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
        self.policy.note_use(size);
        self.policy.note_new_span(size);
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
        let piece_size = self.policy.piece_size_for(arena, size);
        if is_plain
            && !arena.is_reservoir_depleted()
            && let Some(piece) = (terms.borrow)(terms.owner, size, piece_size)
        {
            return Ok(Grant::all_dirty(self.split_piece(arena, piece, size)));
        }
        self.policy.note_growth(size, self.free.long_size());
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
        self.policy.learn_from_taking(piece.range.size());
        let range = piece.range.head(size);
        let used_limit = (piece.range.base + piece.dirty).max(range.limit);
        // SAFETY: the piece has just been given to this lease.
        unsafe { self.keep(arena, Range::new(range.limit, used_limit), size) };
        self.fresh = Range::new(used_limit, piece.range.limit);
        Ok(Grant { range, dirty: piece.dirty.min(size) })
    }

    /// Gives exactly these grains, if they are free in this lease or in the arena.
    pub fn grant_at(&mut self, arena: &Arena, range: Range) -> Option<Range> {
        let own_part = self.free.free_start_of(range);
        let fresh_size = if self.fresh.base == own_part.limit { self.fresh.size() } else { 0 };
        let fresh_part = Range::new(own_part.limit, range.limit).head(fresh_size);
        let rest = Range::new(fresh_part.limit, range.limit);
        if !rest.is_empty() {
            arena.grant_at(rest)?;
            self.policy.learn_from_taking(rest.size());
        }
        if !own_part.is_empty() {
            self.free.take_at(own_part);
            self.policy.note_free_size(self.free.size());
        }
        self.fresh.base += fresh_part.size();
        self.policy.note_use(range.size());
        Some(range)
    }

    /// Counts memory that the pool has got from the arena by growing a range.
    pub fn count_growth(&mut self, size: usize) {
        self.policy.note_use(size);
    }

    /// Records that a span has grown to `size` bytes. A huge one counts as taken again.
    pub fn note_grown_span(&mut self, size: usize) {
        self.policy.note_new_span(size);
    }

    /// As [`free`](Self::free), for all of a span. A huge one may be purged at once.
    ///
    /// # Safety
    /// As for [`free`](Self::free).
    #[inline]
    pub unsafe fn free_span(&mut self, arena: &Arena, range: Range) {
        // SAFETY: the caller's promise.
        unsafe {
            if self.policy.purges_at_once(arena, range.size()) {
                arena.free_and_purge(range);
                self.policy.note_free(range.size());
            } else {
                self.free(arena, range);
            }
        }
    }

    /// Takes a range back. What is beyond the limit goes on to the arena.
    ///
    /// # Safety
    /// The range is whole grains that came through this lease, and is not used again.
    #[inline]
    pub unsafe fn free(&mut self, arena: &Arena, range: Range) {
        let limit = self.policy.limit(arena);
        if self.policy.shares(range.size()) {
            self.policy.note_shared_visit(arena.is_locked());
        }
        // SAFETY: the caller's promise.
        unsafe {
            // Keeping a part of a range would keep the rest from serving the same request again.
            if range.size() > limit || self.policy.shares(range.size()) {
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
        let limit = self.policy.limit(arena);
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
        if self.policy.is_sharing() {
            self.return_long(arena);
        }
        self.after_free(arena, freed, limit);
    }

    #[inline]
    fn after_free(&mut self, arena: &Arena, freed: usize, limit: usize) {
        self.policy.note_free(freed);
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

    /// Records that `size` bytes have gone to the arena.
    fn note_return(&mut self, size: usize) {
        self.policy.note_free_size(self.free.size());
        self.policy.note_return(size);
    }

    #[inline(never)]
    fn return_down_to(&mut self, arena: &Arena, kept: usize) {
        let size_before = self.free.size();
        if size_before > kept {
            // SAFETY: the ranges came from the arena, and are free.
            unsafe { arena.free_all(self.free.take_down_to(kept)) };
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
            self.policy.note_shared_visit(arena.is_locked());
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
        self.policy.note_free_size(self.free.size());
        Some(range)
    }

    /// Ends a period of decay: has the arena purge what lay unused throughout it.
    pub fn decay(&mut self, arena: &Arena) {
        let stale = self.policy.end_period(self.free.size());
        let kept = self.free.size() - stale;
        if stale > 0 {
            // SAFETY: the ranges came from the arena, and are free.
            unsafe { arena.free_stale(self.free.take_down_to(kept)) };
        }
        if kept > 0 {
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
