//! What the allocator asks about its process: the time, limits, page faults and the environment.

use core::ffi::{CStr, c_int};

use super::preserving_errno;

/// Milliseconds from some fixed point, good to one timer tick.
pub(crate) fn now() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes to `time` alone, and cannot fail for this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// How many processors this thread may run on.
pub(crate) fn processors() -> usize {
    // SAFETY: the set is plain bits, and the call writes within the size given.
    preserving_errno(|| unsafe {
        let mut set: libc::cpu_set_t = core::mem::zeroed();
        match libc::sched_getaffinity(0, size_of_val(&set), &mut set) {
            0 => libc::CPU_COUNT(&set) as usize,
            // The machine has more processors than the set has bits.
            _ => libc::CPU_SETSIZE as usize,
        }
    })
}

pub(crate) fn process_id() -> libc::pid_t {
    // SAFETY: takes no arguments and cannot fail.
    unsafe { libc::getpid() }
}

/// The most bytes that the process may map, if it has such a limit: the lower of `ulimit -v` and
/// `ulimit -d`. Both count memory that is mapped, whether it is resident or not.
pub(crate) fn address_space_limit() -> Option<usize> {
    let limits = [libc::RLIMIT_AS, libc::RLIMIT_DATA].map(|resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: writes to `limit` alone.
        preserving_errno(|| unsafe { libc::getrlimit(resource, &mut limit) });
        limit.rlim_cur
    });
    let lowest = limits[0].min(limits[1]);
    (lowest != libc::RLIM_INFINITY).then_some(lowest as usize)
}

/// The minor page faults of all threads so far. The first touch of a page causes one.
pub(crate) fn page_faults_of_process() -> usize {
    page_faults(libc::RUSAGE_SELF)
}

/// The minor page faults of the calling thread so far.
pub(crate) fn page_faults_of_thread() -> usize {
    page_faults(libc::RUSAGE_THREAD)
}

fn page_faults(who: c_int) -> usize {
    // SAFETY: the record is plain numbers, and the call writes to it alone.
    preserving_errno(|| unsafe {
        let mut usage: libc::rusage = core::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage.ru_minflt as usize
    })
}

/// Shows `read` the value of an environment variable, if it is set. A program that runs with
/// raised privileges, as a setuid one does, sees no variables: its user must not configure it.
pub(crate) fn with_variable(name: &CStr, read: impl FnOnce(&CStr)) {
    // SAFETY: the name ends in a zero.
    let value = unsafe { libc::getenv(name.as_ptr()) };
    if value.is_null() {
        return;
    }
    // SAFETY: reads a value that the kernel gave the process.
    let is_privileged = preserving_errno(|| unsafe { libc::getauxval(libc::AT_SECURE) }) != 0;
    if !is_privileged {
        // SAFETY: a variable's value ends in a zero.
        read(unsafe { CStr::from_ptr(value) });
    }
}
