//! An `msc` pool's spans. It gets them through its lease, and keeps a few empty ones in lists by
//! length, from which the next span of that length comes with no search.
//!
//! The lists have a limit, `pool.retain`. Large blocks may overflow it for as long as the lease would
//! have kept them, since a list is twice as fast as the lease's land in `bench/swell.yaml`.

use super::free_ranges::is_long;
use super::lease::Lease;
use crate::arena::Density;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::{List, Span};
use crate::error::{Checked, ensure};
use crate::size_class::MAX_SMALL;
use crate::{Arena, Error, Range};

/// The longest empty span that is kept in a list, in granules.
const MAX_KEPT_LENGTH: usize = 32;
/// While the lists overflow, a large block takes a span that is up to one part in this many too long.
const MAX_WASTE_DIVISOR: usize = 4;

/// All the spans of one pool. Sizes are in bytes.
pub(super) struct SpanCache {
    /// Every span, empty or not.
    pub all: List<1>,
    /// The empty spans, oldest first, in a list for each length in granules.
    empty: [List<0>; MAX_KEPT_LENGTH + 1],
    pub total_size: usize,
    pub empty_size: usize,
    max_empty_size: usize,
    /// The number that marks this pool's spans.
    owner: u8,
    /// Counts the spans that were taken and given back, so that others can tell if the pool is busy.
    pub activity: usize,
    pub lease: Lease,
}

/// A span for a new use.
pub(super) struct TakenSpan {
    pub span: &'static Span,
    /// How many of its first bytes may hold old data. The rest are zero.
    pub dirty: usize,
}

impl SpanCache {
    pub fn new(owner: u8, max_empty_size: usize, lease: Lease) -> Self {
        Self {
            all: List::EMPTY,
            empty: [List::EMPTY; _],
            total_size: 0,
            empty_size: 0,
            max_empty_size,
            owner,
            activity: 0,
            lease,
        }
    }

    #[inline(always)]
    pub fn owner(&self) -> u8 {
        self.owner
    }

    /// Gives a span of `size` bytes, which is whole grains: an empty one of its own, or a new one.
    /// One for a large block may be longer.
    #[inline]
    pub fn take(
        &mut self,
        arena: &Arena,
        size: usize,
        align: usize,
        density: Density,
    ) -> Result<TakenSpan, Error> {
        self.activity += 1;
        if let Some(span) = self.take_listed(size, align) {
            return Ok(TakenSpan { span, dirty: span.size() });
        }
        // The heap must not grow while this pool holds empty spans. So it first asks for memory that
        // is committed already, and lets those spans coalesce before it asks for more.
        let spare =
            if self.empty_size > 0 { self.lease.grant_spare(arena, size, align) } else { None };
        let grant = match spare {
            Some(grant) => grant,
            None => {
                self.trim(arena, 0);
                self.lease.grant(arena, size, align, density)?
            }
        };
        // SAFETY: the range has just been given.
        let span = unsafe { self.adopt(grant.range) };
        Ok(TakenSpan { span, dirty: grant.dirty })
    }

    /// Takes the newest empty span of the shortest length that will do.
    #[inline]
    fn take_listed(&mut self, size: usize, align: usize) -> Option<&'static Span> {
        let length = size / GRANULE;
        let may_be_longer = self.overflow_size() > 0 && is_long(size);
        let longest = if may_be_longer { length + length / MAX_WASTE_DIVISOR } else { length };
        let lists = self.empty.get_mut(length..=longest.min(MAX_KEPT_LENGTH))?;
        let list = lists.iter_mut().find(|list| list.last().is_some())?;
        let span = list.last().filter(|span| span.base() & (align - 1) == 0)?;
        list.remove(span);
        self.empty_size -= span.size();
        self.lease.set_overflow(self.overflow_size());
        Some(span)
    }

    /// The bytes of empty spans beyond the lists' limit.
    #[inline]
    pub fn overflow_size(&self) -> usize {
        self.empty_size.saturating_sub(self.max_empty_size)
    }

    /// Passes the empty spans beyond the lists' limit on to the lease.
    pub fn trim_overflow(&mut self, arena: &Arena) {
        self.trim(arena, self.max_empty_size);
    }

    /// Makes a range a span of this pool.
    ///
    /// # Safety
    /// The range is from the arena, and is no span yet.
    pub unsafe fn adopt(&mut self, range: Range) -> &'static Span {
        // SAFETY: the caller's promise.
        let span = unsafe { map::descriptor(range.base) };
        span.range.set(range);
        span.owner.set(self.owner);
        self.all.push(span);
        self.total_size += range.size();
        span
    }

    /// Undoes [`adopt`](Self::adopt).
    pub fn disown(&mut self, span: &Span) -> Range {
        self.all.remove(span);
        self.total_size -= span.size();
        span.range.get()
    }

    /// Takes back a span that has become empty, and keeps it or passes it on to the lease.
    ///
    /// # Safety
    /// The span is this pool's, has no tags and no live block, and is in no `List<0>`.
    #[inline]
    pub unsafe fn give(&mut self, arena: &Arena, span: &'static Span) {
        self.activity += 1;
        let size = span.size();
        self.lease.note_freeing(size);
        let is_listable = size / GRANULE <= MAX_KEPT_LENGTH && !arena.is_reservoir_depleted();
        let are_lists_full = self.empty_size + size > self.max_empty_size;
        let has_lease_room = are_lists_full && self.lease.has_room(arena, size);
        // No span is listed while the reservoir is depleted, since that needs the memory. And a
        // slab does not overflow the lists: it often lies beside the last one that was freed, and
        // then joins that in the lease at little cost.
        if !is_listable || (has_lease_room && size <= MAX_SMALL) {
            let range = self.disown(span);
            // SAFETY: the caller's promise.
            return unsafe { self.lease.free_span(arena, range) };
        }
        self.empty[size / GRANULE].push(span);
        self.empty_size += size;
        self.lease.request_decay(arena);
        if has_lease_room {
            self.lease.set_overflow(self.overflow_size());
        } else if are_lists_full {
            // A quarter goes at once, so that the next frees need not do this too.
            self.trim(arena, self.max_empty_size / 4 * 3);
        }
    }

    /// Passes empty spans on to the lease, the longest and oldest first, until at most `kept` bytes
    /// of them are left. That must be within the lists' limit.
    pub fn trim(&mut self, arena: &Arena, kept: usize) {
        if self.empty_size <= kept {
            return;
        }
        self.lease.set_overflow(0);
        let Self { all, empty, total_size, empty_size, lease, .. } = self;
        let mut length = MAX_KEPT_LENGTH;
        let ranges = core::iter::from_fn(|| {
            if *empty_size <= kept {
                return None;
            }
            length = empty[..=length].iter().rposition(|list| list.first().is_some())?;
            let span = empty[length].first()?;
            empty[length].remove(span);
            all.remove(span);
            *empty_size -= span.size();
            *total_size -= span.size();
            Some(span.range.get())
        });
        // SAFETY: the spans came through the lease, and are empty.
        unsafe { lease.free_all(arena, ranges) };
    }

    pub fn check(&self) -> Checked {
        self.lease.check()?;
        let total_size: usize = self.all.iter().map(Span::size).sum();
        ensure(total_size == self.total_size, "a pool's total is not the sum of its spans")?;
        let empty_size: usize = self.empty.iter().flat_map(List::iter).map(Span::size).sum();
        ensure(empty_size == self.empty_size, "a pool's empty spans do not add up")
    }
}
