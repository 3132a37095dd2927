//! The entry point, shared by the `weir` binary and by programs that extend it.

use std::alloc::GlobalAlloc;
use std::marker::PhantomData;
use std::process::ExitCode;

use weir_workloads::{Builtin, PatternSet};

use crate::worker::allocators::{BuiltinAllocators, Plain};
use crate::{cli, worker};

/// The whole `weir` command line, with the patterns `S`.
pub struct Harness<S = Builtin> {
    allocators: BuiltinAllocators,
    patterns: PhantomData<S>,
}

impl Harness {
    /// A harness with the built-in allocators and patterns.
    pub fn new() -> Self {
        Self::default()
    }
}

/// For patterns of your own: `Harness::<With<Builtin, Mine>>::default()`.
impl<S: PatternSet> Default for Harness<S> {
    fn default() -> Self {
        Self { allocators: BuiltinAllocators::new::<S>(), patterns: PhantomData }
    }
}

impl<S: PatternSet> Harness<S> {
    /// Adds an allocator, which suites and `--allocators` then know by `name`. It is compiled into
    /// each pattern's loop, as the built-in ones are. Only its own workers ever call it.
    #[must_use]
    pub fn allocator(mut self, name: &str, allocator: impl GlobalAlloc + Sync + 'static) -> Self {
        self.allocators.add::<S>(Plain::new(name, "Added by this program", || None, allocator));
        self
    }

    /// Runs the command that the process's arguments name, and gives its exit status. Workers are
    /// further runs of this program, so `main` should do nothing else.
    pub fn main(self) -> ExitCode {
        match std::env::args_os().nth(1) {
            Some(word) if word == worker::ARGUMENT => worker::main::<S>(self.allocators),
            _ => cli::dispatch(self.allocators.registry())
                .map_or_else(|error| error.report(), Into::into),
        }
    }
}
