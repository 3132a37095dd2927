//! weir's own functions on the process's heap, which `include/weir.h` declares and describes.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicPtr, Ordering};

use weir_alloc::{Weir, raw};

#[unsafe(no_mangle)]
extern "C" fn weir_set_reservoir_limit(size: usize) -> c_int {
    match Weir.arena().set_reservoir_limit(size) {
        Ok(()) => 0,
        Err(_) => libc::ENOMEM,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn weir_with_permit(
    work: unsafe extern "C-unwind" fn(*mut c_void),
    argument: *mut c_void,
) {
    // SAFETY: the caller gives a function that takes this argument.
    weir_alloc::with_permit(|| unsafe { work(argument) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_write_profile(path: *const c_char) -> c_int {
    if path.is_null() {
        return libc::EINVAL;
    }
    // SAFETY: the caller gives a C string.
    let path = OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes());
    match Weir.write_profile(path) {
        Ok(()) => 0,
        Err(error) => error.raw_os_error().unwrap_or(libc::EIO),
    }
}

/// The program's low-memory handler: null, or a C function that takes a size.
static HANDLER: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

/// The Rust function that the allocator calls in the place of the C one.
fn call_handler(size: usize) {
    let handler = HANDLER.load(Ordering::Acquire);
    // SAFETY: the header declares the pointer as this type, or null.
    let handler =
        unsafe { std::mem::transmute::<*mut c_void, Option<extern "C" fn(usize)>>(handler) };
    if let Some(handler) = handler {
        handler(size);
    }
}

#[unsafe(no_mangle)]
extern "C" fn weir_set_low_memory_handler(handler: *mut c_void) {
    HANDLER.store(handler, Ordering::Release);
    Weir.set_low_memory_handler(if handler.is_null() { None } else { Some(call_handler) });
}

/// Fills in a C structure of statistics.
///
/// A program that was compiled with an older header passes a smaller size, and gets only the fields
/// that it knows. One with a newer header gets zeros in the fields that this library lacks.
///
/// # Safety
/// `out` has `size` writable bytes.
pub(crate) unsafe fn write_stats(fields: &[u64], out: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        out.write_bytes(0, size);
        out.copy_from_nonoverlapping(fields.as_ptr().cast(), size.min(size_of_val(fields)));
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_get_stats(stats: *mut u8, size: usize) {
    // This starts the heap, if nothing has yet, so that the figures include its reservoir.
    Weir.config();
    let raw::Figures { pools, arena, .. } = raw::figures();
    let parts = Weir.breakdown();
    // The fields of `struct weir_stats`, in order. New ones go at the end.
    let fields = [
        arena.mapped as u64,
        arena.committed as u64,
        arena.spare as u64,
        arena.metadata as u64,
        pools.total_size as u64,
        pools.free_size as u64,
        arena.reservoir_size as u64,
        arena.reservoir_limit as u64,
        arena.reservoir_withdrawals,
        pools.counts.fills,
        pools.counts.fill_mutator,
        pools.counts.empty_mutator,
        pools.failed_over + arena.failed_over,
        parts.live as u64,
        parts.rounding as u64,
        parts.thread_caches as u64,
        parts.free_in_spans as u64,
        parts.purged_in_spans as u64,
        parts.spare as u64,
        parts.metadata as u64,
        parts.lazily_freed as u64,
    ];
    // SAFETY: the caller gives `size` bytes.
    unsafe { write_stats(&fields, stats, size) };
}
