//! Where the calling thread's stack is, so that it can be scanned as a root. Stacks grow down.

use crate::{Error, Range, os};

/// An address below all that the caller and its callers have on the stack.
#[inline(never)]
pub(super) fn stack_pointer() -> usize {
    let local = 0usize;
    core::hint::black_box(&raw const local).expose_provenance()
}

/// All the addresses that the calling thread's stack can take. The lower ones may not be mapped yet.
pub(crate) fn stack_bounds() -> Result<Range, Error> {
    let mut stack = reported_bounds()?;
    // The main thread's stack grows on demand. glibc reports how far it may grow, but musl reports
    // only the part that is mapped so far.
    let is_main_thread = os::thread_id().cast_unsigned() == std::process::id();
    if cfg!(target_env = "musl") && is_main_thread {
        stack.base = stack.base.min(stack.limit.saturating_sub(main_stack_size_limit()?));
    }
    Ok(stack)
}

/// The calling thread's stack, as the C library reports it.
fn reported_bounds() -> Result<Range, Error> {
    let mut lowest = core::ptr::null_mut();
    let mut size = 0;
    // SAFETY: each call writes only to what it is given, and all zeros is valid for the attributes.
    unsafe {
        let mut attributes = core::mem::zeroed();
        if libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) != 0 {
            return Err(Error::System);
        }
        libc::pthread_attr_getstack(&attributes, &mut lowest, &mut size);
        libc::pthread_attr_destroy(&mut attributes);
    }
    Ok(Range::at(lowest.expose_provenance(), size))
}

/// What `ulimit -s` sets, in bytes. It is `usize::MAX` if there is no limit.
fn main_stack_size_limit() -> Result<usize, Error> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes only to `limit`.
    if unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) } != 0 {
        return Err(Error::System);
    }
    Ok(limit.rlim_cur as usize)
}
