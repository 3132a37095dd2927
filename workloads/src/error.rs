//! What can go wrong: bad input before a run, and a failure during one.

use std::path::{Path, PathBuf};

/// Bad input: a workload, profile or trace that cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key of the workload has a value that cannot work.
    #[error("`{key}` {problem}")]
    Key {
        /// The key, as a suite spells it.
        key: String,
        /// What is wrong, as the rest of a sentence that starts with the key.
        problem: String,
    },
    /// A file could not be read or written, or is not what it should be.
    #[error("{}: {problem}", location(path, *line))]
    File {
        /// The file.
        path: PathBuf,
        /// The line, from 1, if the fault lies in one.
        line: Option<u64>,
        /// What is wrong.
        problem: String,
    },
}

/// `PATH` or `PATH, line N`, for the start of a message.
fn location(path: &Path, line: Option<u64>) -> String {
    match line {
        Some(line) => format!("{}, line {line}", path.display()),
        None => path.display().to_string(),
    }
}

impl Error {
    /// A problem with the value of one key of the workload.
    pub(crate) fn key(key: &str, problem: impl ToString) -> Self {
        Self::Key { key: key.to_owned(), problem: problem.to_string() }
    }

    /// A problem in one line of a file.
    pub(crate) fn line(path: &Path, line: u64, problem: impl ToString) -> Self {
        Self::File { path: path.to_owned(), line: Some(line), problem: problem.to_string() }
    }

    /// A problem with a file as a whole.
    pub(crate) fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.to_owned(), line: None, problem: problem.to_string() }
    }
}

/// Why a run stopped early. The blocks that it still held are leaked, since the heap is suspect.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The heap returned null.
    #[error("the allocator refused a block of {size} bytes")]
    OutOfMemory {
        /// The size that was asked for.
        size: usize,
    },
    /// The heap broke its contract.
    #[error("the block of {size} bytes at {address:#x} {problem}")]
    Corrupt {
        /// Where the block starts.
        address: usize,
        /// The size that was asked for.
        size: usize,
        /// What is wrong, as the rest of a sentence that starts with the block.
        problem: &'static str,
    },
    /// The workload cannot measure this heap, for the reason given.
    #[error("{0}")]
    Unsupported(&'static str),
    /// The workload itself could not go on: it got no thread or mapping, or code panicked.
    #[error("{0}")]
    Other(String),
}

impl Failure {
    /// A live block does not hold what the workload wrote to it.
    #[cold]
    pub(crate) fn overwritten(block: *const u8, size: usize) -> Self {
        Self::Corrupt { address: block.addr(), size, problem: "was overwritten while it was live" }
    }

    /// The operating system refused `action`, which completes the words "cannot …".
    pub(crate) fn system(action: &str, cause: impl std::fmt::Display) -> Self {
        Self::Other(format!("cannot {action}: {cause}"))
    }
}
