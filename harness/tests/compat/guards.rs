//! With `guard_every`, a fault in a guarded block is reported with its stacks, and nothing else changes.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use libc::{SIGABRT, SIGALRM, SIGSEGV};

use crate::build::{c_program, run_tool};
use crate::run::{assert_passes, cases, on_weir, run, without_core_dump};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("guarded"));

const EVERY_BLOCK: &str = "guard_every:1";

fn command(case: &str, conf: &str) -> Command {
    let mut command = on_weir(&*PROGRAM);
    without_core_dump(command.arg(case).env("WEIR_CONF", conf));
    command
}

/// The output of a case that a signal must end.
#[track_caller]
fn output_until(signal: i32, case: &str) -> String {
    let outcome = run(&mut command(case, EVERY_BLOCK));
    assert_eq!(outcome.status.unwrap().signal(), Some(signal), "{case}\n{}", outcome.output);
    outcome.output
}

/// A report in short: its first line without the address, and each stack's innermost function.
fn summary(output: &str) -> String {
    let mut parts = Vec::new();
    for line in output.lines() {
        let Some(line) = line.strip_prefix("weir: ") else {
            parts.push(line.to_owned());
            continue;
        };
        if let Some(frame) = line.strip_prefix("  #0 ") {
            *parts.last_mut().unwrap() += &format!(" in {}", function_at(frame));
        } else if let Some((event, _)) = line.split_once(" by thread ") {
            parts.push(event.to_owned());
        } else if let Some((fault, rest)) = line.split_once(" at 0x") {
            parts.push(format!("{fault} at {}", rest.split_once(", ").unwrap().1));
        }
    }
    parts.join("; ")
}

fn function_at(frame: &str) -> String {
    let (file, offset) = frame.rsplit_once('+').unwrap();
    let lines = run_tool(Command::new("addr2line").args(["-f", "-e", file, offset]));
    lines.lines().next().unwrap().to_owned()
}

const OVERRUN: &str =
    "overrun at offset 48 in a block of 48 bytes; caused in touch; allocated in allocate";

#[test]
fn a_touch_beyond_a_block_is_reported() {
    for (case, fault, function) in [
        ("overrun", "overrun at offset 48 in a block of 48", "touch"),
        ("overrun_of_the_largest", "overrun at offset 65536 in a block of 65536", "touch"),
        ("overrun_by_reading", "overrun at offset 5100 in a block of 5000", "look"),
        ("underrun", "underrun at offset -1 in a block of 65536", "touch"),
    ] {
        let expected = format!("{fault} bytes; caused in {function}; allocated in allocate");
        assert_eq!(summary(&output_until(SIGSEGV, case)), expected);
    }
}

#[test]
fn a_write_within_a_blocks_pages_is_reported_at_its_free() {
    for (case, fault) in [
        ("overrun_within_the_alignment", "overrun at offset 41 in a block of 41"),
        ("underrun_within_the_page", "underrun at offset -8 in a block of 48"),
    ] {
        let stacks = "found when the block was freed in release; allocated in allocate";
        assert_eq!(summary(&output_until(SIGABRT, case)), format!("{fault} bytes; {stacks}"));
    }
}

#[test]
fn a_use_after_free_is_reported() {
    for (case, offset, freer) in [
        ("use_after_free", 8, "release"),
        ("use_long_after_free", 8, "release"),
        ("use_after_free_by_a_thread", 8, "release"),
        ("use_after_free_in_a_child", 8, "release"),
        ("use_after_realloc", 0, "resize"),
    ] {
        let expected = format!(
            "use after free at offset {offset} in a block of 48 bytes; \
             caused in touch; allocated in allocate; freed in {freer}"
        );
        assert_eq!(summary(&output_until(SIGSEGV, case)), expected, "{case}");
    }
}

#[test]
fn a_bad_call_is_reported() {
    let rest = "allocated in allocate; freed in release";
    for (case, fault, stacks) in [
        ("double_free", "double free at offset 0", format!("release_again; {rest}")),
        ("realloc_after_free", "use after free at offset 0", format!("resize; {rest}")),
        ("interior_free", "invalid pointer at offset 16", "release; allocated in allocate".into()),
    ] {
        let expected = format!("{fault} in a block of 48 bytes; caused in {stacks}");
        assert_eq!(summary(&output_until(SIGABRT, case)), expected);
    }
}

#[test]
fn each_stack_has_its_callers_and_its_thread() {
    let output = output_until(SIGSEGV, "use_after_free_by_a_thread");
    let second_frames = output.lines().filter_map(|line| line.strip_prefix("weir:   #1 "));
    let callers: Vec<_> = second_frames.map(function_at).collect();
    let case = "use_after_free_by_a_thread";
    assert_eq!(callers, [case, case, "release_in_thread"]);
    let threads: Vec<_> =
        output.lines().filter_map(|line| line.split(" by thread ").nth(1)).collect();
    assert!(threads[0] == threads[1] && threads[1] != threads[2], "{output}");
}

#[test]
fn a_fault_is_reported_once_and_reaches_the_programs_handler_once() {
    let summary_of = |case| summary(&output_until(SIGSEGV, case));
    assert_eq!(summary_of("before_a_handler_that_returns"), format!("{OVERRUN}; own handler"));
    assert_eq!(summary_of("behind_a_handler_that_chains"), format!("own handler; {OVERRUN}"));
    assert_eq!(summary_of("around_a_handler_that_chains"), format!("{OVERRUN}; own handler"));
}

#[test]
fn a_report_needs_little_of_the_signal_stack() {
    assert_eq!(summary(&output_until(SIGSEGV, "overrun_with_a_small_signal_stack")), OVERRUN);
}

#[test]
fn a_stalled_report_is_ended_by_a_signal() {
    output_until(SIGALRM, "a_stalled_report_is_ended_by_a_signal");
}

#[test]
fn a_child_of_a_reporting_process_gets_its_own_report() {
    let case = "a_child_of_a_reporting_process_gets_its_own_report";
    assert_eq!(summary(&assert_passes(&mut command(case, EVERY_BLOCK))), OVERRUN);
}

#[test]
fn another_fault_or_a_sent_signal_ends_the_program_with_no_report() {
    assert_eq!(output_until(SIGSEGV, "another_fault"), "");
    assert_eq!(output_until(SIGSEGV, "a_sent_signal"), "");
}

fn check_with(case: &str, conf: &str) {
    assert_eq!(assert_passes(&mut command(case, conf)), "");
}

fn check(case: &str) {
    check_with(case, EVERY_BLOCK);
}

cases! { check:
    a_handler_mends_its_own_faults,
    a_plain_handler_jumps_out,
    a_handler_gets_a_stack_overflow,
    a_signal_during_a_report_spares_the_handlers_frames,
    an_ignored_signal_stays_so,
    blocks_keep_their_promises,
    their_number_is_bounded,
    threads_trade_blocks_during_forks,
}

#[test]
fn guarded_blocks_count_toward_the_commit_limit() {
    check_with("they_count_toward_the_commit_limit", "guard_every:1,commit_limit:8M");
}

#[test]
fn the_rate_is_kept() {
    check_with("the_rate_is_kept", "guard_every:64k");
}
