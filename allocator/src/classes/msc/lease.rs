//! A lease: free memory that one `msc` pool holds, so that it seldom needs the arena's lock.
//!
//! The pools behind the thread caches have one, and take all their spans through it. It takes memory
//! from the arena in pieces that grow with the pool, and keeps freed spans in a land of its own,
//! where they coalesce. The arena counts all of that as in use.
//!
//! At first a lease keeps little. When it soon takes again what it has given back, it raises its
//! limit by as much, so a heap that swells and shrinks stops visiting the arena. Memory leaves it in
//! three ways: it decays when it lies unused, another lease takes it while this one's threads are
//! idle, or the pool is trimmed.

use crate::arena::{Density, Grant, grain, node_block, take_aligned, without_permit};
use crate::error::Checked;
use crate::land::{Failover, Land};
use crate::range::align_up;
use crate::{Arena, Error, Range, os};

/// A piece from the arena is one part in this many of what the pool has, which bounds the waste.
const PIECE_DIVISOR: usize = 8;
/// A pool whose pieces would be smaller takes exactly what it needs.
const MIN_PIECE: usize = 128 << 10;
/// The largest piece. Filling it takes a thousand times as long as the arena's lock is held for it.
const MAX_PIECE: usize = 4 << 20;
/// Under a limit on memory or address space, a lease keeps at most one part in this many of it.
const LIMIT_DIVISOR: usize = 256;
/// The time of the latest free is noted once for this many bytes, to spare reading the clock.
const BYTES_PER_CLOCK_READING: usize = 1 << 20;

/// Asks the other leases of the arena for a range of `least` to `most` bytes that they do not need.
/// `asker` is the asking pool's owner number.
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
    free: Failover,
    /// Free memory that is still zero: the rest of the latest piece of new memory.
    fresh: Range,
    /// What the pool has taken through it, and not given back.
    in_use: usize,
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
            free: Failover::new(),
            fresh: Range::EMPTY,
            in_use: 0,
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
        self.free.find_first(size).is_some()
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

    /// Gives whole grains only if that commits no more memory.
    #[inline]
    pub fn grant_spare(&mut self, arena: &Arena, size: usize, align: usize) -> Option<Grant> {
        let range = match take_aligned(&mut self.free, size, align.max(grain())) {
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
            arena.grant_some_spare(size, size.max(self.piece_size(arena)))?
        };
        Some(self.split_piece(arena, piece, size))
    }

    /// Keeps all of a piece of used memory but its first `size` bytes, which it returns.
    fn split_piece(&mut self, arena: &Arena, piece: Range, size: usize) -> Range {
        self.learn_from_taking(piece.size());
        // SAFETY: the piece has just been given to this lease.
        unsafe { self.keep(arena, piece.tail(piece.size() - size)) };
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
        let piece_size = self.piece_size(arena);
        if is_plain
            && !arena.is_reservoir_depleted()
            && let Some(piece) = (terms.borrow)(terms.owner, size, size.max(piece_size))
        {
            return Ok(Grant::all_dirty(self.split_piece(arena, piece, size)));
        }
        // The heap must not grow while this lease holds pieces that could join the arena's.
        self.return_all(arena);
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
        unsafe { self.keep(arena, Range::new(range.limit, used_limit)) };
        self.fresh = Range::new(used_limit, piece.range.limit);
        Ok(Grant { range, dirty: piece.dirty.min(size) })
    }

    /// Gives exactly these grains, if they are free in this lease or in the arena.
    pub fn grant_at(&mut self, arena: &Arena, range: Range) -> Option<Range> {
        let own_part = self.free.find_at(range.base).map_or(Range::at(range.base, 0), |free| {
            Range::new(range.base, free.limit.min(range.limit))
        });
        let fresh_size = if self.fresh.base == own_part.limit { self.fresh.size() } else { 0 };
        let fresh_part = Range::new(own_part.limit, range.limit).head(fresh_size);
        let rest = Range::new(fresh_part.limit, range.limit);
        if !rest.is_empty() {
            arena.grant_at(rest)?;
            self.learn_from_taking(rest.size());
        }
        if !own_part.is_empty() {
            self.free.take(own_part);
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

    /// Takes ranges back. What is beyond the limit goes on to the arena.
    ///
    /// # Safety
    /// The ranges are whole grains that came through this lease, and are not used again.
    #[inline]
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
                ranges.for_each(|range| self.keep(arena, range));
            }
        }
        self.in_use -= freed;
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

    /// Adds a range, which may be empty, to the free land.
    ///
    /// # Safety
    /// The range is this lease's, and nobody uses it.
    #[inline]
    unsafe fn keep(&mut self, arena: &Arena, range: Range) {
        if range.is_empty() {
            return;
        }
        if self.free.primary().is_low_on_nodes() {
            self.replenish(arena);
        }
        // SAFETY: the caller's promise.
        unsafe { self.free.put(range) };
        arena.request_decay();
    }

    /// Gets more tree nodes. If that fails, the land fails over.
    #[cold]
    fn replenish(&mut self, arena: &Arena) {
        let tree = self.free.primary();
        if let Some(block) = arena.map_nodes(node_block(tree.node_bytes())) {
            // SAFETY: the block is new, and is unmapped only when the land is cleared.
            unsafe { tree.replenish(block) };
        }
    }

    fn note_return(&mut self, size: usize) {
        if self.terms.is_some() && size > 0 {
            self.returned += size;
            self.last_return_time = os::now();
        }
    }

    /// Takes the highest free memory out of the land, until `kept` bytes are left. First fit prefers
    /// the low end, so the high end has lain unused the longest.
    fn take_down_to(&mut self, kept: usize) -> impl Iterator<Item = Range> {
        self.idle = self.idle.min(kept);
        core::iter::from_fn(move || {
            let excess = align_up(self.free.size().saturating_sub(kept), grain());
            let highest = self.free.find_last(0).filter(|_| excess > 0)?;
            Some(self.free.take(highest.tail(excess)))
        })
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
        let fresh = core::mem::take(&mut self.fresh);
        if !fresh.is_empty() {
            // SAFETY: the range came from the arena, and nobody has seen it.
            unsafe { arena.free_unused(fresh) };
        }
    }

    /// Gives another lease the start of the largest free range, if that has `least` bytes, and up to
    /// `most` of them.
    pub fn lend(&mut self, least: usize, most: usize) -> Option<Range> {
        let largest = self.free.find_largest().filter(|range| range.size() >= least)?;
        let range = self.free.take(largest.head(most));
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
        self.idle = self.free.size();
        if self.idle > 0 {
            arena.request_decay();
        }
    }

    /// Gives the arena all that it holds, and unmaps its tree nodes.
    pub fn close(&mut self, arena: &Arena) {
        self.return_all(arena);
        // SAFETY: the land is empty, and its nodes came from `map_nodes`.
        self.free.primary().clear(|block| unsafe { arena.unmap_nodes(block) });
    }

    pub fn check(&self) -> Checked {
        self.free.check()
    }
}
