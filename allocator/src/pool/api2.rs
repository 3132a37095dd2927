//! `allocator-api2`, so that a `Vec`, a `Box` or a hashbrown map can live in a pool.

use core::alloc::Layout;
use core::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};

use super::{AllocationPoint, Buffered, Direct, Manual, Pool};
use crate::Error;

#[inline(always)]
fn exactly(block: Result<NonNull<u8>, Error>, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    block.map(|block| NonNull::slice_from_raw_parts(block, layout.size())).map_err(|_| AllocError)
}

// SAFETY: a block stays valid until it is freed or the pool is dropped.
unsafe impl<C: Direct> Allocator for Pool<'_, C> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        exactly(self.alloc(layout), layout)
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { self.free(block, layout) }
    }
}

// SAFETY: as above; and no frame can be popped while the point is borrowed.
unsafe impl<C: Buffered + Manual> Allocator for &AllocationPoint<'_, C> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        exactly(self.alloc(layout), layout)
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { self.free(block, layout) }
    }
}
