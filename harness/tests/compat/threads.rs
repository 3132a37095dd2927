//! Threads with the smallest stack, threads that allocate as they exit, and cancelled threads.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::build::c_program;
use crate::run::{assert_passes, assert_passes_on_both, cases, on_glibc, on_weir};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("threads"));

fn check(case: &str) {
    assert_passes_on_both(&PROGRAM, &[case]);
}

/// The program makes its key before the heap starts, and after.
fn check_both_orders_of_keys(case: &str) {
    assert_passes_on_both(&PROGRAM, &[case]);
    assert_passes_on_both(&PROGRAM, &[case, "heap-first"]);
}

cases! { check:
    any_first_call_fits_the_smallest_stack,
    heap_starts_after_many_keys,
    heap_starts_with_no_key_left,
    c_library_frees_after_the_last_round,
    no_call_is_a_cancellation_point,
    process_exits_while_threads_allocate,
    main_thread_exits_first,
}

cases! { check_both_orders_of_keys:
    destructors_allocate_in_every_round,
    first_allocation_is_in_the_first_round,
    first_allocation_is_in_the_last_round,
    only_call_is_a_free_in_the_last_round,
}

#[test]
fn malloc_stats_is_no_cancellation_point() {
    let arguments = ["no_call_is_a_cancellation_point", "report"];
    assert_passes(on_glibc(&*PROGRAM).args(arguments).arg("in-turn"));
    assert_passes(on_weir(&*PROGRAM).args(arguments));
}
