//! Sleeping, waking and signalling threads.
//!
//! These are raw system calls, because the C library's wrappers are points at which a thread can
//! be cancelled, and a thread must not end inside the allocator.

use core::ffi::c_int;
use core::sync::atomic::AtomicU32;
use core::time::Duration;

use super::{errno, preserving_errno, process_id};

fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec { tv_sec: duration.as_secs() as _, tv_nsec: duration.subsec_nanos().into() }
}

/// Calls `futex`. An error is its `errno`.
fn futex(
    word: &AtomicU32,
    operation: c_int,
    value: u32,
    timeout: Option<&libc::timespec>,
) -> Result<(), c_int> {
    let operation = operation | libc::FUTEX_PRIVATE_FLAG;
    let timeout = timeout.map_or(core::ptr::null(), core::ptr::from_ref);
    preserving_errno(|| {
        // SAFETY: the word and any timeout are valid, and the kernel only reads them.
        let status =
            unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, timeout) };
        if status >= 0 { Ok(()) } else { Err(errno()) }
    })
}

/// Sleeps if `word` holds `expected`. It may wake for no reason.
pub(crate) fn wait(word: &AtomicU32, expected: u32) {
    let _ = futex(word, libc::FUTEX_WAIT, expected, None);
}

/// As [`wait`], for no longer than `timeout`.
pub(crate) fn wait_at_most(word: &AtomicU32, expected: u32, timeout: Duration) {
    let _ = futex(word, libc::FUTEX_WAIT, expected, Some(&timespec(timeout)));
}

/// The clock of the calling thread's processor time, which other threads can read.
pub(crate) fn processor_clock() -> libc::clockid_t {
    let mut clock = libc::CLOCK_MONOTONIC;
    // SAFETY: the thread is this one, and the call writes only to `clock`.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    clock
}

/// Reads a [`processor_clock`]. That of a thread that is gone reads as 0.
pub(crate) fn processor_time(clock: libc::clockid_t) -> Duration {
    let mut time = timespec(Duration::ZERO);
    // SAFETY: writes to `time` alone.
    preserving_errno(|| unsafe { libc::clock_gettime(clock, &mut time) });
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Wakes one thread that waits on `word`, if any does.
pub(crate) fn wake_one(word: &AtomicU32) {
    let _ = futex(word, libc::FUTEX_WAKE, 1, None);
}

/// Wakes every thread that waits on `word`.
pub(crate) fn wake_all(word: &AtomicU32) {
    let _ = futex(word, libc::FUTEX_WAKE, i32::MAX as u32, None);
}

/// Sleeps for `duration`, or until a signal comes.
pub(crate) fn sleep(duration: Duration) {
    let time = timespec(duration);
    // SAFETY: the kernel only reads `time`.
    preserving_errno(|| unsafe { libc::syscall(libc::SYS_nanosleep, &time, 0usize) });
}

/// The kernel's id of the calling thread.
pub(crate) fn thread_id() -> libc::pid_t {
    // SAFETY: takes no arguments and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as libc::pid_t }
}

/// Calls `tgkill` for a thread of this process. An error is its `errno`.
fn send_signal(thread: libc::pid_t, signal: c_int) -> Result<(), c_int> {
    preserving_errno(|| {
        // SAFETY: the call takes no pointers.
        let status = unsafe { libc::syscall(libc::SYS_tgkill, process_id(), thread, signal) };
        if status == 0 { Ok(()) } else { Err(errno()) }
    })
}

/// Sends a signal to a thread. False if the process has no such thread.
pub(crate) fn signal_thread(thread: libc::pid_t, signal: c_int) -> bool {
    send_signal(thread, signal).is_ok()
}

/// Whether the kernel says that this process has no such thread.
pub(crate) fn is_thread_gone(thread: libc::pid_t) -> bool {
    // The signal 0 is never sent. The kernel only looks for the thread.
    send_signal(thread, 0) == Err(libc::ESRCH)
}

/// Makes every running thread of the process execute a full barrier. False if the kernel cannot.
pub(crate) fn barrier_on_all_threads() -> bool {
    let run = |command: c_int| {
        // SAFETY: the call takes no pointers.
        preserving_errno(|| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) }) == 0
    };
    if run(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) {
        return true;
    }
    // A process must register before its first use of the command.
    if !run(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) {
        return false;
    }
    run(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED)
}
