//! Which allocators and patterns this program has, so that a suite can be checked against them.
//!
//! These are descriptions only. The code that runs each allocator is in the `worker` layer.

use std::path::Path;

use weir_workloads::{Job, PatternInfo, PatternSet, Workload};

/// The description of an allocator that is compiled in.
pub(crate) struct AllocatorInfo {
    pub name: String,
    pub summary: &'static str,
}

/// The allocators and patterns of this program, with their types erased.
pub(crate) struct Registry {
    pub allocators: Vec<AllocatorInfo>,
    pub patterns: Vec<PatternInfo>,
    /// Checks a workload and reads its files. The path is a folder for translated traces.
    pub load: fn(&Workload, &Path) -> Result<Job, weir_workloads::Error>,
}

impl Registry {
    /// A registry with the patterns `S`, and no allocators yet.
    pub fn new<S: PatternSet>() -> Self {
        Self { allocators: Vec::new(), patterns: S::list(), load: Job::load::<S> }
    }

    /// A registry that only names the usual allocators. It is for tests of the suite reader, which
    /// run nothing and so need not compile every pattern for every allocator.
    pub fn with_usual_names() -> Self {
        let mut registry = Self::new::<weir_workloads::Builtin>();
        for name in ["system", "jemalloc", "mimalloc", "weir"] {
            registry.add(AllocatorInfo { name: name.into(), summary: "" });
        }
        registry
    }

    /// Adds an allocator, in place of any other of its name.
    pub fn add(&mut self, allocator: AllocatorInfo) {
        self.allocators.retain(|other| other.name != allocator.name);
        self.allocators.push(allocator);
    }

    /// The allocators' names.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.allocators.iter().map(|allocator| allocator.name.as_str())
    }
}
