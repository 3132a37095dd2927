//! Starting and joining a thread of the allocator's own.
//!
//! It is a thread of the C library's, and no bare `clone`, so that `setuid` and its kin reach it.

use core::ffi::{CStr, c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr::{null, null_mut};

use super::preserving_errno;
use super::signal_mask::{SignalSet, swap_signal_mask};

pub(crate) type ThreadMain = extern "C" fn(*mut c_void) -> *mut c_void;

/// Starts a thread that has all signals blocked, and gives its handle. It allocates.
///
/// The stack has the default size. glibc takes the thread-local data from it, and if the thread is the
/// last one, the program's exit handlers run on it.
pub(crate) fn spawn(main: ThreadMain) -> Option<usize> {
    // SAFETY: the sets are plain bits, and the calls write only to them and to the handle, which is
    // initialized after a success. A `sigset_t` starts with an aligned `SignalSet`.
    preserving_errno(|| unsafe {
        let mut all_signals: libc::sigset_t = core::mem::zeroed();
        let mut own_mask: libc::sigset_t = core::mem::zeroed();
        libc::sigfillset(&mut all_signals);
        // A new thread inherits its creator's mask.
        libc::pthread_sigmask(libc::SIG_BLOCK, &all_signals, &mut own_mask);
        let mut handle = MaybeUninit::uninit();
        let error = libc::pthread_create(handle.as_mut_ptr(), null(), main, null_mut());
        swap_signal_mask((&raw const own_mask).cast::<SignalSet>().read());
        (error == 0).then(|| handle.assume_init() as usize)
    })
}

/// Waits until a thread has ended. It returns at once if that is the calling thread. It may free.
///
/// # Safety
/// The handle came from [`spawn`] in this process, and has not been joined.
pub(crate) unsafe fn join(handle: usize) {
    // SAFETY: the caller's promise.
    preserving_errno(|| unsafe {
        if libc::pthread_self() as usize == handle {
            return;
        }
        without_cancellation(|| libc::pthread_join(handle as libc::pthread_t, null_mut()));
    });
}

/// Runs `work`, and puts off a cancellation of the calling thread until afterwards. A thread must
/// not be cancelled inside the allocator.
pub fn without_cancellation<T>(work: impl FnOnce() -> T) -> T {
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: c_int, old_state: &mut c_int) -> c_int;
    }
    const PTHREAD_CANCEL_DISABLE: c_int = 1;

    let mut state = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut state);
    let result = work();
    pthread_setcancelstate(state, &mut state);
    result
}

/// Names the calling thread, for `top` and debuggers.
pub(crate) fn name_thread(name: &CStr) {
    // SAFETY: the name ends in a zero.
    preserving_errno(|| unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) });
}
