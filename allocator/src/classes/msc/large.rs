//! How an `msc` pool serves the blocks that have no size class. Each is a span of its own.

use core::alloc::Layout;

use super::Msc;
use super::free_ranges::is_long;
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

/// A block that is smaller than this many times its alignment may leave a large gap after it. It
/// then gets small pages, so that the gap is not backed.
const MAX_GAP_DIVISOR: usize = 8;

/// A block that grows by less than one part in this many is likely to go on in small steps. If it
/// must move, it gets that much room to grow, so that all its copies add up to five times its size.
const GROWTH_DIVISOR: usize = 4;

/// The size to give a large block that must move to grow from `old_size` to `size`.
pub(crate) fn size_with_room(old_size: usize, size: usize) -> usize {
    if size > old_size { size.max(old_size + old_size / GROWTH_DIVISOR) } else { size }
}

/// Whether a large block can stay as it is for `size` bytes: they fit, and leave no more room than
/// [`size_with_room`] may have given.
#[inline]
pub(crate) fn is_good_fit(span: &Span, size: usize) -> bool {
    size <= span.size() && span.size() < size + size / GROWTH_DIVISOR + grain()
}

/// Whether a block that shrinks to `size` bytes had better be copied. A short span at the start of a
/// huge free range would keep that from serving the next huge block, and be left as a mapping of its own.
pub(crate) fn is_remnant(span: &Span, size: usize) -> bool {
    span.size() >= MIN_REMAPPED && !is_long(size)
}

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
        let is_spaced =
            align > grain() && !size.is_multiple_of(align) && size < MAX_GAP_DIVISOR * align;
        let density = if is_spaced { Density::Spaced } else { Density::Sparse };
        let taken = self.spans.take(arena, size, align, density)?;
        // SAFETY: the span is this pool's.
        unsafe { map::register(tagged_part(taken.span), LARGE) };
        self.used += taken.span.size();
        self.was_used = true;
        self.offset_growth(arena, taken.span.size() - taken.dirty);
        Ok(Grant { range: taken.span.range.get(), dirty: taken.dirty })
    }

    /// # Safety
    /// The span is a large block of this pool, and is not used again.
    pub(crate) unsafe fn free_large(&mut self, arena: &Arena, span: &'static Span) {
        self.used -= span.size();
        self.was_used = true;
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
        // The lease's memory may have been withdrawn under a permit.
        if size > old.size() {
            arena.admit().ok()?;
        }
        // SAFETY: the block is the caller's. Its descriptor is let go of first, since another pool
        // may have its address as soon as the pages have moved.
        let new = unsafe {
            map::unregister(tagged_part(span));
            self.spans.disown(span);
            let new = if size > old.size() {
                self.grow(arena, old, size, layout.align()).unwrap_or(old)
            } else {
                self.spans.lease.free(arena, old.tail(old.size() - size));
                old.head(size)
            };
            map::register(tagged_part(self.spans.adopt(new)), LARGE);
            new
        };
        if new.size() > old.size() {
            self.spans.lease.note_grown_span(new.size());
        }
        self.used = self.used + new.size() - old.size();
        (new.size() >= size).then_some(new.base)
    }

    /// Grows a range to `size` bytes or more: into the free memory after it, or by moving its pages.
    ///
    /// # Safety
    /// The range is this pool's and is no span, and the result takes its place.
    unsafe fn grow(
        &mut self,
        arena: &Arena,
        old: Range,
        size: usize,
        align: usize,
    ) -> Option<Range> {
        let can_remap = old.size() >= MIN_REMAPPED && align <= grain();
        // The arena counts what the lease holds as in use, and would let the heap grow beside it.
        // Small steps are too frequent to give that back for each.
        let is_large_step = size >= size_with_room(old.size(), size);
        if can_remap && is_large_step {
            self.spans.lease.return_all(arena);
        }
        let remaps_first = can_remap && arena.prefers_remapping(size);
        // SAFETY: the caller's promise.
        if remaps_first && let Some(new) = unsafe { self.remap(arena, old, size) } {
            return Some(new);
        }
        let in_place = Range::at(old.base, size);
        if self.spans.lease.grant_at(arena, Range::new(old.limit, in_place.limit)).is_some() {
            return Some(in_place);
        }
        // SAFETY: the caller's promise.
        if can_remap && !remaps_first { unsafe { self.remap(arena, old, size) } } else { None }
    }

    /// Grows a range to `size` bytes or more by moving its pages.
    ///
    /// # Safety
    /// The range is this pool's and is no span, and the result takes its place.
    unsafe fn remap(&mut self, arena: &Arena, old: Range, size: usize) -> Option<Range> {
        // Copying into used memory costs less than the page faults of new memory do. After a small
        // step the lease may have some, alone or joined with the arena's.
        if self.spans.lease.has_free_range(size) {
            return None;
        }
        self.spans.lease.return_all(arena);
        let ample = align_up(size_with_room(old.size(), size), grain());
        // SAFETY: the caller's promise.
        let mut new = unsafe { arena.remap(old, ample) };
        if new.is_none() && ample > size {
            // SAFETY: as above.
            new = unsafe { arena.remap(old, size) };
        }
        let new = new?;
        self.spans.lease.count_growth(new.size() - old.size());
        Some(new)
    }
}
