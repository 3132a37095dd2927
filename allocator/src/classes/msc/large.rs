//! How an `msc` pool serves the blocks that have no size class. Each is a span of its own.

use core::alloc::Layout;

use super::Msc;
use crate::arena::map::{self, GRANULE};
use crate::arena::span::Span;
use crate::arena::{Density, Grant, MAX_REQUEST, grain};
use crate::range::{Range, align_up};
use crate::size_class::KINDS;
use crate::{Arena, Error};

/// The kind that the address map gives for a span that is one block.
pub(crate) const LARGE: u8 = KINDS as u8 - 1;

/// Below this size, copying a block costs less than moving its pages does, and splits no mapping.
const MIN_REMAPPED: usize = 4 << 20;

/// The size of the span for a block, if any machine could have one.
fn span_size(size: usize) -> Option<usize> {
    (size <= MAX_REQUEST).then(|| align_up(size.max(1), grain()))
}

/// The part of a large block that has a tag. No pointer into another granule is ever freed.
fn tagged_part(span: &Span) -> Range {
    span.range.get().head(GRANULE)
}

impl Msc {
    pub(crate) fn alloc_large(&mut self, arena: &Arena, layout: Layout) -> Result<Grant, Error> {
        let size = span_size(layout.size()).ok_or(Error::System)?;
        // The arena refuses any such alignment. The bound only keeps sums from overflowing.
        let align = layout.align().min(2 * MAX_REQUEST);
        let taken = self.spans.take(arena, size, align, Density::Sparse)?;
        // SAFETY: the span is this pool's.
        unsafe { map::register(tagged_part(taken.span), LARGE) };
        self.used += size;
        Ok(Grant { range: taken.span.range.get(), dirty: taken.dirty })
    }

    /// # Safety
    /// The span is a large block of this pool, and is not used again.
    pub(crate) unsafe fn free_large(&mut self, arena: &Arena, span: &'static Span) {
        self.used -= span.size();
        // SAFETY: the caller's promise.
        unsafe {
            map::unregister(tagged_part(span));
            self.spans.give(arena, span);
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
        let old = span.range.get();
        let size = span_size(layout.size())?;
        let in_place = Range::at(old.base, size);
        let mut must_move = false;
        if size > old.size() {
            must_move = arena.grant_at(Range::new(old.limit, in_place.limit)).is_none();
        }
        if must_move && (old.size() < MIN_REMAPPED || layout.align() > grain()) {
            return None;
        }
        // SAFETY: the block is the caller's. Its descriptor is let go of first, since another pool
        // may have its address as soon as the pages have moved.
        let new = unsafe {
            map::unregister(tagged_part(span));
            self.spans.disown(span);
            if size < old.size() {
                arena.free(Range::new(in_place.limit, old.limit));
            }
            let new = if must_move { arena.remap(old, size).unwrap_or(old) } else { in_place };
            map::register(tagged_part(self.spans.adopt(new)), LARGE);
            new
        };
        self.used = self.used + new.size() - old.size();
        (new.size() == size).then_some(new.base)
    }
}
