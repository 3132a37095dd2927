//! An `msc` pool's spans. It gets them through its lease, and keeps a few empty ones in lists by
//! length, from which the next span of that length comes with no search.

use super::lease::Lease;
use crate::arena::Density;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::{List, Span};
use crate::error::{Checked, ensure};
use crate::{Arena, Error, Range};

/// The longest empty span that is kept in a list, in granules.
const MAX_KEPT_LENGTH: usize = 32;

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
    #[inline]
    pub fn take(
        &mut self,
        arena: &Arena,
        size: usize,
        align: usize,
        density: Density,
    ) -> Result<TakenSpan, Error> {
        self.activity += 1;
        if let Some(list) = self.empty.get_mut(size / GRANULE)
            && let Some(span) = list.last().filter(|span| span.base() & (align - 1) == 0)
        {
            list.remove(span);
            self.empty_size -= size;
            return Ok(TakenSpan { span, dirty: size });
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
        let length = span.size() / GRANULE;
        let are_lists_full = self.empty_size + span.size() > self.max_empty_size;
        let goes_to_lease = length > MAX_KEPT_LENGTH
            // Spans tend to die beside the one before, and then join it at little cost.
            || (are_lists_full && self.lease.has_room(arena, span.size()))
            // A depleted reservoir has the first claim on freed memory.
            || arena.is_reservoir_depleted();
        if goes_to_lease {
            let range = self.disown(span);
            // SAFETY: the caller's promise.
            return unsafe { self.lease.free(arena, range) };
        }
        self.empty[length].push(span);
        self.empty_size += span.size();
        if self.empty_size > self.max_empty_size {
            // A quarter goes at once, so that the next frees need not do this too.
            self.trim(arena, self.max_empty_size / 4 * 3);
        }
    }

    /// Passes empty spans on to the lease, the longest and oldest first, until at most `kept` bytes
    /// of them are left.
    pub fn trim(&mut self, arena: &Arena, kept: usize) {
        if self.empty_size <= kept {
            return;
        }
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
