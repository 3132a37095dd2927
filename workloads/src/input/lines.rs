//! Reads a text line by line, through one fixed buffer.
//!
//! The text formats of traces use this. A trace may have gigabytes, so no line is copied or checked
//! to be valid UTF-8. UTF-16 is converted on the way, and lines may end in LF, CRLF or CR.

use std::io::Read;
use std::ops::Range;
use std::path::PathBuf;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::encoding::encoding_from_start;
use super::{Input, is_cut_off};
use crate::error::Error;

/// The longest line, in bytes: far more than the longest symbol that a trace may quote.
const MAX_LINE: usize = 1 << 20;

/// A reader of lines, which knows its place for error messages.
pub(crate) struct Lines {
    path: PathBuf,
    reader: Box<dyn Read>,
    buffer: Box<[u8]>,
    /// The part of the buffer that has been read from the file, and not yet returned.
    unread: Range<usize>,
    /// The number of the line that was returned last, from 1.
    pub line_number: u64,
    /// Whether that line ran to the end of the file with no line ending, and so may be incomplete.
    pub lacks_line_ending: bool,
    /// Whether the compressed stream ended too soon.
    pub is_cut_off: bool,
    /// Whether the last line ending was a CR, so that an LF right after it is part of it.
    is_after_cr: bool,
}

impl Lines {
    pub fn new(input: Input) -> Self {
        let path = input.path.clone();
        let reader: Box<dyn Read> = match encoding_from_start(input.first_bytes()) {
            None => Box::new(input),
            encoding => Box::new(
                DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(input),
            ),
        };
        Self {
            path,
            reader,
            buffer: vec![0; MAX_LINE + 1].into(),
            unread: 0..0,
            line_number: 0,
            lacks_line_ending: false,
            is_cut_off: false,
            is_after_cr: false,
        }
    }

    /// An error at the line that was returned last.
    pub fn error(&self, problem: impl ToString) -> Error {
        Error::line(&self.path, self.line_number, problem)
    }

    /// The next line, without the spaces around it. `None` at the end of the text.
    #[inline]
    pub fn next_line(&mut self) -> Result<Option<&[u8]>, Error> {
        // How many of the unread bytes are known to hold no line ending.
        let mut searched = 0;
        let line = loop {
            let start = self.unread.start;
            let unsearched = &self.buffer[start + searched..self.unread.end];
            if let Some(offset) = memchr::memchr2(b'\n', b'\r', unsearched) {
                let end = start + searched + offset;
                let ending = self.buffer[end];
                let completes_crlf = self.is_after_cr && end == start && ending == b'\n';
                self.is_after_cr = ending == b'\r';
                self.unread.start = end + 1;
                if completes_crlf {
                    continue;
                }
                break start..end;
            }

            searched = self.unread.len();
            let bytes_added = self.refill()?;
            if bytes_added == 0 {
                // The last line of a stream that was cut off is surely incomplete, so drop it.
                if self.unread.is_empty() || self.is_cut_off {
                    return Ok(None);
                }
                self.lacks_line_ending = true;
                break std::mem::take(&mut self.unread);
            }
        };
        self.line_number += 1;
        Ok(Some(self.buffer[line].trim_ascii()))
    }

    /// Moves the unread bytes to the front of the buffer, and reads more after them. Returns how
    /// many were read, which is 0 at the end of the file.
    #[cold]
    fn refill(&mut self) -> Result<usize, Error> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        if self.unread.end == self.buffer.len() {
            let problem = "the line is longer than 1 MiB";
            return Err(Error::line(&self.path, self.line_number + 1, problem));
        }
        let count = match self.reader.read(&mut self.buffer[self.unread.end..]) {
            Ok(count) => count,
            Err(error) if is_cut_off(&error) => {
                self.is_cut_off = true;
                0
            }
            Err(error) => return Err(Error::file(&self.path, error)),
        };
        self.unread.end += count;
        Ok(count)
    }
}
