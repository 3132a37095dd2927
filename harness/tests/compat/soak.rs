//! Short runs of `ci/soak`.

use std::ffi::OsStr;
use std::process::Command;

use crate::build::{LIBWEIR, c_library, in_crate};
use crate::run::{assert_passes, on_glibc, run};

fn soak(preloaded: impl AsRef<OsStr>, seconds: u32) -> Command {
    let mut command = on_glibc(in_crate("../ci/soak"));
    command.arg(seconds.to_string()).env("WEIR_TEST_LIBRARY", preloaded);
    command
}

#[test]
fn a_short_run_is_level() {
    // When glibc makes another arena, of 64 MiB, depends on timing, and would pass for a leak.
    assert_passes(soak("", 2).env("MALLOC_ARENA_MAX", "1"));
    assert_passes(&mut soak(&*LIBWEIR, 3));
}

/// A run of 0 seconds has a fixed number of rounds, so the leak stays below the limit.
#[test]
fn a_planted_leak_is_found() {
    let outcome = run(&mut soak(c_library("leak_at_fork"), 0));
    assert_eq!(outcome.exit_code(), Some(1), "{}", outcome.output);
    assert_eq!(outcome.output.matches("GROWING").count(), 3, "{}", outcome.output);
}
