//! The purge thread keeps no process alive, runs exit handlers as any thread would, and ends before
//! its library is unloaded.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use crate::build::{LIBWEIR, RUST_LIBRARIES, c_program, output_path};
use crate::run::{ENDLESS_PURGE_DELAY, SHORT_PURGE_DELAY, assert_passes, cases, on_glibc, on_weir};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("purge_thread_end"));

fn check_that_the_process_ends(case: &str) {
    for purge_thread in ["auto", "always"] {
        let settings = format!("{ENDLESS_PURGE_DELAY},purge_thread:{purge_thread}");
        assert_passes(on_weir(&*PROGRAM).arg(case).env("WEIR_CONF", settings));
    }
}

cases! { check_that_the_process_ends:
    the_main_thread_exits_first,
    the_main_thread_exits_last,
    the_last_thread_never_allocated,
    main_returns,
    exit_handlers_have_a_full_stack,
    exit_handlers_get_signals,
}

#[test]
fn copies_do_not_keep_each_other_alive() {
    let folder = tempfile::tempdir_in(output_path("")).unwrap();
    let mut host = on_glibc(&*PROGRAM);
    host.arg("copies_do_not_keep_each_other_alive");
    // With `auto`, it takes three for each thread to see two others.
    for name in ["first.so", "second.so", "third.so"] {
        let copy = folder.path().join(name);
        fs::copy(&*LIBWEIR, &copy).unwrap();
        host.arg(copy);
    }
    assert_passes(host.env("WEIR_CONF", SHORT_PURGE_DELAY));
}

#[test]
fn it_ends_with_its_library() {
    for delay in ["purge_delay:1ms", ENDLESS_PURGE_DELAY] {
        let mut host = on_glibc(&*PROGRAM);
        host.arg("it_ends_with_its_library").arg(&RUST_LIBRARIES.shared_on_weir);
        assert_passes(host.env("WEIR_CONF", delay));
    }
}
