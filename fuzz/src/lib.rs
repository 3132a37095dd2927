//! The properties that weir's fuzzers check.
//!
//! Each public function takes any bytes, and panics if weir mishandles them. It returns whether the
//! bytes were accepted as valid input, so that tests can tell that a search gets past the first
//! check. Each has a libFuzzer target of its name in `targets/`, which `fuzz/run` runs, and seed
//! inputs in `cases/`, which `cargo test` replays and mutates.

mod operations;
mod readers;
#[cfg(test)]
mod tests;

pub use operations::{heap, pools};
pub use readers::{
    binary_trace, event_log, heap_profile, metric, profile, settings, stored, suite, system_text,
    text_trace,
};
