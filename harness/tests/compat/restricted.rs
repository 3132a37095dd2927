//! Processes under a seccomp filter, and processes that lock their memory.

use std::ffi::c_long;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::build::{c_program, run_tool};
use crate::run::{
    SHORT_PURGE_DELAY, assert_passes, assert_passes_on_both, cases, on_glibc, on_weir, run,
};

struct SystemCall {
    /// The name of libc's constant, such as `SYS_mmap`.
    constant: &'static str,
    number: c_long,
}

impl SystemCall {
    fn name(&self) -> &'static str {
        self.constant.trim_start_matches("SYS_")
    }
}

macro_rules! system_calls {
    ($($constant:ident),+ $(,)?) => {
        &[$(SystemCall { constant: stringify!($constant), number: libc::$constant }),+]
    };
}

/// Every system call that weir makes as a `malloc` or a global allocator.
const HEAP_CALLS: &[SystemCall] = system_calls![
    SYS_mmap,
    SYS_munmap,
    SYS_mremap,
    SYS_madvise,
    SYS_futex,
    SYS_getrusage,
    SYS_prlimit64,
    SYS_sched_getaffinity,
    SYS_nanosleep,
    SYS_clock_gettime,
    SYS_gettid,
    SYS_getpid,
    SYS_tgkill,
    SYS_write,
    // For the cgroup's limit, and the count of threads.
    SYS_openat,
    SYS_read,
    SYS_close,
    // For emptying other threads' caches, and the purge thread.
    SYS_membarrier,
    SYS_prctl,
    SYS_rt_sigprocmask,
];

/// What weir adds for a program that makes pools of its own.
const POOL_CALLS: &[SystemCall] = system_calls![
    SYS_rt_sigaction,
    SYS_rt_sigreturn,
    // glibc reads `/proc/self/maps` when a collected pool asks for the main thread's stack.
    SYS_newfstatat,
];

/// What `programs/seccomp.c` itself needs to start threads, fork, lock a page and exit.
const PROGRAM_CALLS: &[SystemCall] = system_calls![
    SYS_clone,
    SYS_clone3,
    SYS_set_robust_list,
    SYS_rseq,
    SYS_rt_sigaction,
    SYS_rt_sigprocmask,
    SYS_wait4,
    SYS_mlock,
    SYS_exit,
    SYS_exit_group,
];

/// What glibc's `malloc` needs beyond [`HEAP_CALLS`].
const GLIBC_CALLS: &[SystemCall] = system_calls![SYS_brk, SYS_mprotect, SYS_getrandom];

static SECCOMP: LazyLock<PathBuf> = LazyLock::new(|| c_program("seccomp"));
static LOCKED: LazyLock<PathBuf> = LazyLock::new(|| c_program("locked"));

/// The arguments that make the program allow these calls and its own.
fn allowing<'a>(calls: impl IntoIterator<Item = &'a SystemCall>) -> Vec<String> {
    calls.into_iter().chain(PROGRAM_CALLS).map(|call| call.number.to_string()).collect()
}

#[test]
fn only_the_listed_system_calls_are_made() {
    assert_passes(on_glibc(&*SECCOMP).args(allowing(HEAP_CALLS.iter().chain(GLIBC_CALLS))));
    for settings in ["", SHORT_PURGE_DELAY] {
        assert_passes(on_weir(&*SECCOMP).args(allowing(HEAP_CALLS)).env("WEIR_CONF", settings));
    }
}

#[test]
fn the_filter_catches_a_call_that_is_not_listed() {
    let all_but_madvise = HEAP_CALLS.iter().chain(GLIBC_CALLS).filter(|it| it.name() != "madvise");
    let outcome = run(on_glibc(&*SECCOMP).args(allowing(all_but_madvise)));
    let message = format!("forbidden system call {}\n", libc::SYS_madvise);
    assert_eq!(outcome.exit_code(), Some(1));
    assert!(outcome.output.ends_with(&message), "{}", outcome.output);
}

/// The system calls in one of systemd's sets, and in the sets that it includes.
fn systemd_set(name: &str) -> Vec<String> {
    let listing = run_tool(Command::new("systemd-analyze").args(["syscall-filter", name]));
    let mut calls = Vec::new();
    // The first line repeats the name.
    for line in listing.lines().skip(1).map(str::trim) {
        if line.starts_with('@') {
            calls.extend(systemd_set(line));
        } else if !line.starts_with('#') {
            calls.push(line.to_owned());
        }
    }
    calls
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_allows_the_listed_system_calls_to_a_service() {
    let allowed = systemd_set("@system-service");
    let is_allowed = |name: &str| allowed.iter().any(|call| call == name);
    assert!(!is_allowed("reboot"));
    for call in HEAP_CALLS.iter().chain(POOL_CALLS) {
        assert!(is_allowed(call.name()), "{}", call.name());
    }
}

fn check_mlock(case: &str) {
    assert_passes_on_both(&LOCKED, &[case]);
}

/// The program locks its memory before its first `malloc`, and after.
fn check_mlockall(case: &str) {
    assert_passes_on_both(&LOCKED, &[case]);
    assert_passes_on_both(&LOCKED, &[case, "heap-first"]);
}

cases! { check_mlock:
    one_locked_page_keeps_only_its_block,
    locked_pages_keep_only_their_large_blocks,
    locked_pages_keep_only_their_small_blocks,
    calloc_clears_memory_that_was_locked,
    a_block_with_a_locked_page_can_grow,
}

cases! { check_mlockall:
    mlockall_leaves_room_for_small_blocks,
    mlockall_leaves_room_for_a_large_block,
    mlockall_leaves_room_for_the_programs_mappings,
}
