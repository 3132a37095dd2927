//! The slow path of a reserve: an allocation point gives its pool the rest of its region, and gets
//! a new one. A function here that takes a [`PoolState`] runs with the pool locked.
//!
//! A buffer is *reset* when it has no region. Its *extension* is the state that the pool class
//! keeps in it, such as the magazine of `mfs`.

use core::alloc::Layout;

use super::AllocationPoint;
use crate::buffer::BufferClass;
use crate::pool::{Attempt, Buffered, PoolState};
use crate::range::{Range, align_up};
use crate::{Arena, Error};

/// A manual class's `free`. It takes back the padding before a block that is more aligned than the
/// pool. Other classes have no way to do that, and so refuse such blocks.
pub(super) type FreePadding<C> = unsafe fn(&mut C, &Arena, Range);

impl<C: Buffered> AllocationPoint<'_, C> {
    /// The slow path of [`reserve`](Self::reserve). It needs no lock if the buffer's class has a
    /// region to go on in.
    #[inline(never)]
    #[cold]
    pub(super) fn reserve_in_new_region(&self, layout: Layout) -> Result<Range, Error> {
        let buffer = self.buffer();
        let may_reuse = C::IS_FIXED && buffer.is_open() && buffer.unused().is_empty();
        if may_reuse && let Some(region) = self.with_extension(BufferClass::reuse_as_region) {
            self.pending.add_change_of_region(buffer.region().size(), region.size());
            buffer.replace_region(region);
            if let Some(block) = self.reserve_fast(layout) {
                return Ok(block);
            }
        }
        self.reserve_slow(layout, None)
    }

    /// Reserves a block when the buffer is reset, trapped or too full, or the layout is more
    /// aligned than the pool. Without `free_padding`, such a layout is refused.
    #[inline(never)]
    #[cold]
    pub(super) fn reserve_slow(
        &self,
        layout: Layout,
        free_padding: Option<FreePadding<C>>,
    ) -> Result<Range, Error> {
        self.geometry.check_layout::<C>(layout)?;
        let max_padding = layout.align().saturating_sub(self.geometry.alignment);
        if max_padding > 0 && free_padding.is_none() {
            return Err(Error::Unsupported("the block is more aligned than the pool"));
        }
        let size = self.geometry.block_size::<C>(layout);
        self.pool.retry_after_reclaim(|attempt| {
            let state = &mut *self.pool.lock();
            if attempt == Attempt::Last {
                self.release_all_that_is_free(state);
            }
            // Without a permit, nothing is served while the reservoir is depleted.
            self.pool.arena.admit()?;
            if !self.region_can_serve(size, layout.align()) {
                self.refill(state, size + max_padding)?;
            }
            if let Some(free_padding) = free_padding {
                self.skip_to_alignment(state, layout.align(), free_padding);
            }
            self.leave_slow_path();
            state.trap_buffers_if_depleted(self.pool.arena);
            Ok(self.buffer().reserve_ignoring_trap(size))
        })
    }

    /// Whether the buffer's present region may serve a block of this size and alignment.
    #[inline]
    fn region_can_serve(&self, size: usize, align: usize) -> bool {
        let unused = self.buffer().unused();
        let block = Range::at(align_up(unused.base, align), size);
        unused.contains(block) && !self.buffer().is_single_use.get()
    }

    /// Replaces the buffer's region with one of at least `size` bytes. After an error it has none.
    #[inline]
    fn refill(&self, state: &mut PoolState<C>, size: usize) -> Result<(), Error> {
        let arena = self.pool.arena;
        self.empty(state);
        if let Some(collector) = C::COLLECTOR {
            (collector.collect_if_due)(&mut state.class, arena, &state.buffers);
        }
        let region = self.with_extension(|extension| state.class.fill(arena, extension, size))?;
        self.attach(state, region, region.base);
        if let Some(collector) = C::COLLECTOR {
            // So large an object has a segment to itself, in which no other block may be put.
            self.buffer().is_single_use.set(size > collector.largest_shared_size);
        }
        state.report_if_due(arena);
        Ok(())
    }

    /// Moves the buffer on to the next multiple of `align`, and frees the bytes that it passes.
    #[inline]
    fn skip_to_alignment(&self, state: &mut PoolState<C>, align: usize, free: FreePadding<C>) {
        let init = self.buffer().init();
        let padding = Range::new(init, align_up(init, align));
        if !padding.is_empty() {
            self.buffer().resume_at(padding.limit);
            self.count_padding(padding.size(), &mut state.counts);
            // SAFETY: the padding is a part of the region that is now never used.
            unsafe { free(&mut state.class, self.pool.arena, padding) };
        }
    }

    /// The last resort before a refusal: gives the arena all that this buffer and its pool can spare.
    fn release_all_that_is_free(&self, state: &mut PoolState<C>) {
        self.empty_and_drain(state);
        if let Some(collector) = C::COLLECTOR {
            (collector.collect)(&mut state.class, self.pool.arena, &state.buffers);
        }
        state.class.trim(self.pool.arena);
    }

    /// Ends each slow path, with the pool locked. It opens the fast path again, except in two cases,
    /// in which the buffer stays trapped so that its next reserve comes back here:
    ///
    /// - The reservoir is depleted. The region may have been withdrawn from it, and must then serve
    ///   no request that has no permit.
    /// - The region is for a single block. If that block's reservation is dropped or forgotten, or
    ///   its commit fails, the fast path would cut other blocks from the region.
    pub(super) fn leave_slow_path(&self) {
        let buffer = self.buffer();
        buffer.forget_flip();
        if self.pool.arena.is_reservoir_depleted() || buffer.is_single_use.get() {
            buffer.trap();
        } else {
            buffer.untrap();
        }
    }

    /// Gives the buffer, which is reset, a region that is unused from `init` on.
    #[inline]
    pub(super) fn attach(&self, state: &mut PoolState<C>, region: Range, init: usize) {
        self.buffer().attach(region, init, &mut state.counts);
        self.with_extension(|extension| extension.attached(region));
    }

    /// Gives the pool the unused part of the buffer's region, and leaves the buffer reset.
    #[inline]
    pub(super) fn empty(&self, state: &mut PoolState<C>) {
        self.add_pending_counts(&mut state.counts);
        if self.buffer().region().is_empty() {
            return;
        }
        let unused = self.buffer().detach(&mut state.counts);
        self.with_extension(|extension| {
            // SAFETY: this is the end of the buffer's last region, which it has let go of.
            unsafe { state.class.empty(self.pool.arena, extension, unused) };
            extension.detached();
        });
    }

    /// Empties the buffer, and also gives the pool the freed blocks that the buffer has kept.
    pub(super) fn empty_and_drain(&self, state: &mut PoolState<C>) {
        if C::BINNED.is_some() {
            return self.empty_binned(state);
        }
        self.empty(state);
        self.with_extension(|extension| state.class.drain(self.pool.arena, extension));
    }
}
