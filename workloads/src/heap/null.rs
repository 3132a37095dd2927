//! The null allocator, which does nothing.
//!
//! Replaying a trace takes time of its own, for dispatching calls and waking threads. The harness
//! measures that overhead by replaying the trace on this heap.

use std::alloc::Layout;

use super::{Heap, ThreadHeap};

/// A heap that returns dangling pointers, with no memory behind them.
///
/// Only a trace can run on it, because patterns read and write their blocks.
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
