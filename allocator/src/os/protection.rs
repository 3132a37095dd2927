//! Memory that cannot be touched, and the action for the signal that a touch raises.

use core::ffi::c_int;

use super::preserving_errno;
use crate::range::{Range, align_up};

/// Maps pages that cannot be touched.
///
/// # Safety
/// With `MAP_FIXED`, the caller owns the range and needs none of its contents.
unsafe fn map_closed(range: Range, placement: c_int) -> Option<usize> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | placement;
    // SAFETY: the caller's promise.
    let start = preserving_errno(|| unsafe {
        libc::mmap(range.start().cast(), range.size(), libc::PROT_NONE, flags, -1, 0)
    });
    (start != libc::MAP_FAILED).then(|| start.expose_provenance())
}

/// Takes addresses that cannot be touched. `align` is a power of two, in whole pages.
pub(crate) fn reserve(size: usize, align: usize) -> Option<Range> {
    // SAFETY: without `MAP_FIXED`, a new mapping replaces nothing.
    let base = unsafe { map_closed(Range::at(0, size + align), 0) }?;
    let wanted = Range::at(align_up(base, align), size);
    for padding in Range::at(base, size + align).around(wanted) {
        // SAFETY: nobody has seen the padding.
        unsafe { super::unmap(padding) };
    }
    Some(wanted)
}

/// Lets reserved pages be read and written. They hold zeros. Says whether that worked.
///
/// # Safety
/// The caller owns the pages.
pub(crate) unsafe fn open_pages(range: Range) -> bool {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the caller's promise.
    preserving_errno(|| unsafe { libc::mprotect(range.start().cast(), range.size(), access) }) == 0
}

/// Undoes [`open_pages`], and gives the pages back, locked or not. Says whether that worked.
///
/// # Safety
/// The caller owns the pages, and needs none of their contents.
pub(crate) unsafe fn close_pages(range: Range) -> bool {
    // SAFETY: the caller's promise.
    unsafe { map_closed(range, libc::MAP_FIXED) }.is_some()
}

/// The system's own action for `SIGSEGV`, which ends the process.
pub(crate) const fn default_fault_action() -> libc::sigaction {
    // SAFETY: the record is plain numbers, and `SIG_DFL` is 0.
    unsafe { core::mem::zeroed() }
}

/// The process's action for `SIGSEGV`.
pub(crate) fn fault_action() -> libc::sigaction {
    let mut action = default_fault_action();
    // SAFETY: writes to `action` alone.
    preserving_errno(|| unsafe { libc::sigaction(libc::SIGSEGV, core::ptr::null(), &mut action) });
    action
}

/// Sets the action for `SIGSEGV`, and gives the one before.
///
/// # Safety
/// The action's handler takes the arguments that its flags say.
pub(crate) unsafe fn swap_fault_action(action: &libc::sigaction) -> libc::sigaction {
    let mut previous = default_fault_action();
    // SAFETY: the caller's promise.
    preserving_errno(|| unsafe { libc::sigaction(libc::SIGSEGV, action, &mut previous) });
    previous
}
