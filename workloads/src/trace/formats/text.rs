//! What the text formats share.

use super::Format;
use crate::Error;
use crate::input::{Input, Lines};
use crate::trace::{Event, Source};

/// Reads one format's lines. No line is blank or has spaces round it.
pub(super) trait Grammar: Default + 'static {
    const NAME: &str;
    const HAS_THREADS: bool;

    fn recognizes(first_line: &str) -> bool;

    /// The next of the events of a line that had several.
    fn pending(&mut self) -> Option<Event> {
        None
    }

    /// The line's event, if it has one; or what is wrong with it.
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, &'static str>;
}

pub(super) const fn format<G: Grammar>() -> Format {
    Format {
        name: G::NAME,
        has_threads: G::HAS_THREADS,
        recognizes: |_, text| {
            let mut lines = text.split(['\n', '\r']).map(str::trim);
            lines.find(|line| !line.is_empty() && !line.starts_with('#')).is_some_and(G::recognizes)
        },
        open: |input: Input| {
            Ok(Box::new(Text {
                lines: Lines::new(input),
                grammar: G::default(),
                is_cut_off: false,
            }))
        },
    }
}

struct Text<G> {
    lines: Lines,
    grammar: G,
    is_cut_off: bool,
}

impl<G: Grammar> Source for Text<G> {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(event) = self.grammar.pending() {
                return Ok(Some(event));
            }
            let Some(line) = self.lines.next()? else { return Ok(None) };
            if line.is_empty() || line[0] == b'#' {
                continue;
            }
            match self.grammar.parse(line) {
                Ok(None) => {}
                Ok(event) => return Ok(event),
                Err(problem) => {
                    let shown: String =
                        String::from_utf8_lossy(line).escape_debug().take(60).collect();
                    if !self.lines.is_unfinished {
                        return Err(self.lines.error(format!("{problem} in `{shown}`")));
                    }
                    self.is_cut_off = true;
                }
            }
        }
    }

    fn error(&self, problem: String) -> Error {
        self.lines.error(problem)
    }

    fn is_cut_off(&self) -> bool {
        self.is_cut_off || self.lines.is_cut_off
    }
}

pub(super) fn words(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

#[inline]
fn digits(word: &[u8], radix: u32) -> Option<u64> {
    let add = |value: u64, &byte: &u8| {
        value.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into())
    };
    word.iter().try_fold(0, add).filter(|_| !word.is_empty())
}

#[inline]
pub(super) fn decimal(word: Option<&[u8]>) -> Result<u64, &'static str> {
    digits(word.ok_or("a number is missing")?, 10).ok_or("a number is not decimal, or too large")
}

#[inline]
pub(super) fn hex(word: Option<&[u8]>) -> Result<u64, &'static str> {
    match word.ok_or("a number is missing")? {
        b"(nil)" => Some(0),
        [b'0', b'x' | b'X', rest @ ..] | rest => digits(rest, 16),
    }
    .ok_or("a number is not hexadecimal, or too large")
}
