//! The program's global allocator, and `Weir` as a subject of the shadow heap.

use std::alloc::{GlobalAlloc, Layout, System};

use weir_alloc::Weir;

use crate::common::Subject;

/// `Weir`, unless `ON_SYSTEM` is set.
struct Either;

#[global_allocator]
static GLOBAL: Either = Either;

fn chosen() -> &'static dyn GlobalAlloc {
    static IS_SYSTEM: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    // SAFETY: the name ends in a zero, and nothing changes the environment.
    let is_system =
        IS_SYSTEM.get_or_init(|| unsafe { !libc::getenv(c"ON_SYSTEM".as_ptr()).is_null() });
    if *is_system { &System } else { &Weir }
}

// SAFETY: every call goes to the same allocator.
unsafe impl GlobalAlloc for Either {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { chosen().dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { chosen().realloc(block, layout, size) }
    }
}

impl Subject for Weir {
    fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: no size is 0.
        unsafe { GlobalAlloc::alloc(self, layout) }
    }

    unsafe fn free(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.dealloc(block, layout) }
    }

    fn alloc_zeroed(&self, layout: Layout) -> Option<*mut u8> {
        // SAFETY: no size is 0.
        Some(unsafe { GlobalAlloc::alloc_zeroed(self, layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> Option<*mut u8> {
        // SAFETY: the caller's promise.
        Some(unsafe { GlobalAlloc::realloc(self, block, layout, size) })
    }
}
