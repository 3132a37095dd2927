//! A text of any length, line by line.

use std::io::Read;
use std::path::PathBuf;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Input, is_cut_off, sniff};
use crate::Error;

/// Far more than the longest symbol that a trace may quote.
const MAX_LINE: usize = 1 << 20;

pub(crate) struct Lines {
    pub path: PathBuf,
    source: Box<dyn Read>,
    buffer: Box<[u8]>,
    unread: std::ops::Range<usize>,
    /// The number of the line that was given last, from 1.
    pub number: u64,
    /// Whether that line had no end, and so may have been cut.
    pub is_unfinished: bool,
    /// Whether the packing ended too soon.
    pub is_cut_off: bool,
    after_return: bool,
}

impl Lines {
    pub fn new(input: Input) -> Self {
        let path = input.path.clone();
        let source: Box<dyn Read> = match sniff(input.start()) {
            None => Box::new(input),
            encoding => Box::new(
                DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(input),
            ),
        };
        let buffer = vec![0; MAX_LINE + 1].into();
        Self {
            path,
            source,
            buffer,
            unread: 0..0,
            number: 0,
            is_unfinished: false,
            is_cut_off: false,
            after_return: false,
        }
    }

    /// An error at the current line.
    pub fn error(&self, problem: impl ToString) -> Error {
        Error::line(&self.path, self.number, problem)
    }

    /// The next line, without the spaces round it. Lines end in LF, CRLF or CR.
    #[inline]
    pub fn next(&mut self) -> Result<Option<&[u8]>, Error> {
        let mut searched = 0;
        let line = loop {
            let start = self.unread.start;
            if let Some(at) =
                memchr::memchr2(b'\n', b'\r', &self.buffer[start + searched..self.unread.end])
            {
                let end = start + searched + at;
                self.unread.start = end + 1;
                let was_after_return =
                    std::mem::replace(&mut self.after_return, self.buffer[end] == b'\r');
                if !(was_after_return && end == start && self.buffer[end] == b'\n') {
                    break start..end;
                }
                continue;
            }
            searched = self.unread.len();
            if !self.refill()? {
                if self.unread.is_empty() || self.is_cut_off {
                    return Ok(None);
                }
                self.is_unfinished = true;
                break std::mem::take(&mut self.unread);
            }
        };
        self.number += 1;
        Ok(Some(self.buffer[line].trim_ascii()))
    }

    #[cold]
    fn refill(&mut self) -> Result<bool, Error> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        if self.unread.end == self.buffer.len() {
            return Err(Error::line(&self.path, self.number + 1, "the line is longer than 1 MiB"));
        }
        let count = match self.source.read(&mut self.buffer[self.unread.end..]) {
            Err(error) if is_cut_off(&error) => {
                self.is_cut_off = true;
                0
            }
            other => other.map_err(|cause| Error::file(&self.path, cause))?,
        };
        self.unread.end += count;
        Ok(count > 0)
    }
}
