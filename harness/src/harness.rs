//! The entry point, shared by the `weir` binary and by programs that extend it.

use std::process::ExitCode;

use crate::commands;

/// The whole `weir` command line.
#[derive(Default)]
#[non_exhaustive]
pub struct Harness {}

impl Harness {
    /// A harness with the built-in allocators and patterns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs the command that the process's arguments name, and gives its exit status.
    pub fn main(self) -> ExitCode {
        match commands::dispatch(&self) {
            Ok(outcome) => outcome.into(),
            Err(error) => error.report(),
        }
    }
}
