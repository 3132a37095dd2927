//! How a command ends: an [`Outcome`] or an [`Error`], each with its exit status.

use std::fmt::{self, Display};
use std::io::Write;
use std::process::ExitCode;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The end of a command that did its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outcome(pub(crate) u8);

impl Outcome {
    pub(crate) const DONE: Self = Self(0);
}

impl From<Outcome> for ExitCode {
    fn from(outcome: Outcome) -> Self {
        Self::from(outcome.0)
    }
}

/// Bad usage or bad input: exit status 2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Error {
    cause: String,
    help: Option<String>,
}

impl Error {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), help: None }
    }

    /// Adds what the user can do about it.
    pub(crate) fn help(mut self, remedy: impl Display) -> Self {
        self.help = Some(remedy.to_string());
        self
    }

    /// Prints the error and gives the exit status.
    pub(crate) fn report(&self) -> ExitCode {
        // With standard error closed there is nobody left to tell.
        let _ = writeln!(std::io::stderr(), "error: {self}");
        ExitCode::from(2)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        match &self.help {
            Some(help) => write!(f, "\n  help: {help}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

/// Turns any failure into an [`Error`] that says what was being done.
pub(crate) trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|cause| Error::new(format!("{doing}: {cause}")))
    }
}
