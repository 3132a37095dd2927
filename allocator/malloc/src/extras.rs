//! What `include/weir.h` declares.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering};

use weir_alloc::Weir;

#[unsafe(no_mangle)]
extern "C" fn weir_set_reservoir_limit(size: usize) -> c_int {
    Weir.arena().set_reservoir_limit(size).map_or(libc::ENOMEM, |()| 0)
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
extern "C" fn weir_set_low_memory_handler(handler: *mut c_void) {
    static HANDLER: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
    HANDLER.store(handler, Ordering::Release);
    Weir.set_low_memory_handler((!handler.is_null()).then_some(|size| {
        // SAFETY: the header declares the pointer as this type, or null.
        let handler = unsafe {
            std::mem::transmute::<*mut c_void, Option<extern "C" fn(usize)>>(
                HANDLER.load(Ordering::Acquire),
            )
        };
        handler.inspect(|handler| handler(size));
    }));
}

/// The fields of `struct weir_stats`, in order. New ones go at the end.
#[unsafe(no_mangle)]
unsafe extern "C" fn weir_get_stats(stats: *mut u8, size: usize) {
    let (pools, arena) = (Weir.stats(), Weir.arena().stats());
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
    ];
    // SAFETY: the caller gives `size` bytes.
    unsafe {
        stats.write_bytes(0, size);
        stats.copy_from_nonoverlapping(fields.as_ptr().cast(), size.min(size_of_val(&fields)));
    }
}
