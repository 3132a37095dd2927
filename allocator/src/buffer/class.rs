//! What a pool class can add to its buffers.

use core::ptr::NonNull;

use crate::Range;

/// State and behaviour that a pool class adds to each of its buffers. These methods run on the
/// buffer's thread; `reuse` and `keep` run without the pool's lock.
///
/// # Safety
///
/// A block from `reuse` is one that `keep` accepted or that the class supplied, and is given once.
pub unsafe trait BufferClass: Send {
    /// Called when the buffer has been given a region.
    #[inline]
    fn attached(&mut self, _region: Range) {}

    /// Called when the buffer has let go of its region.
    #[inline]
    fn detached(&mut self) {}

    /// Whether its objects can hold references. Only such a buffer is trapped by a flip.
    fn holds_references(&self) -> bool {
        false
    }

    /// Offers a free block for a one-step allocation, before the region is used.
    #[inline]
    fn reuse(&mut self) -> Option<NonNull<u8>> {
        None
    }

    /// Takes a block that is freed through this buffer. If it returns false, the pool is locked
    /// and gets the block through [`Buffered::overflow`](crate::pool::Buffered::overflow).
    ///
    /// # Safety
    ///
    /// The block is the pool's, and nobody uses it any more.
    #[inline]
    unsafe fn keep(&mut self, _block: Range) -> bool {
        false
    }
}

/// A buffer with nothing added.
#[derive(Clone, Copy, Debug, Default)]
pub struct Plain;

// SAFETY: it reuses nothing.
unsafe impl BufferClass for Plain {}
