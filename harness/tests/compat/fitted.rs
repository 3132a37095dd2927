//! The parameters that fit weir to one program do what the manual says.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::build::c_program;
use crate::run::{assert_fails_with, assert_passes, cases, on_weir, without_core_dump};

const SIZE_CLASSES: &str = "size_classes:208+1040+1056+40000";

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("fitted"));

fn command(case: &str, settings: &str) -> Command {
    let mut command = on_weir(&*PROGRAM);
    without_core_dump(command.arg(case).env("WEIR_CONF", settings));
    command
}

/// The case must fail with `others` alone, which shows that `setting` is what makes it pass.
fn check(case: &str, setting: &str, others: &str) {
    assert_eq!(assert_passes(&mut command(case, &format!("{setting},{others}"))), "");
    assert_fails_with(&mut command(case, others), "failed: ");
}

fn check_size_classes(case: &str) {
    for others in ["", "buffered:false", "max_cached_block:1k", "commit_limit:64M,reservoir:1M"] {
        check(case, SIZE_CLASSES, others);
    }
}

fn check_huge_pages_limit(case: &str) {
    // A kernel may be built without huge pages.
    if Path::new("/sys/kernel/mm/transparent_hugepage").exists() {
        check(case, "huge_pages_limit:12M", "");
    }
}

cases! { check_size_classes:
    requests_get_the_fitted_classes,
    fitted_blocks_are_packed_counted_and_freed,
}

cases! { check_huge_pages_limit:
    small_blocks_end_in_small_pages,
    a_large_block_ends_in_small_pages,
    a_growing_block_ends_in_small_pages,
}

#[test]
fn samples_and_guards_turn_fitted_classes_off() {
    for rate in ["sample_every:1G", "guard_every:1G"] {
        let mut fitted =
            command("requests_get_the_fitted_classes", &format!("{SIZE_CLASSES},{rate}"));
        assert_fails_with(&mut fitted, "with 224 and 208");
    }
}

#[test]
fn classes_of_one_size_share_a_row() {
    let mut twice = command("classes_of_one_size_share_a_row", "size_classes:1152");
    assert_eq!(assert_passes(&mut twice), "");
}

#[test]
fn larger_blocks_are_not_cached() {
    check("larger_blocks_are_not_cached", "max_cached_block:4k", "");
}

#[test]
fn growth_purges_what_does_not_fit() {
    check("growth_purges_what_does_not_fit", "spare_ratio:0", "huge_pages:never,purge_delay:24h");
}
