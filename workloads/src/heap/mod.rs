//! The interface between a workload and the allocator under test.
//!
//! A [`Heap`] is the allocator, and a [`ThreadHeap`] is one thread's handle on it. Workloads are
//! generic over both, so that each allocator's calls are inlined into a timed loop of its own.
//!
//! Most heaps need only `alloc` and `free`. The other methods serve two special kinds:
//!
//! - A heap *with frames* frees in bulk: all that was allocated since a frame was opened.
//! - A *collected* heap has a garbage collector, which starts from roots that the workload names.

mod global;
mod needs;
mod null;
mod watched;

use std::alloc::Layout;

pub use global::{Global, GlobalThread};
pub use needs::Needs;
pub use null::NullHeap;
pub use watched::{Latencies, Watch, Watched};

/// An allocator under test, shared between a workload's threads.
///
/// For a [`GlobalAlloc`](std::alloc::GlobalAlloc), use [`Global`].
///
/// # Safety
///
/// A block from one of this heap's handles may be freed or resized through any other, on any
/// thread, also after the first is dropped. A heap that has frames is exempt: it is given only
/// workloads whose [`Needs::frames`] is set.
pub unsafe trait Heap: Sync + 'static {
    /// What one thread allocates through: an allocation point, or only a reference to the heap.
    type Thread: ThreadHeap;

    /// Makes the calling thread's handle, which is used and dropped on this thread.
    fn thread(&'static self) -> Self::Thread;

    /// Whether it is [`NullHeap`], whose blocks have no memory.
    #[doc(hidden)]
    const IS_NULL: bool = false;

    /// Whether it reclaims [`Node`](crate::Node)s by itself. It is then given only workloads whose
    /// [`Needs::traceable`] is set.
    fn is_collected(&self) -> bool {
        false
    }

    /// Whether memory is reclaimed by [`ThreadHeap::pop_frame`] alone. Blocks are still passed to
    /// [`ThreadHeap::free`] first.
    fn has_frames(&self) -> bool {
        false
    }

    /// Runs `handler`, letting the calling thread draw on any memory that is kept for emergencies.
    fn with_permit(&self, handler: &mut dyn FnMut()) {
        handler();
    }
}

/// One thread's handle on a [`Heap`]. No size is ever 0.
///
/// # Safety
///
/// A block that is not null fits its layout, and belongs to the caller alone until it is freed or
/// its frame is popped.
pub unsafe trait ThreadHeap: 'static {
    /// Allocates a block, or returns null.
    ///
    /// # Safety
    ///
    /// The size is not 0.
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8;

    /// Frees a block.
    ///
    /// # Safety
    ///
    /// `block` is live, came from this heap with `layout`, and is not used again.
    unsafe fn free(&mut self, block: *mut u8, layout: Layout);

    /// Allocates a block of zeros, or returns null.
    ///
    /// # Safety
    ///
    /// The size is not 0.
    #[inline]
    unsafe fn alloc_zeroed(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is `alloc`'s, and a block that is not null has this size.
        unsafe {
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    /// Resizes a block and keeps its contents, or returns null and leaves it as it was.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free); and `new_size` is not 0 and makes a valid layout with the
    /// block's alignment.
    #[inline]
    unsafe fn realloc(&mut self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the new layout and the old block, and two live blocks
        // do not overlap.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.free(block, layout);
            }
            moved
        }
    }

    /// Declares the block that was allocated last to be initialized. Only a workload whose blocks a
    /// collector can follow calls it.
    ///
    /// Returns false if a collection came between the allocation and this call. The block is then
    /// gone, and the caller must allocate it again.
    #[inline]
    fn commit(&mut self) -> bool {
        true
    }

    /// Sets the roots from which a collector finds this thread's [`Node`](crate::Node)s. They
    /// replace any that were set before.
    ///
    /// # Safety
    ///
    /// The words stay valid until other roots are set, and each is null or a node.
    unsafe fn set_roots(&mut self, _roots: *const [usize]) {}

    /// Opens a frame. Never called while one is open.
    #[inline]
    fn push_frame(&mut self) {}

    /// Frees every block that this handle allocated since [`push_frame`](Self::push_frame).
    ///
    /// # Safety
    ///
    /// A frame is open, and none of its blocks is used again.
    #[inline]
    unsafe fn pop_frame(&mut self) {}
}
