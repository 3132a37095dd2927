//! A program that works under glibc works under weir.
//!
//! These tests know nothing of the allocator's insides. Each runs a program of `programs/` twice:
//! on glibc's `malloc`, which proves the test, and on weir. Each module is one kind of situation.
//!
//! `WEIR_TEST_LIBRARY` names a `libweir.so` to test in place of the one that `weir lib` prints.

mod build;
mod memory_cgroup;
mod run;

mod address_space;
mod checked;
mod conformance;
mod fitted;
mod fork;
mod giving_back;
mod guards;
mod late_loading;
mod linking;
mod misuse;
mod operators;
mod pools;
mod profiles;
mod purge_thread;
mod purge_thread_end;
mod real_programs;
mod restricted;
mod soak;
mod statistics;
mod threads;

// `build` compiles this one with a cargo of its own. It is named here so that rustfmt finds it.
#[cfg(false)]
#[path = "programs/rust_library.rs"]
mod rust_library;
