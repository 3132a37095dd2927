//! Why a request was not served.

use core::fmt;

/// Why a request was not served. Every structure is still consistent afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The memory would pass the arena's commit limit, or is kept for the reservoir.
    CommitLimit,
    /// The operating system gave no memory.
    System,
    /// The pool can never serve this request, for the reason given.
    Unsupported(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CommitLimit => "the commit limit is reached",
            Self::System => "the system has no memory to give",
            Self::Unsupported(reason) => reason,
        })
    }
}

impl core::error::Error for Error {}

/// What a consistency check found wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inconsistency(pub &'static str);

impl fmt::Display for Inconsistency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl core::error::Error for Inconsistency {}

/// The result of a consistency check.
pub type Checked = Result<(), Inconsistency>;

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(Inconsistency(otherwise)) }
}
