//! Address space and mappings level off, and what is freed under a limit can be used again.
//!
//! `programs/address_space.c` explains the arguments.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::build::{LIBWEIR, c_program};
use crate::run::{assert_passes, assert_passes_on_both, cases, on_glibc};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("address_space"));

fn check(case: &str) {
    assert_passes_on_both(&PROGRAM, &[case]);
}

fn check_with_and_without_trim(case: &str) {
    check(case);
    assert_passes_on_both(&PROGRAM, &[case, "trim"]);
}

fn check_under_each_limit(case: &str) {
    check(case);
    assert_passes_on_both(&PROGRAM, &[case, "data"]);
    assert_passes_on_both(&PROGRAM, &[case, "late-limit"]);
}

fn check_under_each_limit_with_and_without_trim(case: &str) {
    assert_passes_on_both(&PROGRAM, &[case, "trim"]);
    assert_passes_on_both(&PROGRAM, &[case, "trim", "data", "late-limit"]);
    check_under_each_limit(case);
}

cases! { check:
    refusals_by_the_kernel_leave_nothing,
}

cases! { check_with_and_without_trim:
    growth_levels_off,
    doubling_levels_off,
    growing_and_shrinking_levels_off,
    large_alignments_level_off,
    rising_sizes_reuse_space,
    many_large_blocks_need_few_mappings,
    mappings_level_off_under_random_realloc,
}

cases! { check_under_each_limit:
    refusals_by_a_limit_leave_nothing,
    holes_serve_a_larger_block,
    block_grows_with_room_for_a_copy,
    block_grows_with_room_only_for_the_growth,
    block_grows_in_steps_to_fill_the_room,
}

cases! { check_under_each_limit_with_and_without_trim:
    freed_small_blocks_serve_the_program,
    freed_medium_blocks_serve_the_program,
    a_freed_large_block_serves_the_program,
    a_shrunk_block_serves_the_program,
}

#[test]
fn a_program_starts_under_a_tight_limit() {
    let script = "ulimit -S -v 60000; LD_PRELOAD=$1 sort <<<sorted";
    let output = assert_passes(on_glibc("bash").args(["-ec", script, "bash"]).arg(&*LIBWEIR));
    assert_eq!(output, "sorted\n");
}
