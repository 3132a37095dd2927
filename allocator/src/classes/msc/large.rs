//! Blocks that are a span of their own.

use core::alloc::Layout;

use super::Msc;
use super::sizes::LARGE;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::Span;
use crate::arena::{Density, Grant, MAX_REQUEST, grain};
use crate::range::{Range, align_up};
use crate::{Arena, Error};

/// Below this, copying costs less than moving pages does, and splits no mapping.
const REMAP_FROM: usize = 4 << 20;

fn in_grains(size: usize) -> Option<usize> {
    (size <= MAX_REQUEST).then(|| align_up(size.max(1), grain()))
}

/// Only the first granule is tagged, since no pointer into another is ever freed.
unsafe fn tag(span: &Span, kind: u8) {
    // SAFETY: callers pass a span of their pool.
    unsafe { map::register(span.range.get().head(GRANULE), kind) }
}

impl Msc {
    pub(crate) fn alloc_large(&mut self, arena: &Arena, layout: Layout) -> Result<Grant, Error> {
        let size = in_grains(layout.size()).ok_or(Error::System)?;
        let (span, dirty) =
            self.supply.take(arena, size, layout.align().min(2 * MAX_REQUEST), Density::Sparse)?;
        // SAFETY: the span is this pool's.
        unsafe { tag(span, LARGE) };
        self.used += size;
        Ok(Grant { range: span.range.get(), dirty })
    }

    /// # Safety
    /// The span is a large block of this pool, and is not used again.
    pub(crate) unsafe fn free_large(&mut self, arena: &Arena, span: &'static Span) {
        self.used -= span.range.get().size();
        // SAFETY: the caller's promise.
        unsafe {
            tag(span, 0);
            self.supply.give(arena, span);
        }
    }

    /// Resizes a block without copying it, if that can be done, and returns where it now is.
    ///
    /// # Safety
    /// The span is a large block of this pool, and the result takes its place.
    pub(crate) unsafe fn resize_large(
        &mut self,
        arena: &Arena,
        span: &'static Span,
        layout: Layout,
    ) -> Option<usize> {
        let (old, size) = (span.range.get(), in_grains(layout.size())?);
        let mut new = Range::at(old.base, size);
        let grows = size > old.size() && !arena.grant_at(Range::new(old.limit, new.limit));
        if grows && (old.size() < REMAP_FROM || layout.align() > grain()) {
            return None;
        }
        // SAFETY: the block is the caller's. Its descriptor is let go of first, since another pool
        // may have its address as soon as the pages have moved.
        unsafe {
            tag(span, 0);
            self.supply.disown(span);
            if grows {
                new = arena.remap(old, size).unwrap_or(old);
            } else if size < old.size() {
                arena.free(Range::new(new.limit, old.limit));
            }
            tag(self.supply.adopt(new), LARGE);
        }
        self.used = self.used + new.size() - old.size();
        (new.size() == size).then_some(new.base)
    }
}
