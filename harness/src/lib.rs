//! The harness that benchmarks and tunes allocators: the whole `weir` command, as a library.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     weir_harness::Harness::new().allocator("mine", std::alloc::System).main()
//! }
//! ```
//!
//! `examples/own_allocator.rs` adds a pattern too. This crate sets the program's
//! `#[global_allocator]`, so that the harness's own data is in no heap that it measures.

// Data goes one way: suite, plan, runner and workers, statistics, result, output.
mod allocators;
mod commands;
mod counters;
mod error;
mod event_log;
mod files;
#[doc(hidden)] // For `fuzz/` alone.
pub mod fuzzing;
mod harness;
mod interrupt;
mod libraries;
mod machine;
mod measure;
mod output;
mod plan;
mod protocol;
mod report;
mod result;
mod runner;
mod stats;
mod suite;
mod track;
mod tune;
mod worker;

pub use harness::Harness;
pub use weir_workloads as workloads;

#[global_allocator]
static OWN_HEAP: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;
