//! The crate's two kinds of failure: a request that is refused, and a structure that is corrupt.

use core::fmt;

/// Why a request was not served. Every structure is still consistent afterwards.
///
/// ```
/// use weir_alloc::params::{COMMIT_LIMIT, Config};
/// use weir_alloc::{Arena, Error};
///
/// let arena = Arena::new(&Config::new().with(&COMMIT_LIMIT, 1 << 20)?);
/// assert_eq!(arena.alloc(2 << 20), Err(Error::CommitLimit));
/// # Ok::<(), weir_alloc::params::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The memory would pass the arena's commit limit, or is kept for the reservoir.
    CommitLimit,
    /// The operating system gave no memory, or the request is larger than any machine could serve.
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

/// What a consistency check found wrong, in words. `examples/stack_class.rs` makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inconsistency(pub &'static str);

impl fmt::Display for Inconsistency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl core::error::Error for Inconsistency {}

/// The result of a consistency check. See [`Pool`](crate::Pool) for an example.
pub type Checked = Result<(), Inconsistency>;

/// One step of a consistency check: fails with the words `problem` unless `condition` is true.
pub(crate) fn ensure(condition: bool, problem: &'static str) -> Checked {
    if condition { Ok(()) } else { Err(Inconsistency(problem)) }
}
