//! The malloc family: C's functions that allocate and free, under all of glibc's names for them.

use std::alloc::Layout;
use std::ffi::c_int;
use std::ptr::null_mut;

use weir_alloc::raw;

/// The alignment of every block, which suits any of C's types.
pub(crate) const MIN_ALIGN: usize = 16;

/// Exports a function under each of several names.
///
/// The functions of this library call each other by their private names. A call by an exported name
/// would reach a program's own function of that name, which may be calling this library.
macro_rules! export {
    ($($($name:ident),+ = $function:ident $parameters:tt $(-> $result:ty)?;)*) => {
        $(export!(@names $($name)+ = $function $parameters [$($result)?]);)*
    };
    (@names $($name:ident)+ = $function:ident $parameters:tt $result:tt) => {
        $(export!(@one $name = $function $parameters $result);)+
    };
    (@one $name:ident = $function:ident ($($parameter:ident: $kind:ty),*) [$($result:ty)?]) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($parameter: $kind),*) $(-> $result)? {
            let function: unsafe fn($($kind),*) $(-> $result)? = $function;
            // SAFETY: the caller keeps the contract of the C function, which is that of this one.
            unsafe { function($($parameter),*) }
        }
    };
}

export! {
    malloc, __libc_malloc = allocate(size: usize) -> *mut u8;
    free, cfree, __libc_free = release(block: *mut u8);
    free_sized = release_sized(block: *mut u8, size: usize);
    free_aligned_sized = release_aligned_sized(block: *mut u8, align: usize, size: usize);
    calloc, __libc_calloc = allocate_zeroed(count: usize, size: usize) -> *mut u8;
    realloc, __libc_realloc = resize(block: *mut u8, size: usize) -> *mut u8;
    reallocarray, __libc_reallocarray =
        resize_array(block: *mut u8, count: usize, size: usize) -> *mut u8;
    memalign, aligned_alloc, __libc_memalign =
        allocate_aligned(align: usize, size: usize) -> *mut u8;
    posix_memalign = allocate_into(result: *mut *mut u8, align: usize, size: usize) -> c_int;
    valloc, __libc_valloc = allocate_page_aligned(size: usize) -> *mut u8;
    pvalloc, __libc_pvalloc = allocate_whole_pages(size: usize) -> *mut u8;
    malloc_usable_size = usable_size(block: *mut u8) -> usize;
}

pub(crate) fn set_errno(code: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = code };
}

#[cold]
fn fail(code: c_int) -> *mut u8 {
    set_errno(code);
    null_mut()
}

/// The layout of a request, unless it is larger than any object may be.
#[inline(always)]
fn layout(size: usize, align: usize) -> Option<Layout> {
    Layout::from_size_align(size, align.max(MIN_ALIGN)).ok()
}

/// Gets a block from `source`, and sets `errno` if there is none.
#[inline(always)]
pub(crate) fn allocate_from(source: fn(Layout) -> *mut u8, size: usize, align: usize) -> *mut u8 {
    let block = layout(size, align).map_or(null_mut(), source);
    if block.is_null() { fail(libc::ENOMEM) } else { block }
}

#[inline(always)]
fn allocate(size: usize) -> *mut u8 {
    /// Out of line and `extern "C"`, so that `malloc` jumps here and needs no stack frame.
    #[cold]
    #[inline(never)]
    extern "C" fn allocate_slowly(size: usize) -> *mut u8 {
        allocate_from(raw::malloc, size, MIN_ALIGN)
    }
    raw::malloc_from_cache(size).unwrap_or_else(|| allocate_slowly(size))
}

/// # Safety
/// The block is null, or live and not used again.
#[inline(always)]
pub(crate) unsafe fn release(block: *mut u8) {
    // SAFETY: the caller's promise.
    unsafe { raw::free(block) }
}

/// The size is ignored. Looking the block up costs as little as working out its class from the
/// size. And a program that passes a wrong size works on glibc, so it must work here.
///
/// # Safety
/// As for [`release`].
#[inline(always)]
unsafe fn release_sized(block: *mut u8, _size: usize) {
    // SAFETY: the caller's promise.
    unsafe { release(block) }
}

/// # Safety
/// As for [`release`].
#[inline(always)]
unsafe fn release_aligned_sized(block: *mut u8, _align: usize, _size: usize) {
    // SAFETY: the caller's promise.
    unsafe { release(block) }
}

#[inline(always)]
fn allocate_zeroed(count: usize, size: usize) -> *mut u8 {
    // A product that overflows becomes a size that is refused.
    allocate_from(raw::calloc, count.saturating_mul(size), MIN_ALIGN)
}

/// # Safety
/// The block is null or live, and the result takes its place unless the request is refused.
#[inline(always)]
unsafe fn resize(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        return allocate(size);
    }
    // SAFETY: the caller's promise.
    unsafe {
        if size == 0 {
            raw::free(block);
            return null_mut();
        }
        // glibc's manual promises that a block stays in place if its size does not change.
        let usable_size = raw::size_before_realloc(block);
        if size == usable_size {
            return block;
        }
        let resized = layout(size, MIN_ALIGN).map_or(null_mut(), |new| raw::realloc(block, new));
        if !resized.is_null() {
            return resized;
        }
        // Programs count on a shrink never to fail.
        if size < usable_size { block } else { fail(libc::ENOMEM) }
    }
}

/// # Safety
/// As for [`resize`].
unsafe fn resize_array(block: *mut u8, count: usize, size: usize) -> *mut u8 {
    // SAFETY: the caller's promise. A product that overflows becomes a size that is refused.
    unsafe { resize(block, count.saturating_mul(size)) }
}

/// Like glibc, it rounds an alignment up to a power of two.
fn allocate_aligned(align: usize, size: usize) -> *mut u8 {
    match align.checked_next_power_of_two() {
        Some(align) => allocate_from(raw::alloc, size, align),
        None => fail(libc::EINVAL),
    }
}

/// Like glibc, it also sets `errno` when it has no memory.
///
/// # Safety
/// `result` is writable.
unsafe fn allocate_into(result: *mut *mut u8, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = allocate_from(raw::alloc, size, align);
    if block.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the caller's promise.
    unsafe { result.write(block) };
    0
}

fn page_size() -> usize {
    // SAFETY: reads a value that the loader stored.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn allocate_page_aligned(size: usize) -> *mut u8 {
    allocate_aligned(page_size(), size)
}

fn allocate_whole_pages(size: usize) -> *mut u8 {
    match size.checked_next_multiple_of(page_size()) {
        Some(size) => allocate_page_aligned(size),
        None => fail(libc::ENOMEM),
    }
}

/// # Safety
/// The block is null or live.
unsafe fn usable_size(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    if block.is_null() { 0 } else { unsafe { raw::usable_size(block) } }
}
