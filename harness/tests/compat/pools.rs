//! The pools of `weir.h` and `weir.hpp` work from C and C++, and refuse bad input.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::build::{Compiler, LIBWEIR, in_crate};
use crate::run::{assert_passes, cases, on_glibc};

const MANUAL_CLASSES: [&str; 5] = [
    "pool.class:msc",
    "pool.class:mfs,pool.unit_size:48",
    "pool.class:mvff",
    "pool.class:mvt",
    "pool.class:mbr",
];

/// Links a program to the ordinary `libweir.so`.
fn build(compiler: Compiler, source: &str) -> PathBuf {
    let compiler = compiler.arg("-I").arg(in_crate("embedded/include")).source(source);
    compiler.arg(&*LIBWEIR).build(&source.replace('.', "_"))
}

static POOLS: LazyLock<PathBuf> = LazyLock::new(|| {
    let count_slow_paths = "-Wl,--wrap=weir_reserve_slow_,--wrap=weir_commit_slow_";
    build(Compiler::c().arg(count_slow_paths), "pools.c")
});

/// It is optimized fully, to try the barriers of `weir_commit`.
static COLLECTED: LazyLock<PathBuf> =
    LazyLock::new(|| build(Compiler::c().arg("-O3"), "collected.c"));

fn check_each_class(case: &str) {
    for class in MANUAL_CLASSES {
        assert_eq!(assert_passes(on_glibc(&*POOLS).args([case, class])), "");
    }
}

fn check_once(case: &str) {
    assert_eq!(assert_passes(on_glibc(&*POOLS).arg(case)), "");
}

fn check_under_a_limit(case: &str) {
    assert_passes(on_glibc(&*POOLS).arg(case).env("WEIR_CONF", "commit_limit:8MiB"));
}

fn check_collected(case: &str) {
    assert_eq!(assert_passes(on_glibc(&*COLLECTED).arg(case)), "");
}

cases! { check_each_class:
    blocks_never_overlap_and_all_come_back,
    the_fast_path_makes_no_call,
    a_size_of_zero_gets_a_block_of_its_own,
    impossible_sizes_are_refused,
    a_commit_limit_in_the_configuration_holds,
    only_a_permit_opens_the_reservoir,
    a_commit_survives_a_trap,
    statistics_follow_the_blocks,
}

cases! { check_once:
    the_alignment_can_be_chosen,
    mfs_refuses_more_than_its_unit,
    frames_nest_and_free_their_blocks,
    a_bad_configuration_is_refused_with_its_cause,
    a_long_message_is_cut_between_characters,
    each_thread_has_its_own_message,
    statistics_fit_older_and_newer_headers,
}

cases! { check_under_a_limit:
    a_pool_shares_the_limit_of_the_process,
    creating_a_pool_without_memory_is_refused,
}

cases! { check_collected:
    each_rank_keeps_what_it_should,
    a_collection_before_the_commit_makes_it_fail,
    threads_and_formats_work_side_by_side,
}

#[test]
fn destroying_too_early_is_reported_and_changes_nothing() {
    let output = assert_passes(on_glibc(&*POOLS).arg("destroying_too_early_changes_nothing"));
    let expected = "\
        weir: weir_pool_destroy: the pool still has allocation points or roots; the call is ignored\n\
        weir: weir_arena_destroy: the arena still has pools; the call is ignored\n";
    assert_eq!(output, expected);
}

#[test]
fn each_misuse_of_a_function_with_no_pointer_to_return_prints_a_line() {
    let output = assert_passes(on_glibc(&*POOLS).arg("null_and_the_wrong_class_are_reported"));
    assert_eq!(output.lines().count(), 5, "{output}");
    let output = assert_passes(on_glibc(&*COLLECTED).arg("bad_arguments_are_refused"));
    assert_eq!(output.lines().count(), 2, "{output}");
}

#[test]
fn the_memory_resources_serve_standard_containers() {
    assert_eq!(assert_passes(&mut on_glibc(build(Compiler::cpp(), "resources.cpp"))), "");
}
