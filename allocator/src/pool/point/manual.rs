//! Allocating in one step, and freeing, through an allocation point on a manual pool.
//!
//! An allocation first asks the buffer's class for a freed block, and then does a reserve and a
//! commit. A free offers its block to the buffer's class. Only if those fail is the pool locked.
//!
//! The *buffer's class*, or `extension`, is the state that the pool class keeps in each buffer,
//! such as the magazine of `mfs`. To *restock* it is to move freed blocks from the pool into it.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::AllocationPoint;
use crate::buffer::BufferClass;
use crate::events::logged;
use crate::pool::{Buffered, Manual, start_of};
use crate::{Error, Range};

impl<C: Buffered + Manual> AllocationPoint<'_, C> {
    /// Allocates a block in one step, with any alignment. A size of 0 gets a real block too, which
    /// must be freed like any other. See [`AllocationPoint`] for an example.
    ///
    /// # Errors
    ///
    /// - [`Error::CommitLimit`] or [`Error::System`] if the arena has no memory for it.
    /// - [`Error::Unsupported`] if the class has one fixed size, which the layout does not fit.
    #[inline(always)]
    pub fn alloc(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        logged!(
            self.pool.arena,
            Buffers,
            self.alloc_unlogged(layout),
            |block| "point_alloc {} {} {} {:x}",
            self.buffer().serial(),
            layout.size(),
            layout.align(),
            crate::pool::logged_address(block)
        )
    }

    #[inline(always)]
    fn alloc_unlogged(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        if C::BINNED.is_some() {
            return self.alloc_binned(layout);
        }
        if let Some(block) = self.reuse(layout) {
            return Ok(block);
        }
        if let Some(block) = self.reserve_fast(layout) {
            let is_committed = self.commit(block);
            if is_committed {
                return Ok(start_of(block));
            }
        }
        self.alloc_slow(layout)
    }

    /// Takes a freed block from the buffer's class, if that has one for the layout. A buffer that is
    /// trapped gives none, since its pool must have a say. Nor does one that is reset, which the fast
    /// path cannot tell apart.
    #[inline(always)]
    fn reuse(&self, layout: Layout) -> Option<NonNull<u8>> {
        if !self.geometry.any_block_suits::<C>(layout) {
            return None;
        }
        let size = self.geometry.block_size::<C>(layout);
        let block = self.with_extension(|extension| {
            if self.buffer().is_open() { extension.reuse_with_size(size) } else { None }
        })?;
        self.pending.add_reused(size);
        Some(block)
    }

    #[inline(never)]
    fn alloc_slow(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        if C::IS_FIXED
            && let Some(block) = self.restock_and_reuse(layout)
        {
            return Ok(block);
        }
        loop {
            let block = self.reserve_slow(layout, Some(C::free))?;
            let is_committed = self.commit(block);
            if is_committed {
                return Ok(start_of(block));
            }
        }
    }

    /// Has the pool give the buffer freed blocks, if it has any, and takes one of them.
    #[inline]
    fn restock_and_reuse(&self, layout: Layout) -> Option<NonNull<u8>> {
        if !self.geometry.any_block_suits::<C>(layout) || !self.buffer().is_open() {
            return None;
        }
        let state = &mut *self.pool.lock();
        // Restocked blocks are handed out with no check for a permit.
        if self.pool.arena.is_reservoir_depleted() {
            return None;
        }
        self.with_extension(|extension| state.class.restock(extension));
        let block = self.reuse(layout)?;
        // The bytes of restocked blocks are counted as each is reused.
        state.counts.fills += 1;
        self.add_pending_counts(&mut state.counts);
        Some(block)
    }

    /// Moves plain data into the pool. The memory is not freed until its frame is popped or the
    /// pool is dropped. See [`AllocationPoint`] for an example.
    ///
    /// # Errors
    ///
    /// As for [`alloc`](Self::alloc).
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "each call gives a new block")]
    pub fn place<T: Copy>(&self, value: T) -> Result<&mut T, Error> {
        let mut block = self.alloc(Layout::new::<T>())?.cast::<T>();
        // SAFETY: the block is new and fits a `T`. The reference borrows the point, so no frame can
        // be popped while it lives.
        unsafe {
            block.write(value);
            Ok(block.as_mut())
        }
    }

    /// Frees a block. The buffer may hold it for a while, and pass it to the pool with others. This
    /// never fails. See [`AllocationPoint`] for an example.
    ///
    /// # Safety
    ///
    /// As for [`Pool::free`](crate::Pool::free).
    #[inline(always)]
    pub unsafe fn free(&self, block: NonNull<u8>, layout: Layout) {
        let size = self.geometry.block_size::<C>(layout);
        let block = Range::at(block.as_ptr().expose_provenance(), size);
        // SAFETY: the caller's promise.
        let free = || unsafe {
            if C::BINNED.is_some() {
                return self.free_binned(start_of(block), layout);
            }
            let is_kept = self.with_extension(|extension| extension.keep(block));
            if !is_kept {
                self.free_slow(block);
            }
        };
        logged!(
            self.pool.arena,
            Buffers,
            free(),
            |_| "point_free {} {} {} {:x}",
            self.buffer().serial(),
            layout.size(),
            layout.align(),
            block.base
        );
    }

    /// Makes room in the buffer for a block that it refused, or else gives that block to the pool.
    ///
    /// # Safety
    /// The block is this pool's, and is not used again.
    #[inline(never)]
    unsafe fn free_slow(&self, block: Range) {
        let arena = self.pool.arena;
        let state = &mut *self.pool.lock();
        self.with_extension(|extension| {
            state.class.overflow(arena, extension);
            // SAFETY: the caller's promise.
            unsafe {
                let is_kept = extension.keep(block);
                if !is_kept {
                    state.class.free(arena, block);
                }
            }
        });
    }
}
