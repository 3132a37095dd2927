//! An allocator that does nothing.

use std::alloc::Layout;

use super::{Heap, ThreadHeap};

/// Replaying a trace on this shows the cost of the replay itself. Nothing else runs on it.
#[derive(Clone, Copy, Debug)]
pub struct NullHeap;

// SAFETY: `IS_NULL` keeps every workload from touching its blocks.
unsafe impl Heap for NullHeap {
    type Thread = Self;
    const IS_NULL: bool = true;

    fn thread(&'static self) -> Self {
        Self
    }
}

// SAFETY: as above.
unsafe impl ThreadHeap for NullHeap {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        std::ptr::without_provenance_mut(layout.align())
    }

    #[inline(always)]
    unsafe fn alloc_zeroed(&mut self, layout: Layout) -> *mut u8 {
        std::ptr::without_provenance_mut(layout.align())
    }

    #[inline(always)]
    unsafe fn free(&mut self, _: *mut u8, _: Layout) {}

    #[inline(always)]
    unsafe fn realloc(&mut self, block: *mut u8, _: Layout, _: usize) -> *mut u8 {
        block
    }
}
