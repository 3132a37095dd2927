//! The allocators that are compiled in. A new one is a line in [`register`], with a file if it
//! takes settings.

mod collected;
mod jemalloc;
mod pools;
mod preloaded;
mod weir;

use std::alloc::{GlobalAlloc, System};

use weir_workloads::{Global, PatternSet};

pub(crate) use preloaded::Preloaded;

use crate::harness::Registry;
use crate::model::protocol::Fault;
use crate::worker::Session;

pub(crate) struct About {
    pub name: String,
    pub summary: &'static str,
}

/// An allocator under test.
pub(crate) trait Allocator: 'static {
    /// Must not call the allocator, since every process asks this of every one.
    fn about(&self) -> About;

    /// Sets the allocator up, proves that its settings hold, and passes its heap to
    /// [`Session::run`]. It is called once, in a worker.
    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault>;
}

/// A `GlobalAlloc` with nothing to set up.
pub(crate) struct Plain<A> {
    name: String,
    summary: &'static str,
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
    fn about(&self) -> About {
        About { name: self.name.clone(), summary: self.summary }
    }

    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.version = (self.version)();
        session.run::<S, _>(Global(self.allocator), |_, _| ())
    }
}

fn mimalloc_version() -> Option<String> {
    unsafe extern "C" {
        safe fn mi_version() -> std::ffi::c_int;
    }
    Some(preloaded::mimalloc_version(mi_version()))
}

pub(crate) fn register<S: PatternSet>(registry: &mut Registry) {
    registry.add::<S>(Plain::new(
        "system",
        "The C library's malloc",
        || Some(crate::system::machine::glibc_version()),
        System,
    ));
    registry.add::<S>(jemalloc::Jemalloc);
    registry.add::<S>(Plain::new(
        "mimalloc",
        "mimalloc 3, from the mimalloc crate",
        mimalloc_version,
        mimalloc::MiMalloc,
    ));
    #[cfg(feature = "snmalloc")]
    registry.add::<S>(Plain::new(
        "snmalloc",
        "snmalloc, from the snmalloc-rs crate",
        || None,
        snmalloc_rs::SnMalloc,
    ));
    registry.add::<S>(weir::Weir);
}
