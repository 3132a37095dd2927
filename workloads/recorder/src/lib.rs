//! The library that `weir record` preloads into a program, to record its allocations.
//!
//! It defines the functions of the malloc family. Each passes its call on to the next library,
//! usually glibc, and appends a record to the raw log, which the harness later converts to a trace.
//!
//! Each function has the contract of glibc's function of the same name. A free is recorded before
//! the call and an allocation after it, so the log never shows an address in use twice.

// The modules are layers: each uses only those above it in this list.

mod layout;

mod system;

mod raw_log;

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use layout::RecordKind;
use raw_log::record;

type Block = *mut c_void;

/// The alignment that is recorded for a call that asks for none.
const NO_ALIGN: usize = 0;

/// Finds the function that the program would have called without this library, and caches it.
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

/// Calls the next library's function of this name. The signature that follows the name gives the
/// function's type, and its parameters name the caller's variables that are passed.
macro_rules! call_next {
    ($name:literal, ($($argument:ident: $type:ty),*) -> $result:ty) => {{
        static CACHE: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
        type Signature = unsafe extern "C" fn($($type),*) -> $result;
        let mut function = CACHE.load(Relaxed);
        if function.is_null() {
            function = look_up(&CACHE, $name);
        }
        // SAFETY: that function has this signature, and the caller's arguments are fit for it.
        unsafe { std::mem::transmute::<*mut c_void, Signature>(function)($($argument),*) }
    }};
}

/// Records an allocation, unless it has failed.
#[inline(always)]
fn record_allocation(kind: RecordKind, block: Block, size: usize, align: usize) {
    if !block.is_null() {
        record(kind, block.addr(), size, align);
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> Block {
    let block = call_next!(c"malloc", (size: usize) -> Block);
    record_allocation(RecordKind::Malloc, block, size, NO_ALIGN);
    block
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> Block {
    let block = call_next!(c"calloc", (count: usize, size: usize) -> Block);
    // If the product overflows, the call has failed and nothing is recorded.
    record_allocation(RecordKind::Calloc, block, count.wrapping_mul(size), NO_ALIGN);
    block
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: Block) {
    if !block.is_null() {
        record(RecordKind::Free, block.addr(), 0, NO_ALIGN);
        call_next!(c"free", (block: Block) -> ());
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

/// It both frees and allocates, and so has one record before the call and one after.
#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(old: Block, size: usize) -> Block {
    if old.is_null() {
        return malloc(size);
    }
    record(RecordKind::ReallocStart, old.addr(), 0, NO_ALIGN);
    let new = call_next!(c"realloc", (old: Block, size: usize) -> Block);
    record(RecordKind::ReallocEnd, new.addr(), size, NO_ALIGN);
    new
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(old: Block, count: usize, size: usize) -> Block {
    // SAFETY: the two contracts are the same. A product that overflows becomes a size that
    // `realloc` refuses.
    unsafe { realloc(old, count.saturating_mul(size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut Block, align: usize, size: usize) -> c_int {
    let error =
        call_next!(c"posix_memalign", (result: *mut Block, align: usize, size: usize) -> c_int);
    if error == 0 {
        // SAFETY: the call has just written the result.
        let block = unsafe { *result };
        record_allocation(RecordKind::Malloc, block, size, align);
    }
    error
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> Block {
    let block = call_next!(c"memalign", (align: usize, size: usize) -> Block);
    record_allocation(RecordKind::Malloc, block, size, align);
    block
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> Block {
    let block = call_next!(c"aligned_alloc", (align: usize, size: usize) -> Block);
    record_allocation(RecordKind::Malloc, block, size, align);
    block
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> Block {
    memalign(system::page_size(), size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> Block {
    let whole_pages = size.checked_next_multiple_of(system::page_size());
    // A size that overflows becomes one that `valloc` refuses.
    valloc(whole_pages.unwrap_or(usize::MAX))
}
