//! When the purge thread exists, and that no program is the worse for it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::build::{c_library, c_program};
use crate::run::{SHORT_PURGE_DELAY, assert_fails_with, assert_passes, cases, on_weir};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("purge_thread"));

fn command(case: &str, delay: &str, purge_thread: &str) -> Command {
    let mut command = on_weir(&*PROGRAM);
    command.arg(case).env("WEIR_CONF", format!("{delay},purge_thread:{purge_thread}"));
    command
}

fn check_by_default(case: &str) {
    assert_passes(on_weir(&*PROGRAM).arg(case).env("WEIR_CONF", SHORT_PURGE_DELAY));
}

fn check_with_always(case: &str) {
    assert_passes(&mut command(case, SHORT_PURGE_DELAY, "always"));
}

/// The run with `always` proves that the case would notice a thread.
fn check_that_none_starts(case: &str) {
    check_by_default(case);
    assert_fails_with(&mut command(case, SHORT_PURGE_DELAY, "always"), "thread_count()");
}

cases! { check_that_none_starts:
    one_thread_gets_no_second,
    a_small_heap_gets_no_thread,
    a_thread_that_has_exited_does_not_count,
    a_child_with_one_thread_gets_no_second,
}

cases! { check_by_default:
    two_threads_and_a_large_heap_get_one,
    it_comes_and_goes_with_the_second_thread,
    it_ends_with_the_second_thread_when_idle,
    it_ends_with_a_thread_that_exits_slowly,
    a_thread_that_only_frees_starts_it,
    a_free_makes_up_for_a_missed_start,
    the_timer_thread_of_glibc_may_start_it,
    it_blocks_all_signals,
    it_does_not_wake_when_idle,
    a_child_with_two_threads_gets_its_own,
}

cases! { check_with_always:
    a_small_program_gets_one,
    a_child_with_one_thread_gets_its_own,
}

#[test]
fn never_means_never() {
    let case = "two_threads_get_no_third";
    assert_passes(&mut command(case, SHORT_PURGE_DELAY, "never"));
    assert_fails_with(&mut command(case, SHORT_PURGE_DELAY, "auto"), "thread_count()");
}

#[test]
fn forks_while_it_purges() {
    for purge_thread in ["auto", "always"] {
        assert_passes(&mut command("forks_while_it_purges", "purge_delay:1ms", purge_thread));
    }
}

#[test]
fn the_loader_does_not_start_it() {
    let mut program = command("the_loader_does_not_start_it", SHORT_PURGE_DELAY, "auto");
    assert_passes(program.arg(c_library("thread_local_library")));
}

/// glibc takes static thread-local data from each thread's stack, and the tunable adds to that data.
/// Only sizes that almost fill a stack do harm, so this tries those just below a likely small one.
#[test]
fn thread_local_data_leaves_it_enough_stack() {
    const SMALL_STACK: usize = 256 << 10;
    for size in (SMALL_STACK - (16 << 10)..SMALL_STACK).step_by(512) {
        let mut program = command("it_has_stack_for_a_signal", SHORT_PURGE_DELAY, "always");
        program.env("GLIBC_TUNABLES", format!("glibc.rtld.optional_static_tls={size}"));
        assert_passes(&mut program);
    }
}
