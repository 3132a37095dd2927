//! Starting and joining a thread of the allocator's own.
//!
//! It is a thread of the C library's, and no bare `clone`, so that `setuid` and its kin reach it.

use core::ffi::{CStr, c_int, c_void};
use core::mem::MaybeUninit;

use super::preserving_errno;

/// The thread needs little itself. But if it is the last, the program's exit handlers run on it.
const STACK_SIZE: usize = 256 << 10;

pub(crate) type ThreadMain = extern "C" fn(*mut c_void) -> *mut c_void;

/// Starts a thread that has all signals blocked, and gives its handle. It allocates.
pub(crate) fn spawn(main: ThreadMain) -> Option<usize> {
    // SAFETY: the sets are plain bits, and the calls write to them alone.
    preserving_errno(|| unsafe {
        let mut all_signals: libc::sigset_t = core::mem::zeroed();
        let mut own_mask: libc::sigset_t = core::mem::zeroed();
        libc::sigfillset(&mut all_signals);
        // A new thread inherits its creator's mask.
        libc::pthread_sigmask(libc::SIG_SETMASK, &all_signals, &mut own_mask);
        let handle = match create(main, Some(STACK_SIZE)) {
            // glibc takes the thread-local data from the stack, and there may be more than fits.
            Err(libc::EINVAL) => create(main, None),
            other => other,
        };
        libc::pthread_sigmask(libc::SIG_SETMASK, &own_mask, core::ptr::null_mut());
        handle.ok()
    })
}

/// Calls `pthread_create`. An error is its error number.
fn create(main: ThreadMain, stack_size: Option<usize>) -> Result<usize, c_int> {
    let mut attributes = MaybeUninit::uninit();
    let mut handle = MaybeUninit::uninit();
    // SAFETY: the attributes are initialized before their use, and the handle is after a success.
    unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        if let Some(size) = stack_size {
            libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), size);
        }
        let argument = core::ptr::null_mut();
        let error = libc::pthread_create(handle.as_mut_ptr(), attributes.as_ptr(), main, argument);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        if error == 0 { Ok(handle.assume_init() as usize) } else { Err(error) }
    }
}

/// Waits until a thread has ended. It returns at once if that is the calling thread. It may free.
///
/// # Safety
/// The handle came from [`spawn`] in this process, and has not been joined.
pub(crate) unsafe fn join(handle: usize) {
    unsafe extern "C" {
        fn pthread_setcancelstate(state: c_int, old_state: *mut c_int) -> c_int;
    }
    const PTHREAD_CANCEL_DISABLE: c_int = 1;

    // SAFETY: the caller's promise. The other calls write only to the local.
    preserving_errno(|| unsafe {
        if libc::pthread_self() as usize == handle {
            return;
        }
        // A thread must not be cancelled inside the allocator.
        let mut cancel_state = 0;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut cancel_state);
        libc::pthread_join(handle as libc::pthread_t, core::ptr::null_mut());
        pthread_setcancelstate(cancel_state, &mut cancel_state);
    });
}

/// Names the calling thread, for `top` and debuggers.
pub(crate) fn name_thread(name: &CStr) {
    // SAFETY: the name ends in a zero.
    preserving_errno(|| unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) });
}
