//! The entry point, shared by the `weir` binary and by programs that extend it.

use std::alloc::GlobalAlloc;
use std::marker::PhantomData;
use std::process::ExitCode;

use weir_workloads::{Builtin, PatternSet};

use crate::worker::allocators::{BuiltinAllocators, Plain};
use crate::{cli, worker};

/// The whole `weir` command line, to which a program can add allocators and patterns.
///
/// `S` is the set of allocation patterns that suites can name. The [crate's documentation](crate)
/// has an example.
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
        let is_worker = std::env::args_os().nth(1).is_some_and(|word| word == worker::ARGUMENT);
        if is_worker {
            return worker::main::<S>(self.allocators);
        }
        match cli::dispatch(self.allocators.registry()) {
            Ok(outcome) => outcome.into(),
            Err(error) => error.report(),
        }
    }
}
