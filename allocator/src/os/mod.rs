//! Every call that the allocator makes to the kernel and the C library.
//!
//! None of them allocates unless it says so, and none changes `errno`, which belongs to the program.
//! `docs/compatibility.md` lists the system calls, for those who write seccomp filters. Add a call
//! only if it is in systemd's `@system-service` set, and add it to that list.

mod cgroup;
pub(crate) mod faults;
mod files;
mod hooks;
mod mappings;
mod memory;
mod messages;
mod output;
mod process;
mod protection;
mod remap;
mod signal_mask;
mod spawn;
mod stack;
mod status;
mod threads;

use core::ffi::c_int;

pub(crate) use cgroup::*;
pub(crate) use hooks::*;
pub(crate) use mappings::*;
pub(crate) use memory::*;
pub use messages::warn;
pub(crate) use messages::{StandardError, die};
pub(crate) use output::*;
pub(crate) use process::*;
pub(crate) use protection::*;
pub(crate) use remap::*;
pub(crate) use signal_mask::unblock_all_signals;
pub use spawn::without_cancellation;
pub(crate) use spawn::*;
pub(crate) use stack::on_new_stack;
pub(crate) use status::*;
pub(crate) use threads::*;

/// Runs `work`, and then gives `errno` its earlier value again.
pub(crate) fn preserving_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this thread's own, and is always valid.
    unsafe {
        let location = libc::__errno_location();
        let saved = location.read();
        let result = work();
        location.write(saved);
        result
    }
}

/// The error of this thread's latest failed call. Read it within [`preserving_errno`].
fn errno() -> c_int {
    // SAFETY: the location is this thread's own, and is always valid.
    unsafe { libc::__errno_location().read() }
}
