//! The allocators that a worker can measure, each adapted to the workloads' `Heap` trait.
//!
//! To add one, add a line to [`register`]. A `GlobalAlloc` with no settings needs only [`Plain`];
//! any other gets a file here that implements [`Allocator`].

mod collected;
mod jemalloc;
mod mimalloc;
mod pools;
mod preloaded;
mod symbols;
mod weir;

use std::alloc::{GlobalAlloc, System};
use std::collections::HashMap;

use weir_workloads::{Global, PatternSet};

pub(super) use jemalloc::{Control, RawSetting};
pub(super) use mimalloc::Mimalloc;
pub(crate) use preloaded::Preloaded;
pub(super) use weir::MALLOC_ALIGNMENT;

use crate::model::protocol::Fault;
use crate::model::registry::{AllocatorInfo, Registry};
use crate::worker::Session;

/// An allocator's [`Allocator::serve`], with its type and that of the patterns erased.
type Serve = Box<dyn FnOnce(&mut Session) -> Result<(), Fault>>;

/// The allocators that are compiled into this program: their descriptions, and the code to run each.
pub(crate) struct BuiltinAllocators {
    registry: Registry,
    by_name: HashMap<String, Serve>,
}

impl BuiltinAllocators {
    /// The allocators that every build has, each compiled into the loops of the patterns `S`.
    pub fn new<S: PatternSet>() -> Self {
        let mut allocators = Self { registry: Registry::new::<S>(), by_name: HashMap::new() };
        register::<S>(&mut allocators);
        allocators
    }

    /// Adds an allocator, in place of any other of its name.
    pub fn add<S: PatternSet>(&mut self, allocator: impl Allocator) {
        let info = allocator.info();
        self.by_name.insert(info.name.clone(), Box::new(|session| allocator.serve::<S>(session)));
        self.registry.add(info);
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// Runs the session on the allocator of this name.
    pub(super) fn serve(&mut self, name: &str, session: &mut Session) -> Result<(), Fault> {
        match self.by_name.remove(name) {
            Some(serve) => serve(session),
            None => Err(Fault::not_loaded(format!("this build has no allocator `{name}`"))),
        }
    }
}

/// An allocator under test.
pub(crate) trait Allocator: 'static {
    /// Its name and summary. This must not call the allocator: every worker asks it of every
    /// allocator, and only the one that is measured may start up.
    fn info(&self) -> AllocatorInfo;

    /// Sets the allocator up, and passes its heap to [`Session::run`]. It is called once, in a
    /// worker.
    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault>;
}

/// A `GlobalAlloc` with nothing to set up.
pub(crate) struct Plain<A> {
    name: String,
    summary: &'static str,
    /// Called only in the allocator's own workers, since it may start the allocator up.
    version: fn() -> Option<String>,
    allocator: A,
}

impl<A> Plain<A> {
    pub fn new(
        name: &str,
        summary: &'static str,
        version: fn() -> Option<String>,
        allocator: A,
    ) -> Self {
        Self { name: name.into(), summary, version, allocator }
    }
}

impl<A: GlobalAlloc + Sync + 'static> Allocator for Plain<A> {
    fn info(&self) -> AllocatorInfo {
        AllocatorInfo { name: self.name.clone(), summary: self.summary }
    }

    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.version = (self.version)();
        session.run::<S, _>(Global(self.allocator))
    }
}

/// Adds the allocators that every build has.
fn register<S: PatternSet>(allocators: &mut BuiltinAllocators) {
    allocators.add::<S>(Plain::new(
        "system",
        "The C library's malloc",
        || Some(crate::system::machine::glibc_version()),
        System,
    ));
    allocators.add::<S>(jemalloc::Jemalloc);
    allocators.add::<S>(Plain::new(
        "mimalloc",
        "mimalloc 3, from the mimalloc crate",
        || Some(Mimalloc::builtin().version()),
        ::mimalloc::MiMalloc,
    ));
    #[cfg(feature = "snmalloc")]
    allocators.add::<S>(Plain::new(
        "snmalloc",
        "snmalloc, from the snmalloc-rs crate",
        || None,
        snmalloc_rs::SnMalloc,
    ));
    allocators.add::<S>(weir::Weir);
}
