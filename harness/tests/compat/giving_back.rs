//! Memory that a program does not use goes back to the system, or never becomes resident.
//!
//! These are promises of weir's that glibc does not make, so most cases run on weir alone.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::build::c_program;
use crate::memory_cgroup::MemoryCgroup;
use crate::run::{
    ENDLESS_PURGE_DELAY, SHORT_PURGE_DELAY, assert_fails_with, assert_passes, cases, on_glibc,
    on_weir,
};

/// Between what the case `spare_memory_makes_way` needs and what weir would keep with no limit.
const LIMIT_KIB: u64 = 144 << 10;

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("giving_back"));
static STRESS: LazyLock<PathBuf> = LazyLock::new(|| c_program("purge_stress"));

fn command(settings: &str, arguments: &[&str]) -> Command {
    let mut command = on_weir(&*PROGRAM);
    command.args(arguments).env("WEIR_CONF", settings);
    command
}

/// The purge thread does it in an idle program, and `malloc_trim` with or without that thread.
fn check_idle_and_trimmed(case: &str) {
    assert_passes(&mut command(SHORT_PURGE_DELAY, &[case, "threaded"]));
    for purge_thread in ["always", "never"] {
        let settings = format!("{ENDLESS_PURGE_DELAY},purge_thread:{purge_thread}");
        assert_passes(&mut command(&settings, &[case, "trim"]));
    }
}

fn check_without_waiting(case: &str) {
    assert_passes(&mut command(ENDLESS_PURGE_DELAY, &[case]));
}

cases! { check_idle_and_trimmed:
    free_small_blocks_go_back,
    a_free_large_block_goes_back,
    the_caches_of_idle_threads_go_back,
    what_a_consumer_freed_goes_back,
    large_blocks_freed_after_a_rest_go_back,
    free_pages_between_live_blocks_go_back,
    holes_are_closed_to_huge_pages,
}

cases! { check_without_waiting:
    the_sum_of_caches_is_bounded,
    a_very_large_block_goes_back_at_once,
    a_very_large_block_that_is_reused_stays,
    what_is_kept_is_lazily_freed,
    the_kernel_may_take_what_is_lazily_freed,
}

fn check_at_each_size(case: &str, sizes_kib: &[&str]) {
    for size in sizes_kib {
        assert_passes(&mut command(ENDLESS_PURGE_DELAY, &[case, size]));
        assert_passes(&mut command(ENDLESS_PURGE_DELAY, &[case, size, "dense-heap-first"]));
    }
}

#[test]
fn zeroed_blocks_stay_unbacked() {
    check_at_each_size("zeroed_blocks_stay_unbacked", &["16", "40", "256", "2048"]);
}

#[test]
fn the_gaps_between_aligned_blocks_stay_unbacked() {
    check_at_each_size("the_gaps_between_aligned_blocks_stay_unbacked", &["64", "256", "2048"]);
}

#[test]
fn zeroed_blocks_read_as_zeros() {
    let case = "zeroed_blocks_read_as_zeros";
    assert_passes(&mut command(ENDLESS_PURGE_DELAY, &[case]));
    assert_passes(&mut command("purge_delay:1ms", &[case, "threaded"]));
}

fn program_near_the_limit(settings: &str) -> Command {
    command(settings, &["spare_memory_makes_way", &LIMIT_KIB.to_string()])
}

#[test]
fn spare_memory_makes_way_near_the_soft_limit() {
    for purge_thread in ["auto", "never"] {
        let settings =
            format!("{ENDLESS_PURGE_DELAY},purge_thread:{purge_thread},soft_limit:{LIMIT_KIB}KiB");
        assert_passes(&mut program_near_the_limit(&settings));
    }
    assert_fails_with(&mut program_near_the_limit(ENDLESS_PURGE_DELAY), "VmHWM");
}

#[test]
#[ignore = "needs root"]
fn spare_memory_makes_way_near_the_limit_of_the_cgroup() {
    let cgroup = match MemoryCgroup::with_limit(LIMIT_KIB << 10) {
        Ok(cgroup) => cgroup,
        Err(error) => return eprintln!("skipped, since no memory cgroup can be made: {error}"),
    };
    let mut program = program_near_the_limit(ENDLESS_PURGE_DELAY);
    cgroup.confine(&mut program);
    assert_passes(&mut program);
}

fn check_under_stress(case: &str) {
    for arguments in [&[case][..], &[case, "signals"]] {
        assert_passes(on_weir(&*STRESS).args(arguments).env("WEIR_CONF", "purge_delay:1ms"));
    }
}

cases! { check_under_stress:
    only_the_purge_thread_takes,
    another_thread_trims,
}

#[test]
fn the_stress_test_finds_planted_faults_only() {
    let case = "only_the_purge_thread_takes";
    assert_passes(on_glibc(&*STRESS).args([case, "signals"]));
    for fault in ["twice", "purged"] {
        assert_fails_with(on_glibc(&*STRESS).args([case, fault]), "is_intact");
    }
}
