//! Finds the functions of a preloaded library.

use std::ffi::CStr;

/// Looks a function up in the loaded libraries. The allocators that are compiled into the harness
/// export no functions, so one that is found is not theirs.
///
/// # Safety
/// `F` must be the pointer type of any function of this name.
pub(super) unsafe fn find_function<F>(name: &CStr) -> Option<F> {
    // SAFETY: the name ends in a zero.
    let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
    if address.is_null() {
        return None;
    }
    // SAFETY: the caller guarantees the type.
    Some(unsafe { std::mem::transmute_copy(&address) })
}
