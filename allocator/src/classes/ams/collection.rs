//! When an `ams` pool collects, and the steps of a collection. The pool is locked throughout.

use std::time::Instant;

use super::Ams;
use super::fill::Cursors;
use crate::Arena;
use crate::arena::MAX_REQUEST;
use crate::buffer::BufferList;
use crate::collect::mark::Marker;
use crate::collect::segment::Segment;
use crate::collect::segment_set::SegmentSet;
use crate::collect::{Format, world};

impl<F: Format> Ams<F> {
    /// The used size at which the next collection is due: what the last one kept, plus a percentage
    /// of that, or plus `min_volume` bytes if that is more.
    fn collection_threshold(&self) -> usize {
        let kept = self.stats.kept_bytes;
        let growth = (kept / 100).saturating_mul(self.growth_percent);
        // The upper bound only keeps the sum from overflowing.
        kept + growth.clamp(self.min_volume, MAX_REQUEST)
    }

    pub(super) fn collect_if_due(&mut self, arena: &Arena, buffers: &BufferList) {
        if self.used_size >= self.collection_threshold() {
            self.collect(arena, buffers);
        }
    }

    /// Frees every object that the roots do not reach.
    pub(super) fn collect(&mut self, arena: &Arena, buffers: &BufferList) {
        if self.total_size == 0 {
            return;
        }
        // Marking needs clear mark tables, so the last collection's sweep must be finished.
        self.segments.iter().for_each(Segment::sweep);

        // The flip: a commit that is under way now fails, unless the collector sees its object.
        // That needs a barrier on each thread after the trap, and stopping a thread is one.
        let pause_start = Instant::now();
        // Other buffers need no trap, since their objects cannot refer to anything that is freed.
        for buffer in buffers.iter().filter(|buffer| buffer.holds_references.get()) {
            buffer.trap();
        }
        world::with_threads_stopped(self.roots, &mut || {
            protect_buffers(buffers);
            // SAFETY: the threads are stopped, the segments swept and the buffers protected.
            unsafe { self.mark() };
        });
        self.stats.add_collection(pause_start.elapsed());
        #[cfg(feature = "events")]
        self.log_dead_objects(arena);

        for segment in self.segments.iter() {
            segment.needs_sweep.set(true);
        }
        // The program is likely to use as much again before the next collection.
        let size_to_keep = self.collection_threshold().max(self.used_size);
        self.release_empty_segments(arena, size_to_keep);
        self.stats.kept_bytes = self.used_size;
        #[cfg(feature = "events")]
        self.log_collection(arena);
    }

    /// # Safety
    /// The threads are stopped, the segments are swept, and the buffers are protected.
    unsafe fn mark(&mut self) {
        F::begin_marking(self.format_context);
        let capacity = self.mark_stack.size() / size_of::<usize>();
        // SAFETY: the mark stack's memory is this pool's, and has no other use.
        let stack =
            unsafe { core::slice::from_raw_parts_mut(self.mark_stack.start().cast(), capacity) };
        let marker = Marker::<F>::new(&self.segments, self.alignment, stack);
        // SAFETY: the caller's promise. The client made its own when it called `object_point`.
        unsafe { marker.mark_from(self.roots) };
    }

    /// Gives the arena each empty large segment, and other empty segments while the pool is larger
    /// than `size_to_keep`. It also recounts the used size, and restarts the searches for free runs.
    pub(super) fn release_empty_segments(&mut self, arena: &Arena, size_to_keep: usize) {
        let segments = core::mem::replace(&mut self.segments, SegmentSet::EMPTY);
        self.used_size = 0;
        for segment in segments.iter() {
            let used_size = segment.used_size();
            let is_worth_keeping = !segment.is_large && self.total_size <= size_to_keep;
            if used_size > 0 || is_worth_keeping {
                segment.is_new.set(false);
                self.segments.add(segment);
                self.used_size += used_size;
            } else {
                self.total_size -= segment.memory().size();
                // SAFETY: the segment came from the arena. It has no object, and no buffer has room
                // left in it.
                unsafe { arena.free(segment.memory()) };
            }
        }
        self.cursors = self.segments.list_heads().map(Cursors::starting_at);
    }
}

/// Keeps the collection away from the uncommitted part of each buffer. The threads are stopped.
fn protect_buffers(buffers: &BufferList) {
    for buffer in buffers.iter().filter(|buffer| !buffer.region().is_empty()) {
        let uncommitted = buffer.flip();
        // A buffer with no room left does not keep its segment alive, so that may be gone.
        if !uncommitted.is_empty() {
            // SAFETY: a region starts in the first part of one of this pool's segments.
            let segment = unsafe { Segment::containing(buffer.region().base) };
            segment.protect(uncommitted);
        }
    }
}
