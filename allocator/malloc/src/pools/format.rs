//! The format of a collected pool's objects, which a C program gives as two functions.
//!
//! Rust's [`Format`] is a type, and all of C's pools have the one type [`CFormat`]. It calls the
//! functions of whichever pool is marking, of which there is one at a time in the process.

use std::ffi::c_void;
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use weir_alloc::collect::Format;

type FixFunction = unsafe extern "C" fn(state: *mut c_void, field: *mut *mut u8);
pub(super) type SizeFunction = unsafe extern "C" fn(object: *mut u8) -> usize;
pub(super) type ScanFunction =
    unsafe extern "C" fn(object: *mut u8, fix: FixFunction, state: *mut c_void);

/// One pool's format. Its address is that pool's *format context*: the word that the pool passes to
/// `begin_marking`.
#[derive(Clone, Copy)]
pub(super) struct Functions {
    pub size: SizeFunction,
    pub scan: ScanFunction,
}

/// The format of the pool that is marking. Only the thread that marks uses it.
static MARKING: AtomicPtr<Functions> = AtomicPtr::new(null_mut());

pub(super) struct CFormat;

// SAFETY: the header asks the same of the program's functions. A pool with a format context calls
// its format only while it marks, and `MARKING` then points to its functions.
unsafe impl Format for CFormat {
    fn begin_marking(context: usize) {
        MARKING.store(with_exposed_provenance_mut(context), Relaxed);
    }

    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: see above.
        unsafe { (MARKING.load(Relaxed).read().size)(object) }
    }

    unsafe fn scan(object: *mut u8, fix: impl FnMut(*mut *mut u8)) {
        // SAFETY: see above.
        unsafe { scan_with(MARKING.load(Relaxed).read().scan, object, fix) }
    }

    unsafe fn pad(_: *mut u8, _: usize) {
        unreachable!("a pool does not pad while it marks");
    }
}

/// Passes a closure to C, as a function and its state.
///
/// # Safety
/// `object` is the start of an object that `scan` understands.
unsafe fn scan_with<F: FnMut(*mut *mut u8)>(scan: ScanFunction, object: *mut u8, mut fix: F) {
    unsafe extern "C" fn call<F: FnMut(*mut *mut u8)>(state: *mut c_void, field: *mut *mut u8) {
        // SAFETY: the program passes back the state that it was given, which is the closure.
        let fix = unsafe { &mut *state.cast::<F>() };
        fix(field);
    }
    // SAFETY: the caller's promise.
    unsafe { scan(object, call::<F>, (&raw mut fix).cast()) }
}
