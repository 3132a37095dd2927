//! An adapter that lets workloads run on any [`GlobalAlloc`], such as the system's allocator.
//!
//! Each call is forwarded as it is and always inlined, so the adapter adds nothing to the time.

use std::alloc::{GlobalAlloc, Layout};

use super::{Heap, ThreadHeap};

/// A [`GlobalAlloc`] as a [`Heap`], called as a Rust program would call it.
#[derive(Debug, Default)]
pub struct Global<A>(pub A);

/// The per-thread handle of a [`Global`], and of any other heap that wraps a `GlobalAlloc`.
#[derive(Debug)]
pub struct GlobalThread<A: 'static>(pub &'static A);

// SAFETY: `GlobalAlloc` lets any thread free any block, and the handles hold no state.
unsafe impl<A: GlobalAlloc + Sync + 'static> Heap for Global<A> {
    type Thread = GlobalThread<A>;

    fn thread(&'static self) -> GlobalThread<A> {
        GlobalThread(&self.0)
    }
}

// SAFETY: `GlobalAlloc` makes the same promise of its blocks.
unsafe impl<A: GlobalAlloc> ThreadHeap for GlobalThread<A> {
    #[inline(always)]
    unsafe fn alloc(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.alloc(layout) }
    }

    #[inline(always)]
    unsafe fn free(&mut self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.dealloc(block, layout) }
    }

    #[inline(always)]
    unsafe fn alloc_zeroed(&mut self, layout: Layout) -> *mut u8 {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline(always)]
    unsafe fn realloc(&mut self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the two contracts are the same.
        unsafe { self.0.realloc(block, layout, new_size) }
    }
}
