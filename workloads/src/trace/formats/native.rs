//! weir's own format, which `docs/formats.md` describes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;

use super::Format;
use crate::Error;
use crate::input::{Input, MAX_RATIO, is_cut_off};
use crate::trace::{Event, Source};

const MAGIC: &[u8] = b"weir-trace\0";
const VERSION: u8 = 1;

const END: u8 = 0;
const THREAD: u8 = 1;
const THREAD_END: u8 = 2;
const MALLOC: u8 = 3;
const CALLOC: u8 = 4;
const MEMALIGN: u8 = 5;
const REALLOC: u8 = 6;
const FREE: u8 = 7;
const RENAME: u8 = 8;

pub(super) const FORMAT: Format = Format {
    name: "weir",
    has_threads: true,
    recognizes: |start, _| start.starts_with(MAGIC),
    open,
};

/// Writes a trace.
pub struct Writer<W: Write> {
    packer: zstd::Encoder<'static, Counted<W>>,
    pending: Vec<u8>,
    unpacked: u64,
    thread: u64,
    block: u64,
}

struct Counted<W>(W, u64);

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&count| self.1 += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<W: Write> Writer<W> {
    /// Starts a trace.
    pub fn new(file: W) -> io::Result<Self> {
        let mut packer = zstd::Encoder::new(Counted(file, 0), 1)?;
        packer.include_checksum(true)?;
        Ok(Self { packer, pending: [MAGIC, &[VERSION]].concat(), unpacked: 0, thread: 0, block: 0 })
    }

    #[inline(always)]
    fn number(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.pending.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.pending.push(value as u8);
    }

    /// The distance from the block before, with its low four bits moved to the top, since they are
    /// mostly zero, and then its sign moved to the bottom.
    #[inline(always)]
    fn block(&mut self, block: u64) {
        let distance = block.wrapping_sub(std::mem::replace(&mut self.block, block)) as i64;
        let units = distance >> 4;
        self.number(((units << 1) ^ (units >> 63)) as u64 | (distance as u64) << 60);
    }

    #[inline(always)]
    fn start(&mut self, thread: u64, kind: u8) {
        if thread != self.thread {
            self.thread = thread;
            self.pending.push(THREAD);
            self.number(thread);
        }
        self.pending.push(kind);
    }

    /// Adds an event.
    #[inline]
    pub fn write(&mut self, event: Event) -> io::Result<()> {
        match event {
            Event::Alloc { thread, block, size, align, is_zeroed } => {
                self.start(
                    thread,
                    if align != 0 {
                        MEMALIGN
                    } else if is_zeroed {
                        CALLOC
                    } else {
                        MALLOC
                    },
                );
                self.number(size);
                self.block(block);
                if align != 0 {
                    self.number(align);
                }
            }
            Event::Realloc { thread, old, new, size } => {
                self.start(thread, REALLOC);
                self.number(size);
                self.block(old);
                self.block(new);
            }
            Event::Free { thread, block } => {
                self.start(thread, FREE);
                self.block(block);
            }
            Event::ThreadEnd(thread) => self.start(thread, THREAD_END),
            Event::Rename(old, new) => {
                self.pending.push(RENAME);
                self.block(old);
                self.block(new);
            }
        }
        if self.pending.len() >= 2048 { self.pack() } else { Ok(()) }
    }

    fn pack(&mut self) -> io::Result<()> {
        self.packer.write_all(&self.pending)?;
        self.unpacked += self.pending.len() as u64;
        self.pending.clear();
        // A program that repeats itself exactly would pack so well as to be taken for a bomb.
        if self.unpacked > (1 << 20) + self.packer.get_ref().1 * MAX_RATIO / 2 {
            self.packer.flush()
        } else {
            Ok(())
        }
    }

    /// Ends the trace. One that is not whole gets no end mark, and so is read as cut off.
    pub fn finish(mut self, is_whole: bool) -> io::Result<W> {
        self.pending.extend(is_whole.then_some(END));
        self.pack()?;
        Ok(self.packer.finish()?.0)
    }
}

struct Native {
    path: PathBuf,
    input: BufReader<Input>,
    thread: u64,
    block: u64,
    events: u64,
    is_cut_off: bool,
}

fn open(input: Input) -> Result<Box<dyn Source>, Error> {
    let (path, mut header) = (input.path.clone(), [0; MAGIC.len() + 1]);
    let mut input = BufReader::with_capacity(1 << 16, input);
    input.read_exact(&mut header).map_err(|cause| Error::file(&path, cause))?;
    match header[MAGIC.len()] {
        VERSION => {
            Ok(Box::new(Native { path, input, thread: 0, block: 0, events: 0, is_cut_off: false }))
        }
        other => Err(Error::file(
            &path,
            format!("it has format {other}, from a newer weir; this one reads format {VERSION}"),
        )),
    }
}

impl Native {
    #[inline(always)]
    fn byte(&mut self) -> io::Result<u8> {
        let byte = *self.input.fill_buf()?.first().ok_or(io::ErrorKind::UnexpectedEof)?;
        self.input.consume(1);
        Ok(byte)
    }

    #[inline(always)]
    fn number(&mut self) -> io::Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(io::Error::other("a number is too long"))
    }

    #[inline(always)]
    fn block(&mut self) -> io::Result<u64> {
        let number = self.number()?;
        let units = (number << 4 >> 5) ^ (number & 1).wrapping_neg();
        self.block = self.block.wrapping_add(units << 4 | number >> 60);
        Ok(self.block)
    }

    #[inline]
    fn event(&mut self) -> io::Result<Option<Event>> {
        loop {
            let thread = self.thread;
            return Ok(Some(match self.byte()? {
                // Reading on to the end has the packing's checksum checked.
                END if self.input.fill_buf()?.is_empty() => return Ok(None),
                THREAD => {
                    self.thread = self.number()?;
                    continue;
                }
                THREAD_END => Event::ThreadEnd(thread),
                kind @ (MALLOC | CALLOC | MEMALIGN) => {
                    let (size, block) = (self.number()?, self.block()?);
                    let align = if kind == MEMALIGN { self.number()? } else { 0 };
                    Event::Alloc { thread, block, size, align, is_zeroed: kind == CALLOC }
                }
                REALLOC => Event::Realloc {
                    thread,
                    size: self.number()?,
                    old: self.block()?,
                    new: self.block()?,
                },
                FREE => Event::Free { thread, block: self.block()? },
                RENAME => Event::Rename(self.block()?, self.block()?),
                other => {
                    return Err(io::Error::other(format!(
                        "the record {other} is unknown, or out of place"
                    )));
                }
            }));
        }
    }
}

impl Source for Native {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        self.events += 1;
        match self.event() {
            Err(error) if is_cut_off(&error) => {
                self.is_cut_off = true;
                Ok(None)
            }
            other => other.map_err(|cause| self.error(cause.to_string())),
        }
    }

    fn error(&self, problem: String) -> Error {
        Error::file(&self.path, format!("at event {}: {problem}", self.events))
    }

    fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }
}
