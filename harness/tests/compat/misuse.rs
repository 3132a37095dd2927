//! The default build stops a program that frees a block twice, or frees what is no block.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::build::Compiler;
use crate::run::{assert_passes, on_weir, run, without_core_dump};

static PROGRAM: LazyLock<PathBuf> =
    LazyLock::new(|| Compiler::cpp().source("misuse.cpp").build("misuse"));

const CALLS: [&str; 7] = [
    "free",
    "realloc",
    "realloc_to_0",
    "delete",
    "sized_delete",
    "free_sized",
    "free_aligned_sized",
];

/// Blocks in a span of one granule, in a longer span, and in a span of their own.
const TINY: usize = 48;
const MIDDLE: usize = 20_000;
const LARGE: usize = 1 << 20;
const SIZES: [usize; 3] = [TINY, MIDDLE, LARGE];

/// Enough blocks that the thread uses its cache. Its first calls do not.
const WARM: usize = 200;

const DOUBLE_FREE: &str = "double free";
const INVALID_POINTER: &str = "invalid pointer";

fn command(fault: &str, size: usize, call: &str, warm_up: usize) -> Command {
    let mut command = on_weir(&*PROGRAM);
    command.args([fault, &size.to_string(), call, &warm_up.to_string()]);
    without_core_dump(&mut command);
    command
}

/// The program must be aborted, after one line that has the fault's name and the planted pointer.
#[track_caller]
fn assert_stops(mut command: Command, name: &str) {
    let outcome = run(&mut command);
    let context = format!("{command:?}\n{}", outcome.output);
    assert_eq!(outcome.status.unwrap().signal(), Some(libc::SIGABRT), "{context}");
    let [planted, line] = outcome.output.lines().collect::<Vec<_>>()[..] else {
        panic!("{context}")
    };
    let pointer = planted.strip_prefix("planted ").unwrap();
    assert!(line.starts_with("weir: ") && line.contains(name), "{context}");
    assert!(line.split(' ').any(|word| word == pointer), "{context}");
}

#[test]
fn a_sound_call_is_not_stopped() {
    for call in CALLS {
        for size in SIZES {
            assert!(assert_passes(&mut command("none", size, call, WARM)).ends_with("survived\n"));
        }
    }
}

#[test]
fn every_call_stops_at_a_block_that_was_just_freed() {
    for call in CALLS {
        for size in SIZES {
            assert_stops(command("twice_in_a_row", size, call, 0), DOUBLE_FREE);
            assert_stops(command("twice_in_a_row", size, call, WARM), DOUBLE_FREE);
            assert_stops(command("twice_around_a_trim", size, call, WARM), DOUBLE_FREE);
        }
    }
}

/// Somewhere in this range, one free bypasses the cache and the next does not.
#[test]
fn two_frees_in_a_row_are_stopped_while_the_cache_starts() {
    for warm_up in 0..30 {
        assert_stops(command("twice_in_a_row", TINY, "free", warm_up), DOUBLE_FREE);
    }
}

#[test]
fn any_other_double_free_is_stopped_by_the_span() {
    for fault in ["twice_around_another", "twice_in_two_threads", "twice_around_its_span"] {
        for size in SIZES {
            for conf in ["", "buffered:false"] {
                let mut command = command(fault, size.min(LARGE / 8), "free", WARM);
                command.env("WEIR_CONF", conf);
                assert_stops(command, DOUBLE_FREE);
            }
        }
    }
}

#[test]
fn every_call_stops_at_a_pointer_from_elsewhere() {
    let faults = [
        "on_the_stack",
        "in_static_data",
        "in_a_mapping",
        "near_null",
        "far_from_all",
        "above_all",
        "with_a_high_bit",
    ];
    for fault in faults {
        for call in CALLS {
            assert_stops(command(fault, TINY, call, WARM), INVALID_POINTER);
        }
    }
}

#[test]
fn every_call_stops_at_a_pointer_into_a_block() {
    for fault in ["misaligned", "near_the_start", "near_the_end"] {
        for size in SIZES {
            assert_stops(command(fault, size, "free", 0), INVALID_POINTER);
            for call in CALLS {
                assert_stops(command(fault, size, call, WARM), INVALID_POINTER);
            }
        }
    }
}

#[test]
fn a_block_of_a_pool_is_not_taken_into_the_heap() {
    for size in SIZES {
        assert_stops(command("of_a_pool", size, "free", WARM), "belongs to a pool");
    }
}
