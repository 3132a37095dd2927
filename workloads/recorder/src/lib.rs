//! The library that `weir record` preloads. It passes each call of the malloc family on to the next
//! library, and notes it in a spool file.
//!
//! Each function has the contract of its namesake in glibc. A free is noted before the call and an
//! allocation after it, so an address is never seen to be in use twice.

mod spool;

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use spool::{Kind, note};

type Block = *mut c_void;

/// Finds the function that the program would have called.
#[cold]
fn look_up(cache: &AtomicPtr<c_void>, name: &CStr) -> *mut c_void {
    // SAFETY: the name ends in a zero. glibc's `dlsym` allocates only when it fails.
    let function = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
    if function.is_null() {
        std::process::abort();
    }
    cache.store(function, Relaxed);
    function
}

/// Calls the next library's function of this name.
macro_rules! next {
    ($name:literal, ($($argument:ident: $type:ty),*) -> $result:ty) => {{
        static FUNCTION: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
        type Signature = unsafe extern "C" fn($($type),*) -> $result;
        let known = Some(FUNCTION.load(Relaxed)).filter(|it| !it.is_null());
        let function = known.unwrap_or_else(|| look_up(&FUNCTION, $name));
        // SAFETY: that function has this signature, and the caller's arguments are fit for it.
        unsafe { std::mem::transmute::<*mut c_void, Signature>(function)($($argument),*) }
    }};
}

#[inline(always)]
fn allocated(kind: Kind, block: Block, size: usize, align: usize) -> Block {
    if !block.is_null() {
        note(kind, block.addr(), size, align);
    }
    block
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> Block {
    allocated(Kind::Malloc, next!(c"malloc", (size: usize) -> Block), size, 0)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> Block {
    allocated(
        Kind::Calloc,
        next!(c"calloc", (count: usize, size: usize) -> Block),
        count.wrapping_mul(size),
        0,
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: Block) {
    if !block.is_null() {
        note(Kind::Free, block.addr(), 0, 0);
        next!(c"free", (block: Block) -> ());
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: Block, _size: usize) {
    // SAFETY: the caller gives up a live block, or null.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(block: Block, _align: usize, _size: usize) {
    // SAFETY: the caller gives up a live block, or null.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(old: Block, size: usize) -> Block {
    if old.is_null() {
        return malloc(size);
    }
    note(Kind::Resizing, old.addr(), 0, 0);
    let new = next!(c"realloc", (old: Block, size: usize) -> Block);
    note(Kind::Resized, new.addr(), size, 0);
    new
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(old: Block, count: usize, size: usize) -> Block {
    // SAFETY: the two contracts are the same.
    unsafe { realloc(old, count.saturating_mul(size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut Block, align: usize, size: usize) -> c_int {
    let error = next!(c"posix_memalign", (result: *mut Block, align: usize, size: usize) -> c_int);
    if error == 0 {
        // SAFETY: the call has just written the result.
        allocated(Kind::Malloc, unsafe { *result }, size, align);
    }
    error
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> Block {
    allocated(Kind::Malloc, next!(c"memalign", (align: usize, size: usize) -> Block), size, align)
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> Block {
    allocated(
        Kind::Malloc,
        next!(c"aligned_alloc", (align: usize, size: usize) -> Block),
        size,
        align,
    )
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> Block {
    memalign(spool::page_size(), size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> Block {
    valloc(size.checked_next_multiple_of(spool::page_size()).unwrap_or(usize::MAX))
}
