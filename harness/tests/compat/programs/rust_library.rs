//! Rust's global allocator, behind functions that C can call.
//!
//! With the feature `weir` that allocator is `Weir`, and without it the system's. The tests load
//! this as a shared library, and link it into an executable.

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::hint::black_box;

#[cfg(feature = "weir")]
#[global_allocator]
static ALLOCATOR: weir_alloc::Weir = weir_alloc::Weir;

/// Each block starts with its size, which Rust needs to free it.
const HEADER: usize = 16;

/// Far more than glibc sets aside for late libraries that need static thread-local storage.
const SCRATCH_SIZE: usize = 64 << 10;

thread_local! {
    static SCRATCH: RefCell<[u8; SCRATCH_SIZE]> = const { RefCell::new([0; SCRATCH_SIZE]) };
}

fn layout_with_header(size: usize) -> Layout {
    Layout::from_size_align(HEADER + size, HEADER).unwrap()
}

/// Writes the header, and returns the block after it.
///
/// # Safety
/// `memory` is null, or was allocated with `layout_with_header(size)`.
unsafe fn write_header(memory: *mut u8, size: usize) -> *mut u8 {
    if memory.is_null() {
        return memory;
    }
    // SAFETY: the memory starts with room for the header.
    unsafe {
        memory.cast::<usize>().write(size);
        memory.add(HEADER)
    }
}

/// Returns the memory that a block is in, and its layout.
///
/// # Safety
/// The block is live, and came from this library.
unsafe fn read_header(block: *mut u8) -> (*mut u8, Layout) {
    // SAFETY: `write_header` put the size there.
    unsafe {
        let memory = block.sub(HEADER);
        (memory, layout_with_header(memory.cast::<usize>().read()))
    }
}

#[unsafe(no_mangle)]
extern "C" fn rust_malloc(size: usize) -> *mut u8 {
    // SAFETY: the layout is not empty, and is the one that `write_header` expects.
    unsafe { write_header(alloc::alloc(layout_with_header(size)), size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rust_realloc(block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: the caller gives a live block of this library.
    unsafe {
        let (memory, layout) = read_header(block);
        write_header(alloc::realloc(memory, layout, HEADER + size), size)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rust_free(block: *mut u8) {
    if block.is_null() {
        return;
    }
    // SAFETY: the caller gives up a live block of this library.
    unsafe {
        let (memory, layout) = read_header(block);
        alloc::dealloc(memory, layout);
    }
}

#[unsafe(no_mangle)]
extern "C" fn rust_trim() {
    #[cfg(feature = "weir")]
    ALLOCATOR.trim();
}

#[unsafe(no_mangle)]
extern "C" fn rust_read_statistics() {
    #[cfg(feature = "weir")]
    black_box(ALLOCATOR.stats());
}

/// Uses the thread-local storage, and about 4 MiB of small and large blocks.
#[unsafe(no_mangle)]
extern "C" fn rust_work() {
    SCRATCH.with_borrow_mut(|scratch| black_box(scratch).fill(1));
    let rows: Vec<Vec<u8>> = (0..4000).map(|index| vec![index as u8; 1 + index % 1000]).collect();
    let joined = black_box(&rows).concat();
    black_box(joined);
    for (index, row) in rows.iter().enumerate() {
        assert_eq!(row.last(), Some(&(index as u8)));
    }
}
