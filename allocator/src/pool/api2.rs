//! The `Allocator` trait of `allocator-api2`, so that a `Vec`, a `Box` or a hashbrown map can live
//! in a pool.
//!
//! A block of size 0 never reaches the pool. An empty `Box` holds a dangling pointer that it did
//! not allocate, and yet passes it to `deallocate`. The trait's own `grow`, `grow_zeroed` and
//! `shrink` work through `allocate` and `deallocate`, and so follow the same rule.

use core::alloc::Layout;
use core::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};

use super::{AllocationPoint, Buffered, Direct, Manual, Pool};
use crate::Error;

/// Gets a block from `alloc`; or, for a size of 0, makes a dangling pointer that is aligned.
#[inline(always)]
fn allocate_with(
    layout: Layout,
    alloc: impl FnOnce() -> Result<NonNull<u8>, Error>,
) -> Result<NonNull<[u8]>, AllocError> {
    let start = if layout.size() == 0 {
        NonNull::new(core::ptr::without_provenance_mut(layout.align())).ok_or(AllocError)?
    } else {
        alloc().map_err(|_| AllocError)?
    };
    Ok(NonNull::slice_from_raw_parts(start, layout.size()))
}

// SAFETY: a block stays valid until it is freed or the pool is dropped.
unsafe impl<C: Direct> Allocator for Pool<'_, C> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        allocate_with(layout, || self.alloc(layout))
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: a block that is not empty came from `alloc`, with this layout.
            unsafe { self.free(block, layout) }
        }
    }
}

// SAFETY: a block stays valid until it is freed, its frame is popped or the pool is dropped. The
// last two cannot happen while the point is borrowed.
unsafe impl<C: Buffered + Manual> Allocator for &AllocationPoint<'_, C> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        allocate_with(layout, || self.alloc(layout))
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: a block that is not empty came from `alloc`, with this layout.
            unsafe { self.free(block, layout) }
        }
    }
}
