//! The colours that mark verdicts in a terminal. They repeat what the text says, and add nothing.

use anstream::{AutoStream, ColorChoice};
use anstyle::AnsiColor;

use crate::stats::Verdict;

/// What a cell means for its reader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tone {
    #[default]
    Plain,
    Good,
    Bad,
    Unsure,
}

impl Tone {
    /// The tone of a cell that starts with a verdict's word, as those of a `verdict` column do.
    pub fn of_word(cell: &str) -> Self {
        match cell.split([':', ' ']).next().unwrap_or_default() {
            "faster" | "better" | "improvement" => Self::Good,
            "slower" | "worse" | "regression" | "failed" => Self::Bad,
            "crashed" | "corrupt" | "timeout" | "out-of-memory" | "not-loaded" => Self::Bad,
            "inconclusive" | "undecided" => Self::Unsure,
            _ => Self::Plain,
        }
    }
}

impl From<Verdict> for Tone {
    fn from(verdict: Verdict) -> Self {
        Self::of_word(verdict.name())
    }
}

/// Whether text gets colour.
#[derive(Clone, Copy)]
pub(super) enum Colour {
    Off,
    On,
}

impl Colour {
    /// On for a terminal. `NO_COLOR`, `CLICOLOR`, `CLICOLOR_FORCE` and `TERM` count as they do for
    /// the help text.
    pub fn of_standard_output() -> Self {
        match AutoStream::choice(&std::io::stdout()) {
            ColorChoice::Never => Self::Off,
            _ => Self::On,
        }
    }

    /// The text in the tone's colour. The spaces around it stay plain, so that they can be trimmed.
    pub fn paint(self, text: &str, tone: Tone) -> String {
        let colour = match (self, tone) {
            (Self::Off, _) | (_, Tone::Plain) => return text.into(),
            (_, Tone::Good) => AnsiColor::Green,
            (_, Tone::Bad) => AnsiColor::Red,
            (_, Tone::Unsure) => AnsiColor::Yellow,
        };
        let words = text.trim();
        if words.is_empty() {
            return text.into();
        }
        let style = colour.on_default();
        text.replacen(words, &format!("{style}{words}{style:#}"), 1)
    }
}
