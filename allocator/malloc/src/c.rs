//! The malloc family.

use std::alloc::Layout;
use std::ffi::c_int;
use std::ptr::null_mut;

use weir_alloc::{Weir, raw};

const MIN_ALIGN: usize = 16;

#[inline(always)]
pub(crate) fn layout(size: usize, align: usize) -> Option<Layout> {
    Layout::from_size_align(size, align.max(MIN_ALIGN)).ok()
}

#[cold]
fn fail(code: c_int) -> *mut u8 {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = code };
    null_mut()
}

#[inline(always)]
fn or_no_memory(block: Option<*mut u8>) -> *mut u8 {
    block.filter(|block| !block.is_null()).unwrap_or_else(|| fail(libc::ENOMEM))
}

/// Out of line and `extern "C"`, so that `malloc` jumps here and needs no stack frame.
#[cold]
#[inline(never)]
extern "C" fn malloc_slowly(size: usize) -> *mut u8 {
    or_no_memory(layout(size, 1).map(raw::alloc))
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut u8 {
    raw::malloc(size, || malloc_slowly(size))
}

#[inline(always)]
pub(crate) unsafe fn release(block: *mut u8) {
    if !block.is_null() {
        // SAFETY: the caller gives up a live block.
        unsafe { raw::free(block) }
    }
}

/// Defines functions that free their first argument. A size is ignored: the look-up costs as
/// little as working out the class, and programs that pass a wrong size run on glibc.
macro_rules! frees {
    ($($name:ident($($ignored:ty),*);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(block: *mut u8 $(, _: $ignored)*) {
            // SAFETY: the caller gives up a live block, or null.
            unsafe { $crate::c::release(block) }
        }
    )*};
}
pub(crate) use frees;

frees! {
    free();
    free_sized(usize);
    free_aligned_sized(usize, usize);
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut u8 {
    or_no_memory(count.checked_mul(size).and_then(|size| layout(size, 1)).map(raw::alloc_zeroed))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: the caller gives a live block, or null.
    unsafe {
        if block.is_null() {
            return raw::malloc(size, || malloc_slowly(size));
        }
        if size == 0 {
            raw::free(block);
            return null_mut();
        }
        match layout(size, 1).map(|layout| raw::realloc(block, layout)) {
            Some(moved) if !moved.is_null() => moved,
            // Programs count on a shrink never to fail.
            _ if size <= raw::usable_size(block) => block,
            _ => fail(libc::ENOMEM),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: *mut u8, count: usize, size: usize) -> *mut u8 {
    // SAFETY: the two contracts are the same.
    unsafe { realloc(block, count.saturating_mul(size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut *mut u8, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let Some(block) = layout(size, align).map(raw::alloc).filter(|block| !block.is_null()) else {
        return libc::ENOMEM;
    };
    // SAFETY: the caller gives a place for the result.
    unsafe { result.write(block) };
    0
}

/// Like glibc, it rounds an alignment up to a power of two.
#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut u8 {
    match align.checked_next_power_of_two() {
        Some(align) => or_no_memory(layout(size, align).map(raw::alloc)),
        None => fail(libc::EINVAL),
    }
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut u8 {
    memalign(align, size)
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> *mut u8 {
    // SAFETY: reads a value that the loader stored.
    memalign(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, size)
}

/// A block's size is always a multiple of its alignment.
#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> *mut u8 {
    valloc(size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: *mut u8) -> usize {
    // SAFETY: the caller gives a live block, or null.
    if block.is_null() { 0 } else { unsafe { raw::usable_size(block) } }
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    Weir.trim().into()
}
