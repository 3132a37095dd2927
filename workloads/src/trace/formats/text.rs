//! What the text formats of traces share.
//!
//! A format implements [`LineParser`]. This module does the rest: it skips blank lines and `#`
//! comments, quotes a bad line in the error, and tolerates a last line that was cut short.

use super::Format;
use crate::error::Error;
use crate::input::{Input, Lines, decode};
use crate::trace::{Event, EventSource};

/// The most characters of a bad line that an error quotes.
const MAX_QUOTED_CHARS: usize = 60;

/// What is wrong with a line.
pub(super) type Problem = &'static str;

/// Reads the lines of one format. No line is blank, a comment, or has spaces around it.
pub(super) trait LineParser: Default + 'static {
    /// As messages show it.
    const NAME: &str;
    /// Whether the format records which thread made each call.
    const HAS_THREADS: bool;

    /// Whether a file that starts with this line has this format.
    fn recognizes(first_line: &str) -> bool;

    /// A parser for a file with this start, for a format that must look ahead.
    fn for_file(_first_text: &str) -> Self {
        Self::default()
    }

    /// The line's event, if it has one.
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Problem>;

    /// For a format in which one line can stand for many events: the next of those that `parse` has
    /// queued. They are all taken before the next line is parsed.
    fn next_queued_event(&mut self) -> Option<Event> {
        None
    }
}

/// The format whose lines `P` parses.
pub(super) const fn format<P: LineParser>() -> Format {
    Format {
        name: P::NAME,
        has_threads: P::HAS_THREADS,
        recognizes: recognizes::<P>,
        open: open::<P>,
    }
}

fn recognizes<P: LineParser>(_first_bytes: &[u8], first_text: &str) -> bool {
    let mut lines = first_text.split(['\n', '\r']).map(str::trim);
    let first_line = lines.find(|line| !line.is_empty() && !line.starts_with('#'));
    first_line.is_some_and(P::recognizes)
}

fn open<P: LineParser>(input: Input) -> Result<Box<dyn EventSource>, Error> {
    let (first_text, _is_doubtful) = decode(input.first_bytes());
    let parser = P::for_file(&first_text);
    let lines = Lines::new(input);
    Ok(Box::new(TextReader { lines, parser, is_last_line_cut: false }))
}

struct TextReader<P> {
    lines: Lines,
    parser: P,
    is_last_line_cut: bool,
}

impl<P: LineParser> EventSource for TextReader<P> {
    fn next_event(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(event) = self.parser.next_queued_event() {
                return Ok(Some(event));
            }
            let Some(line) = self.lines.next_line()? else { return Ok(None) };
            if line.is_empty() || line[0] == b'#' {
                continue;
            }
            match self.parser.parse(line) {
                Ok(None) => {}
                Ok(Some(event)) => return Ok(Some(event)),
                Err(problem) => {
                    let quoted = quote(line);
                    if !self.lines.lacks_line_ending {
                        return Err(self.lines.error(format!("{problem} in `{quoted}`")));
                    }
                    // The writer was stopped within its last line.
                    self.is_last_line_cut = true;
                }
            }
        }
    }

    fn error(&self, problem: String) -> Error {
        self.lines.error(problem)
    }

    fn is_cut_off(&self) -> bool {
        self.is_last_line_cut || self.lines.is_cut_off
    }
}

/// The start of a line, in a form that is safe to print.
fn quote(line: &[u8]) -> String {
    String::from_utf8_lossy(line).escape_debug().take(MAX_QUOTED_CHARS).collect()
}

/// The words of a line, between any amount of white space.
pub(super) fn words(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Parses a decimal number. It takes an `Option`, so that it can be given `words.next()`.
#[inline]
pub(super) fn decimal(word: Option<&[u8]>) -> Result<u64, Problem> {
    let word = word.ok_or("a number is missing")?;
    parse_digits(word, 10).ok_or("a number is not decimal, or too large")
}

/// Parses a hexadecimal number, with or without `0x`. `(nil)` is how C's `%p` prints 0.
#[inline]
pub(super) fn hex(word: Option<&[u8]>) -> Result<u64, Problem> {
    let digits = match word.ok_or("a number is missing")? {
        b"(nil)" => return Ok(0),
        [b'0', b'x' | b'X', digits @ ..] => digits,
        digits => digits,
    };
    parse_digits(digits, 16).ok_or("a number is not hexadecimal, or too large")
}

/// `None` if there is no digit, if a byte is not one, or if the number overflows.
#[inline]
fn parse_digits(digits: &[u8], radix: u32) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    let mut value: u64 = 0;
    for &byte in digits {
        let digit = char::from(byte).to_digit(radix)?;
        value = value.checked_mul(radix.into())?.checked_add(digit.into())?;
    }
    Some(value)
}
