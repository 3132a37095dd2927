//! The entry point, shared by the `weir` binary and by programs that extend it.

use std::alloc::GlobalAlloc;
use std::marker::PhantomData;
use std::path::Path;
use std::process::ExitCode;

use weir_workloads::{Builtin, Job, PatternInfo, PatternSet, Workload};

use crate::cli;
use crate::model::protocol::Fault;
use crate::worker;
use crate::worker::Session;
use crate::worker::allocators::{self, About, Allocator, Plain};

/// The whole `weir` command line, with the patterns `S`.
pub struct Harness<S = Builtin> {
    registry: Registry,
    patterns: PhantomData<S>,
}

pub(crate) type Serve = Box<dyn FnOnce(&mut Session) -> Result<(), Fault>>;

/// The allocators and patterns of this program, with their types erased.
pub(crate) struct Registry {
    pub allocators: Vec<(About, Serve)>,
    pub patterns: Vec<PatternInfo>,
    pub load: fn(&Workload, &Path) -> Result<Job, weir_workloads::Error>,
}

impl Registry {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.allocators.iter().map(|(about, _)| about.name.as_str())
    }

    /// It takes the place of any other of its name.
    pub fn add<S: PatternSet>(&mut self, allocator: impl Allocator) {
        let about = allocator.about();
        self.allocators.retain(|(other, _)| other.name != about.name);
        self.allocators.push((about, Box::new(|session| allocator.serve::<S>(session))));
    }

    pub fn new<S: PatternSet>() -> Self {
        let mut registry =
            Self { allocators: Vec::new(), patterns: S::list(), load: Job::load::<S> };
        allocators::register::<S>(&mut registry);
        registry
    }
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
        Self { registry: Registry::new::<S>(), patterns: PhantomData }
    }
}

impl<S: PatternSet> Harness<S> {
    /// Adds an allocator, which suites and `--allocators` then know by `name`. It is compiled into
    /// each pattern's loop, as the built-in ones are. Only its own workers ever call it.
    #[must_use]
    pub fn allocator(mut self, name: &str, allocator: impl GlobalAlloc + Sync + 'static) -> Self {
        self.registry.add::<S>(Plain::new(name, "Added by this program", || None, allocator));
        self
    }

    /// Runs the command that the process's arguments name, and gives its exit status. Workers are
    /// further runs of this program, so `main` should do nothing else.
    pub fn main(self) -> ExitCode {
        match std::env::args_os().nth(1) {
            Some(word) if word == worker::ARGUMENT => worker::main::<S>(self.registry),
            _ => cli::dispatch(&self.registry).map_or_else(|error| error.report(), Into::into),
        }
    }
}
