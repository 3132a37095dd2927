//! The shared libraries that the build script puts inside the `weir` binary, so that the binary is
//! all that a user installs. They are written out when they are first needed.

use std::path::PathBuf;

use super::cache::Cache;
use super::error::LoadError;
use super::library::require_preloadable;

/// A library that the `weir` binary carries.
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
        // Gives a library's file name and its bytes.
        macro_rules! built {
            ($name:literal) => {
                ($name, &include_bytes!(concat!(env!("OUT_DIR"), "/", $name))[..])
            };
        }
        let (name, contents) = match self {
            Embedded::Malloc => built!("libweir.so"),
            Embedded::Recorder => built!("libweir_recorder.so"),
            Embedded::Monitor => built!("libmalloc_monitor.so"),
        };
        // For a static target the build script leaves the files empty.
        if contents.is_empty() {
            return Err(LoadError::unfit(name, "is not in this build, which is static"));
        }
        require_preloadable(Cache::open()?.store(name, contents)?)
    }
}
