//! A Rust shared library on `Weir`, with much thread-local storage, that a host loads by `dlopen`.
//!
//! The same library on the system's allocator proves each case.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::build::{RUST_LIBRARIES, c_program, output_path};
use crate::run::{assert_passes, cases, on_glibc, on_weir};

/// Enough to use up the static thread-local storage that glibc keeps for late libraries.
const COPIES: usize = 40;

static HOST: LazyLock<PathBuf> = LazyLock::new(|| c_program("late_loading"));

fn both_libraries() -> [&'static Path; 2] {
    [&RUST_LIBRARIES.shared_on_system, &RUST_LIBRARIES.shared_on_weir]
}

fn check(case: &str) {
    for library in both_libraries() {
        // When glibc makes another arena, of 64 MiB, depends on timing, and would pass for a leak.
        assert_passes(on_glibc(&*HOST).env("MALLOC_ARENA_MAX", "1").arg(case).arg(library));
    }
}

cases! { check:
    threads_from_before_and_after_the_load_use_it,
    reloading_after_threads_exit_is_level,
    reloading_beside_live_threads_is_level,
    reloading_leaves_keys_for_the_host,
    leaked_blocks_outlive_the_library,
    process_exits_while_threads_are_in_the_library,
    host_fork_handlers_lock_around_the_library,
    host_fork_handlers_call_the_library,
}

#[test]
fn many_copies_work_at_once() {
    for library in both_libraries() {
        // Not in the system's temporary folder, which may forbid execution.
        let folder = tempfile::tempdir_in(output_path("")).unwrap();
        let mut host = on_glibc(&*HOST);
        host.arg("many_copies_work_at_once");
        for index in 0..COPIES {
            let copy = folder.path().join(format!("copy-{index}.so"));
            std::fs::copy(library, &copy).unwrap();
            host.arg(copy);
        }
        assert_passes(&mut host);
    }
}

/// The process then has two heaps of weir's, and each has its own fork handlers and thread caches.
#[test]
fn the_host_may_be_on_weir_too() {
    let cases =
        ["reloading_beside_live_threads_is_level", "host_fork_handlers_lock_around_the_library"];
    for case in cases {
        assert_passes(on_weir(&*HOST).arg(case).arg(&RUST_LIBRARIES.shared_on_weir));
    }
}
