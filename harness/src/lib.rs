//! The harness that benchmarks and tunes allocators.

mod commands;
mod error;
mod harness;
mod output;

pub use harness::Harness;
