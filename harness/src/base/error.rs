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
    pub(crate) const REGRESSION: Self = Self(1);
    pub(crate) const CASE_FAILED: Self = Self(3);
}

impl From<Outcome> for ExitCode {
    fn from(outcome: Outcome) -> Self {
        Self::from(outcome.0)
    }
}

/// Bad usage or bad input, with exit status 2; or an interruption.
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

    /// Says where it happened.
    pub(crate) fn at(mut self, place: impl Display) -> Self {
        self.cause = format!("{place}: {}", self.cause);
        self
    }

    /// Prints the error and gives the exit status.
    pub(crate) fn report(&self) -> ExitCode {
        // With standard error closed there is nobody left to tell.
        let _ = writeln!(std::io::stderr(), "error: {self}");
        ExitCode::from(crate::base::interrupt::status().unwrap_or(2))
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

/// The error for a name that is none of `known`, with the nearest of those.
pub(crate) fn unknown<S: AsRef<str>>(
    what: &str,
    name: &str,
    known: impl IntoIterator<Item = S>,
) -> Error {
    let known: Vec<String> = known.into_iter().map(|it| it.as_ref().to_owned()).collect();
    let start: String = name.to_lowercase().chars().take(100).collect();
    let likeness = |it: &&String| strsim::jaro_winkler(&it.to_lowercase(), &start);
    let nearest = known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|it| likeness(it) > 0.7);
    let guess = nearest.map(|it| format!("did you mean `{it}`? ")).unwrap_or_default();
    let (listed, more) =
        (known[..known.len().min(24)].join(", "), if known.len() > 24 { ", …" } else { "" });
    Error::new(format!("unknown {what} {}", quoted(name)))
        .help(format!("{guess}The choices are: {listed}{more}"))
}

/// Users' text for a message: short, and with no control characters.
pub(crate) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(80).collect();
    format!(
        "`{}{}`",
        super::text::printable(&start),
        if start.len() < text.len() { "…" } else { "" }
    )
}
