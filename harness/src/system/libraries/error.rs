//! The error for everything that finds, checks or preloads a malloc library.

use std::io;
use std::path::PathBuf;

/// Why a malloc library cannot be used, or cannot be used with a given program.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// A known allocator's shared library is not on this machine.
    #[error("no shared library of {name} is installed; {remedy}")]
    NotInstalled {
        /// The allocator.
        name: &'static str,
        /// How to get it.
        remedy: &'static str,
    },
    /// A library's file name is in none of the loader's folders.
    #[error("cannot find the library `{0}` in the loader's folders; give its path")]
    NoLibrary(String),
    /// A command's first word is in no folder of `PATH`.
    #[error("cannot find the program `{0}` in PATH")]
    NoProgram(String),
    /// A file is missing, or cannot be read or written.
    #[error("{}: {error}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What the system said.
        error: io::Error,
    },
    /// A file exists, but is not suitable.
    #[error("{} {cause}", path.display())]
    Unfit {
        /// The library, program or folder.
        path: PathBuf,
        /// What is wrong with it, as the rest of a sentence.
        cause: String,
    },
    /// `malloc` is not the one that was to be measured.
    #[error("malloc comes from {actual}, not from {expected}{detail}")]
    WrongMalloc {
        /// Whose it should be.
        expected: String,
        /// Whose it is.
        actual: String,
        /// What the loader said, if anything, after a colon.
        detail: String,
    },
}

impl LoadError {
    /// An error that reads `{path} {cause}`.
    pub(super) fn unfit(path: impl Into<PathBuf>, cause: impl Into<String>) -> Self {
        Self::Unfit { path: path.into(), cause: cause.into() }
    }

    /// A function for `map_err` that adds `path` to an I/O error.
    pub(super) fn file(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |error| Self::File { path: path.into(), error }
    }
}
