//! Allocation points on a class whose buffers hold whole blocks in bins. See [`Binned`].
//!
//! Such a buffer has no region, so the fast path of an ordinary reserve always fails on it. Its
//! reserve allocates a whole block, and stores the block's start and end in the buffer's fields
//! `init` and `alloc`. The commit is the ordinary one, which moves `init` up to `alloc`. So a block
//! is reserved for as long as the two differ.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::AllocationPoint;
use crate::buffer::Role;
use crate::pool::{Attempt, Binned, Buffered, PoolState};
use crate::{Error, Range};

impl<C: Buffered> AllocationPoint<'_, C> {
    /// The class's functions for its bins. Call this only for a class that has bins.
    #[inline(always)]
    fn hooks() -> Binned<C> {
        C::BINNED.expect("the class is binned")
    }

    /// Allocates a block, with no lock if its bin has one.
    #[inline(always)]
    pub(super) fn alloc_binned(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        if self.buffer().is_open()
            && let Some(block) = self.with_extension(|bins| (Self::hooks().pop)(bins, layout))
        {
            return Ok(block);
        }
        // The slow path returns its `Result` through memory. If that were passed on as it is, the
        // compiler would put the fast path's result there too, and not in a register.
        let block = self.alloc_binned_slow(layout)?;
        Ok(block)
    }

    #[cold]
    #[inline(never)]
    fn alloc_binned_slow(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        self.geometry.check_layout::<C>(layout)?;
        let arena = self.pool.arena;
        self.pool.retry_after_reclaim(|attempt| {
            let state = &mut *self.pool.lock();
            if attempt == Attempt::Last {
                self.drain_bins(state);
                state.class.trim(arena);
            }
            // Without a permit, nothing is served while the reservoir is depleted.
            arena.admit()?;
            let block = self.with_extension(|bins| {
                (Self::hooks().alloc)(&mut state.class, arena, bins, layout)
            })?;
            self.count_traffic(state);
            state.report_if_due(arena);
            self.buffer().attach_bins();
            self.leave_slow_path();
            state.trap_buffers_if_depleted(arena);
            Ok(block)
        })
    }

    /// Frees a block, with no lock if its bin has room.
    ///
    /// # Safety
    /// The block is this pool's with this layout, and is not used again.
    #[inline(always)]
    pub(super) unsafe fn free_binned(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe {
            let is_kept = self.with_extension(|bins| (Self::hooks().push)(bins, block, layout));
            if !is_kept {
                self.free_binned_slow(block, layout);
            }
        }
    }

    /// # Safety
    /// As for [`free_binned`](Self::free_binned).
    #[cold]
    #[inline(never)]
    unsafe fn free_binned_slow(&self, block: NonNull<u8>, layout: Layout) {
        let class = &mut self.pool.lock().class;
        // SAFETY: the caller's promise.
        self.with_extension(|bins| unsafe {
            (Self::hooks().free)(class, self.pool.arena, bins, block, layout);
        });
    }

    /// Reserves a block. A reservation that was forgotten is cancelled first.
    #[inline(always)]
    pub(super) fn reserve_binned(&self, layout: Layout) -> Result<Range, Error> {
        if self.buffer().has_reservation() {
            self.cancel_binned(&mut self.pool.lock());
        }
        let start = self.alloc_binned(layout)?.as_ptr().expose_provenance();
        let block = Range::at(start, self.geometry.block_size::<C>(layout));
        self.buffer().reserve_block(block);
        Ok(block)
    }

    /// Gives the pool the block that is reserved, if there is one.
    #[cold]
    pub(super) fn cancel_binned(&self, state: &mut PoolState<C>) {
        if !self.buffer().has_reservation() {
            return;
        }
        let block = self.buffer().init();
        // Sets both `init` and `alloc` to 0, so that nothing is reserved.
        self.buffer().resume_at(0);
        // SAFETY: the block was reserved from this pool, and can no longer be committed.
        self.with_extension(|bins| unsafe {
            (Self::hooks().cancel)(&mut state.class, self.pool.arena, bins, block);
        });
        self.count_traffic(state);
    }

    /// Gives the pool all that the buffer holds, and leaves the buffer reset.
    pub(super) fn empty_binned(&self, state: &mut PoolState<C>) {
        self.cancel_binned(state);
        self.drain_bins(state);
        self.buffer().detach_bins();
    }

    /// Gives the pool the blocks in the bins. A block that is reserved stays so.
    fn drain_bins(&self, state: &mut PoolState<C>) {
        self.with_extension(|bins| state.class.drain(self.pool.arena, bins));
        self.count_traffic(state);
    }

    /// Adds the traffic that the bins have noted to the buffer's counts and the pool's.
    fn count_traffic(&self, state: &mut PoolState<C>) {
        let traffic = self.with_extension(Self::hooks().take_traffic);
        let buffer = self.buffer();
        buffer.filled.update(|filled| filled + traffic.filled);
        buffer.emptied.update(|emptied| emptied + traffic.emptied);

        let counts = &mut state.counts;
        counts.fills += traffic.fills;
        match buffer.role {
            Role::Mutator => {
                counts.fill_mutator += traffic.filled;
                counts.empty_mutator += traffic.emptied;
                counts.alloc_mutator += traffic.allocated;
                counts.alloc_mutator -= traffic.cancelled;
            }
            Role::Internal => {
                counts.fill_internal += traffic.filled;
                counts.empty_internal += traffic.emptied;
            }
        }
    }
}
