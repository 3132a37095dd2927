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

// The layers, in order. Each uses only those before it.
mod base;

mod stats;

mod system;

mod model;

mod worker;

mod runner;

mod analysis;

mod render;

mod cli;

mod harness;

#[doc(hidden)] // For `fuzz/` alone.
pub mod fuzzing;

pub use harness::Harness;
pub use weir_workloads as workloads;

/// Holds the harness's own data, apart from every allocator that it measures.
#[global_allocator]
static OWN_HEAP: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;
