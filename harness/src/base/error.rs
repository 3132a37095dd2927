//! How a command ends: with an [`Outcome`] if it did its job, or else with an [`Error`].
//!
//! Every layer returns this one error type, which is a message for the user. `Harness::main` prints
//! it, and turns either ending into the exit status.

use std::fmt::{self, Display};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use super::{interrupt, text};

/// The exit status for bad usage or bad input.
const ERROR_STATUS: u8 = 2;
/// Only this many characters of an unknown name are compared, so that a huge one takes no time.
const MAX_COMPARED_CHARS: usize = 100;
/// A name is suggested only if its Jaro-Winkler similarity, from 0 to 1, is above this.
const MIN_SIMILARITY: f64 = 0.7;
/// The most choices that a message lists, to keep it to a few lines.
const MAX_LISTED_CHOICES: usize = 24;
/// The most characters of a user's text that a message repeats.
const MAX_QUOTED_CHARS: usize = 80;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The exit status of a command that did its job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outcome(pub(crate) u8);

impl Outcome {
    /// All went well.
    pub(crate) const DONE: Self = Self(0);
    /// A comparison found a regression.
    pub(crate) const REGRESSION: Self = Self(1);
    /// A workload failed under some allocator.
    pub(crate) const CASE_FAILED: Self = Self(3);

    /// A program's own status. As in a shell, one that a signal killed has 128 plus its number.
    pub(crate) fn of_program(status: ExitStatus) -> Self {
        let signal_code = status.signal().map(|signal| 128 + signal);
        Self(status.code().or(signal_code).unwrap_or(1) as u8)
    }
}

impl From<Outcome> for ExitCode {
    fn from(outcome: Outcome) -> Self {
        Self::from(outcome.0)
    }
}

/// Why a command could not do its job: bad usage, bad input or an interruption.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Error {
    /// What went wrong.
    cause: String,
    /// What the user can do about it.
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

    /// Puts the place where it happened, such as a file's name, before the cause.
    pub(crate) fn at(mut self, place: impl Display) -> Self {
        self.cause = format!("{place}: {}", self.cause);
        self
    }

    /// Prints the error and gives the exit status. After an interruption, that is the status that a
    /// shell gives for the signal.
    pub(crate) fn report(&self) -> ExitCode {
        // With standard error closed there is nobody left to tell.
        let _ = writeln!(std::io::stderr(), "error: {self}");
        ExitCode::from(interrupt::status().unwrap_or(ERROR_STATUS))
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
    /// The error reads `{doing}: {cause}`.
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|cause| Error::new(format!("{doing}: {cause}")))
    }
}

/// The error for a `name` that is not among the `known` ones. It suggests the most similar one, and
/// lists the choices. `what` is the kind of thing that was named, such as "allocator".
pub(crate) fn unknown<S: AsRef<str>>(
    what: &str,
    name: &str,
    known: impl IntoIterator<Item = S>,
) -> Error {
    let choices: Vec<String> = known.into_iter().map(|choice| choice.as_ref().to_owned()).collect();
    let suggestion = match most_similar(name, &choices) {
        Some(choice) => format!("did you mean `{choice}`? "),
        None => String::new(),
    };
    let listed = if choices.len() > MAX_LISTED_CHOICES {
        choices[..MAX_LISTED_CHOICES].join(", ") + ", …"
    } else {
        choices.join(", ")
    };
    Error::new(format!("unknown {what} {}", quoted(name)))
        .help(format!("{suggestion}The choices are: {listed}"))
}

/// The choice that `name` is most likely a misspelling of, if any is close. Letter case is ignored.
fn most_similar<'a>(name: &str, choices: &'a [String]) -> Option<&'a String> {
    let name: String = name.to_lowercase().chars().take(MAX_COMPARED_CHARS).collect();
    let similarity = |choice: &str| strsim::jaro_winkler(&choice.to_lowercase(), &name);
    let best =
        choices.iter().max_by(|left, right| similarity(left).total_cmp(&similarity(right)))?;
    (similarity(best) > MIN_SIMILARITY).then_some(best)
}

/// A user's text in backquotes, for a message: shortened, and with no control characters.
pub(crate) fn quoted(user_text: &str) -> String {
    let shown: String = user_text.chars().take(MAX_QUOTED_CHARS).collect();
    let ellipsis = if shown.len() < user_text.len() { "…" } else { "" };
    format!("`{}{ellipsis}`", text::printable(&shown))
}
