//! [`BufferClass`]: the state and behaviour that a pool class adds to each of its buffers.

use core::fmt;
use core::ptr::NonNull;

use crate::{Checked, Range};

/// State and behaviour that a pool class adds to each of its buffers. Its usual job is to hold
/// freed blocks, so that most frees and allocations need not lock the pool.
///
/// The methods run on the buffer's thread. [`keep`](Self::keep) and those that reuse blocks may run
/// without the pool's lock. A class that adds nothing uses [`Plain`].
///
/// ```
/// use std::ptr::NonNull;
/// use weir_alloc::{Range, pool::BufferClass};
///
/// /// For a class of one fixed size: holds one freed block for the next allocation.
/// struct LastFreed(Option<Range>);
///
/// // SAFETY: `reuse` gives only the block that `keep` accepted, and forgets it.
/// unsafe impl BufferClass for LastFreed {
///     fn reuse(&mut self) -> Option<NonNull<u8>> {
///         NonNull::new(self.0.take()?.start())
///     }
///
///     unsafe fn keep(&mut self, block: Range) -> bool {
///         let has_room = self.0.is_none();
///         if has_room {
///             self.0 = Some(block);
///         }
///         has_room
///     }
/// }
/// ```
///
/// # Safety
///
/// What it gives for reuse is memory that `keep` accepted or that the pool class supplied, and is
/// given once. No method calls the buffer's own allocation point.
pub unsafe trait BufferClass: Send {
    /// Called when the buffer has been given a region.
    #[inline]
    fn attached(&mut self, _region: Range) {}

    /// Called when the buffer has let go of its region.
    #[inline]
    fn detached(&mut self) {}

    /// Whether its objects can hold references. A collection traps only such buffers.
    fn holds_references(&self) -> bool {
        false
    }

    /// Writes what it adds to the end of its allocation point's `Debug` output, in at most 256 bytes.
    ///
    /// # Errors
    ///
    /// The formatter's.
    fn describe(&self, _f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ok(())
    }

    /// Checks its own state against the buffer's region, which is empty if the buffer is reset.
    /// [`AllocationPoint::check`](crate::AllocationPoint::check) calls it.
    ///
    /// # Errors
    ///
    /// The first inconsistency that it finds.
    fn check(&self, _region: Range) -> Checked {
        Ok(())
    }

    /// Gives a free block, if it has one. [`AllocationPoint::alloc`](crate::AllocationPoint::alloc)
    /// asks for this before it uses the buffer's region.
    #[inline]
    fn reuse(&mut self) -> Option<NonNull<u8>> {
        None
    }

    /// [`reuse`](Self::reuse), for a class whose blocks differ in size: gives a free block of exactly
    /// this size, which is a multiple of the pool's alignment.
    #[inline(always)]
    fn reuse_with_size(&mut self, _size: usize) -> Option<NonNull<u8>> {
        self.reuse()
    }

    /// For a class of one fixed size: gives one or more adjacent free blocks, if it has any. A reserve
    /// asks for this when the buffer's region is used up, and makes it the region without the pool's
    /// lock. Neither `Buffered::empty` nor the two methods that report on regions are called for that.
    #[inline]
    fn reuse_as_region(&mut self) -> Option<Range> {
        None
    }

    /// Offers it a block that is freed through this buffer, and returns whether it took the block.
    ///
    /// If not, the pool is locked, [`Buffered::overflow`](crate::pool::Buffered::overflow) makes
    /// room, and the block is offered once more. A block that is refused again goes to the pool.
    ///
    /// # Safety
    ///
    /// The block is the pool's, and nobody uses it any more.
    #[inline]
    unsafe fn keep(&mut self, _block: Range) -> bool {
        false
    }
}

/// The buffer class that adds nothing. `examples/stack_class.rs` uses it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Plain;

// SAFETY: it reuses nothing.
unsafe impl BufferClass for Plain {}
