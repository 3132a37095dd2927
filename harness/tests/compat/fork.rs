//! `fork` never hangs, and the child can use the heap.
//!
//! Each case runs on `libweir.so`, and in an executable that has `Weir` as Rust's global allocator.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::build::{Compiler, RUST_LIBRARIES, c_library};
use crate::run::{assert_passes, assert_passes_on_both, cases, on_glibc};

/// When a case registers its handlers. `programs/fork.c` explains the words.
const MOMENTS: [&str; 3] = ["constructor", "first", "late"];

static CONSTRUCTOR: LazyLock<PathBuf> = LazyLock::new(|| c_library("constructor"));

/// The program calls nothing in the library, so the linker has to be told to keep it. Symbols are
/// bound at the start, since a child cannot look one up if its parent was inside `dlopen`.
fn compiler() -> Compiler {
    Compiler::c().source("fork.c").arg("-Wl,--no-as-needed,-z,now").arg(&*CONSTRUCTOR)
}

/// Declares the cases, for a module that has a function `check(arguments)`.
macro_rules! fork_cases {
    () => {
        fn check_without_handlers(case: &str) {
            check(&[case]);
        }

        fn check_at_each_moment(case: &str) {
            for moment in MOMENTS {
                check(&[case, moment]);
            }
        }

        cases! { check_at_each_moment:
            handlers_allocate,
            registration_allocates,
            mutex_guards_allocation,
            mutex_guards_inspection,
            mutex_guards_thread_starts,
            mutex_is_held_for_long,
            threads_fork_at_once,
            handlers_join_and_start_threads,
            another_thread_registers,
            fork_fails,
        }

        cases! { check_without_handlers:
            threads_use_stdio,
            threads_look_up_names,
            threads_load_libraries,
            signal_handler_forks,
            child_frees_blocks_of_vanished_threads,
        }
    };
}

mod preloaded {
    use super::*;

    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| compiler().build("fork"));

    fn check(arguments: &[&str]) {
        assert_passes_on_both(&PROGRAM, arguments);
    }

    fork_cases!();
}

mod global_allocator {
    use super::*;

    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
        let with_rust = compiler().arg("-DRUST_HEAP").arg(&RUST_LIBRARIES.static_on_weir);
        with_rust.arg("-lm").build("fork-rust")
    });

    /// The C library stays on its own `malloc`, as in any Rust program.
    fn check(arguments: &[&str]) {
        assert_passes(on_glibc(&*PROGRAM).args(arguments));
    }

    fork_cases!();
}
