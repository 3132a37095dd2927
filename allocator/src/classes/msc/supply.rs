//! Where an `msc` pool gets its spans, and keeps a few that are empty.

use crate::arena::Density;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::{List, Span};
use crate::error::{Checked, ensure};
use crate::{Arena, Error, Range};

/// Empty spans of up to this many granules are kept, each length in a list of its own.
const LENGTHS: usize = 32;

pub(super) struct Supply {
    pub all: List<1>,
    empty: [List<0>; LENGTHS + 1],
    pub total: usize,
    pub kept: usize,
    limit: usize,
    pub owner: u8,
}

impl Supply {
    pub fn new(limit: usize) -> Self {
        Self { all: List::EMPTY, empty: [List::EMPTY; _], total: 0, kept: 0, limit, owner: 0 }
    }

    /// Gives a span of whole grains, and how many of its first bytes may not be zero.
    #[inline]
    pub fn take(
        &mut self,
        arena: &Arena,
        size: usize,
        align: usize,
        fill: Density,
    ) -> Result<(&'static Span, usize), Error> {
        if let Some(list) = self.empty.get_mut(size / GRANULE)
            && let Some(span) = list.last().filter(|span| span.base() & (align - 1) == 0)
        {
            list.remove(span);
            self.kept -= size;
            return Ok((span, size));
        }
        // The heap does not grow while this pool sits on empty spans.
        let spare = (self.kept > 0).then(|| arena.grant_spare(size, align)).flatten();
        let grant = match spare {
            Some(grant) => grant,
            None => {
                self.trim(arena, 0);
                arena.grant(size, align, fill)?
            }
        };
        // SAFETY: the arena has just given the range.
        Ok((unsafe { self.adopt(grant.range) }, grant.dirty))
    }

    /// # Safety
    /// The range is from the arena, and is no span yet.
    pub unsafe fn adopt(&mut self, range: Range) -> &'static Span {
        // SAFETY: the caller's promise.
        let span = unsafe { map::descriptor(range.base) };
        span.range.set(range);
        span.owner.set(self.owner);
        self.all.push(span);
        self.total += range.size();
        span
    }

    pub fn disown(&mut self, span: &Span) -> Range {
        self.all.remove(span);
        self.total -= span.range.get().size();
        span.range.get()
    }

    /// # Safety
    /// The span is this pool's, has no tags and no live block, and is in no other list.
    #[inline]
    pub unsafe fn give(&mut self, arena: &Arena, span: &'static Span) {
        let size = span.range.get().size();
        match self.empty.get_mut(size / GRANULE).filter(|_| !arena.is_reservoir_depleted()) {
            Some(list) => {
                list.push(span);
                self.kept += size;
                if self.kept > self.limit {
                    self.trim(arena, self.limit / 4 * 3);
                }
            }
            // SAFETY: the caller's promise.
            None => unsafe { arena.free(self.disown(span)) },
        }
    }

    /// Gives the arena empty spans, the longest and oldest first, until at most `kept` bytes are left.
    pub fn trim(&mut self, arena: &Arena, kept: usize) {
        if self.kept <= kept {
            return;
        }
        let mut length = LENGTHS;
        let spans = core::iter::from_fn(|| {
            (self.kept > kept).then_some(())?;
            length = self.empty[..=length].iter().rposition(|list| list.first().is_some())?;
            let span = self.empty[length].first()?;
            self.empty[length].remove(span);
            self.kept -= length * GRANULE;
            Some(self.disown(span))
        });
        // SAFETY: the spans came from the arena, and are empty.
        unsafe { arena.free_all(spans) };
    }

    pub fn check(&self) -> Checked {
        let size = |span: &Span| span.range.get().size();
        ensure(
            self.all.iter().map(size).sum::<usize>() == self.total,
            "a pool's total is not the sum of its spans",
        )?;
        let kept: usize = self.empty.iter().flat_map(List::iter).map(size).sum();
        ensure(kept == self.kept, "a pool's empty spans do not add up")
    }
}
