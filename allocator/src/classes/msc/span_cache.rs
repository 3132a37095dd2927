//! An `msc` pool's spans. It gets them from the arena, and keeps a few empty ones for reuse, since
//! all threads share the arena's lock.

use crate::arena::Density;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::{List, Span};
use crate::error::{Checked, ensure};
use crate::{Arena, Error, Range};

/// The longest empty span that is kept, in granules.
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
}

/// A span for a new use.
pub(super) struct TakenSpan {
    pub span: &'static Span,
    /// How many of its first bytes may hold old data. The rest are zero.
    pub dirty: usize,
}

impl SpanCache {
    pub fn new(owner: u8, max_empty_size: usize) -> Self {
        Self {
            all: List::EMPTY,
            empty: [List::EMPTY; _],
            total_size: 0,
            empty_size: 0,
            max_empty_size,
            owner,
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
        if let Some(list) = self.empty.get_mut(size / GRANULE)
            && let Some(span) = list.last().filter(|span| span.base() & (align - 1) == 0)
        {
            list.remove(span);
            self.empty_size -= size;
            return Ok(TakenSpan { span, dirty: size });
        }
        // The heap must not grow while this pool holds empty spans. So it first asks for memory that
        // is committed already, and gives up those spans before it asks for more.
        let spare = if self.empty_size > 0 { arena.grant_spare(size, align) } else { None };
        let grant = match spare {
            Some(grant) => grant,
            None => {
                self.trim(arena, 0);
                arena.grant(size, align, density)?
            }
        };
        // SAFETY: the arena has just given the range.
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

    /// Takes back a span that has become empty, and keeps it or gives it to the arena.
    ///
    /// # Safety
    /// The span is this pool's, has no tags and no live block, and is in no `List<0>`.
    #[inline]
    pub unsafe fn give(&mut self, arena: &Arena, span: &'static Span) {
        let length = span.size() / GRANULE;
        // A depleted reservoir has the first claim on freed memory.
        if length > MAX_KEPT_LENGTH || arena.is_reservoir_depleted() {
            // SAFETY: the caller's promise.
            return unsafe { arena.free(self.disown(span)) };
        }
        self.empty[length].push(span);
        self.empty_size += span.size();
        if self.empty_size > self.max_empty_size {
            // A quarter goes at once, so that the next frees need not lock the arena too.
            self.trim(arena, self.max_empty_size / 4 * 3);
        }
    }

    /// Gives the arena empty spans, the longest and oldest first, until at most `kept` bytes of them
    /// are left.
    pub fn trim(&mut self, arena: &Arena, kept: usize) {
        if self.empty_size <= kept {
            return;
        }
        let mut length = MAX_KEPT_LENGTH;
        let ranges = core::iter::from_fn(|| {
            if self.empty_size <= kept {
                return None;
            }
            length = self.empty[..=length].iter().rposition(|list| list.first().is_some())?;
            let span = self.empty[length].first()?;
            self.empty[length].remove(span);
            self.empty_size -= length * GRANULE;
            Some(self.disown(span))
        });
        // SAFETY: the spans came from the arena, and are empty.
        unsafe { arena.free_all(ranges) };
    }

    pub fn check(&self) -> Checked {
        let total_size: usize = self.all.iter().map(Span::size).sum();
        ensure(total_size == self.total_size, "a pool's total is not the sum of its spans")?;
        let empty_size: usize = self.empty.iter().flat_map(List::iter).map(Span::size).sum();
        ensure(empty_size == self.empty_size, "a pool's empty spans do not add up")
    }
}
