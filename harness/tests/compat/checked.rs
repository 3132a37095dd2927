//! The `checked` build of `libweir.so` accepts every correct program.

use std::process::Command;

use crate::build::{in_crate, nested_cargo_build, output_path, run_tool};

/// The tests of what a program may do. The others bound the memory that the heap uses, and the
/// `checked` build uses more by design.
const FILTERS: [&str; 4] = ["conformance::", "threads::", "fork::preloaded::", "operators::"];

/// Its figures depend on the blocks' exact sizes, to which that build adds headers and guards.
const SKIPPED: &str = "the_header_gives_c_the_reservoir";

#[test]
fn the_checked_build_passes_the_same_programs() {
    let target_folder = output_path("checked");
    let mut cargo = nested_cargo_build(&target_folder);
    cargo.args(["-p", "weir-malloc", "--features", "weir-alloc/checked"]);
    run_tool(cargo.current_dir(in_crate("..")));

    let mut tests = Command::new(std::env::current_exe().unwrap());
    tests.args(FILTERS).args(["--skip", SKIPPED]);
    tests.env("WEIR_TEST_LIBRARY", target_folder.join("release/libweir.so"));
    let output = tests.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}");
    for filter in FILTERS {
        assert!(report.contains(&format!("test {filter}")), "no test matches {filter}");
    }
}
