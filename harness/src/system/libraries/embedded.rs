//! The libraries that the build script puts inside the `weir` binary, so that the binary is
//! all that a user installs. They are written out when they are first needed.

use std::path::PathBuf;

use super::cache::Cache;
use super::error::LoadError;
use super::library::require_preloadable;

/// A library as the build script made it. It is empty if this build could not have it.
pub(crate) struct BuiltFile {
    pub name: &'static str,
    pub contents: &'static [u8],
}

macro_rules! built {
    ($name:literal) => {
        BuiltFile { name: $name, contents: include_bytes!(concat!(env!("OUT_DIR"), "/", $name)) }
    };
}

static LIBWEIR: BuiltFile = built!("libweir.so");

/// The libraries that a C or C++ program can be linked to.
pub(crate) static LINKABLE: [&BuiltFile; 3] =
    [&LIBWEIR, &built!("libweir.a"), &built!("libweir_pools.a")];

/// A shared library that the `weir` binary carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Embedded {
    /// `libweir.so`, the drop-in malloc.
    Malloc,
    /// The library that `weir record` preloads.
    Recorder,
    /// The library that is preloaded into a command's untimed run.
    Monitor,
}

impl Embedded {
    /// Writes the library to the user's cache folder, unless it is there already, and gives a path
    /// that `LD_PRELOAD` can hold.
    pub fn path(self) -> Result<PathBuf, LoadError> {
        let &BuiltFile { name, contents } = match self {
            Embedded::Malloc => &LIBWEIR,
            Embedded::Recorder => &built!("libweir_recorder.so"),
            Embedded::Monitor => &built!("libmalloc_monitor.so"),
        };
        // For a static target the build script leaves the files empty.
        if contents.is_empty() {
            return Err(LoadError::unfit(name, "is not in this build, which is static"));
        }
        require_preloadable(Cache::open()?.store(name, contents)?)
    }
}
