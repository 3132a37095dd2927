//! Writes and reads weir's own trace format, which `docs/formats.md` specifies.
//!
//! A file is one zstd stream of a magic string, a version byte, and records. A record is a byte for
//! its kind and then numbers, each in LEB128: seven bits to a byte, lowest first, with the top bit
//! set if more follow. To keep the numbers small, a block is given as its distance from the block
//! that was named last, and the thread is given only when it changes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;

use super::Format;
use crate::error::Error;
use crate::input::{Input, MAX_COMPRESSION_RATIO, is_cut_off};
use crate::trace::{Event, EventSource};

const MAGIC: &[u8] = b"weir-trace\0";
const VERSION: u8 = 1;

// The kinds of record.
/// The end of a whole trace. A trace without it was cut off.
const END: u8 = 0;
/// The thread of the records that follow.
const THREAD: u8 = 1;
const THREAD_END: u8 = 2;
/// The size and the block, as for `CALLOC`.
const MALLOC: u8 = 3;
const CALLOC: u8 = 4;
/// The size, the block and the alignment.
const MEMALIGN: u8 = 5;
/// The size, the old block and the new one.
const REALLOC: u8 = 6;
/// The block.
const FREE: u8 = 7;
/// The old name of a block, and its new one.
const RENAME: u8 = 8;

/// The bit of a number's byte that says that more bytes follow.
const MORE_BYTES: u8 = 0x80;
/// A fast level of zstd, since the user waits for the conversion.
const COMPRESSION_LEVEL: i32 = 1;
/// Records are collected up to this many bytes, which saves a call to zstd for each.
const WRITE_BUFFER_BYTES: usize = 2 << 10;
const READ_BUFFER_BYTES: usize = 64 << 10;
/// A reader refuses a file that expands too far, so `compress_buffer` limits the compression ratio.
/// This many bytes are exempt from that limit. Readers exempt more.
const UNLIMITED_RATIO_BYTES: u64 = 1 << 20;

pub(super) const FORMAT: Format = Format {
    name: "weir",
    has_threads: true,
    recognizes: |first_bytes, _| first_bytes.starts_with(MAGIC),
    open,
};

/// Maps the distance between two blocks to a number that is small if the distance is.
///
/// Blocks are mostly aligned to 16 bytes, so the distance is counted in those units, and its low
/// four bits move to the top. The units are zigzag-encoded, which moves their sign to the lowest
/// bit.
#[inline(always)]
fn encode_distance(distance: i64) -> u64 {
    let units = distance >> 4;
    let zigzag = ((units << 1) ^ (units >> 63)) as u64;
    let low_bits = (distance as u64) << 60;
    low_bits | zigzag
}

/// The inverse of [`encode_distance`].
#[inline(always)]
fn decode_distance(number: u64) -> i64 {
    let low_bits = number >> 60;
    let zigzag = number & (u64::MAX >> 4);
    let units = (zigzag >> 1) ^ (zigzag & 1).wrapping_neg();
    (units << 4 | low_bits) as i64
}

/// Counts the bytes that are written through it.
struct CountingWriter<W> {
    inner: W,
    count: u64,
}

impl<W: Write> Write for CountingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.count += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Writes a trace in weir's format. Call [`finish`](Self::finish) after the last event.
pub struct Writer<W: Write> {
    compressor: zstd::Encoder<'static, CountingWriter<W>>,
    /// Records that have not yet gone to the compressor.
    buffer: Vec<u8>,
    /// The bytes that have gone to it.
    uncompressed_bytes: u64,
    current_thread: u64,
    last_block: u64,
}

impl<W: Write> Writer<W> {
    /// Starts a trace.
    pub fn new(file: W) -> io::Result<Self> {
        let file = CountingWriter { inner: file, count: 0 };
        let mut compressor = zstd::Encoder::new(file, COMPRESSION_LEVEL)?;
        compressor.include_checksum(true)?;
        Ok(Self {
            compressor,
            buffer: [MAGIC, &[VERSION]].concat(),
            uncompressed_bytes: 0,
            current_thread: 0,
            last_block: 0,
        })
    }

    /// Adds an event.
    #[inline]
    pub fn write(&mut self, event: Event) -> io::Result<()> {
        match event {
            Event::Alloc { thread, block, size, align: 0, is_zeroed } => {
                self.start_record(thread, if is_zeroed { CALLOC } else { MALLOC });
                self.push_number(size);
                self.push_block(block);
            }
            // No C function both aligns and zeroes, so the format has no record for that.
            Event::Alloc { thread, block, size, align, is_zeroed: _ } => {
                self.start_record(thread, MEMALIGN);
                self.push_number(size);
                self.push_block(block);
                self.push_number(align);
            }
            Event::Realloc { thread, old, new, size } => {
                self.start_record(thread, REALLOC);
                self.push_number(size);
                self.push_block(old);
                self.push_block(new);
            }
            Event::Free { thread, block } => {
                self.start_record(thread, FREE);
                self.push_block(block);
            }
            Event::ThreadEnd(thread) => self.start_record(thread, THREAD_END),
            Event::Rename { old, new } => {
                self.buffer.push(RENAME);
                self.push_block(old);
                self.push_block(new);
            }
        }
        if self.buffer.len() >= WRITE_BUFFER_BYTES {
            self.compress_buffer()?;
        }
        Ok(())
    }

    /// Ends the trace. One that is not whole gets no end mark, and so is read as cut off.
    pub fn finish(mut self, is_whole: bool) -> io::Result<W> {
        if is_whole {
            self.buffer.push(END);
        }
        self.compress_buffer()?;
        Ok(self.compressor.finish()?.inner)
    }

    /// Starts a record of this kind, after a `THREAD` record if the thread has changed.
    #[inline(always)]
    fn start_record(&mut self, thread: u64, kind: u8) {
        if thread != self.current_thread {
            self.current_thread = thread;
            self.buffer.push(THREAD);
            self.push_number(thread);
        }
        self.buffer.push(kind);
    }

    #[inline(always)]
    fn push_number(&mut self, mut value: u64) {
        while value >= u64::from(MORE_BYTES) {
            self.buffer.push(value as u8 | MORE_BYTES);
            value >>= 7;
        }
        self.buffer.push(value as u8);
    }

    #[inline(always)]
    fn push_block(&mut self, block: u64) {
        let distance = block.wrapping_sub(self.last_block) as i64;
        self.last_block = block;
        self.push_number(encode_distance(distance));
    }

    fn compress_buffer(&mut self) -> io::Result<()> {
        self.compressor.write_all(&self.buffer)?;
        self.uncompressed_bytes += self.buffer.len() as u64;
        self.buffer.clear();

        // A program that repeats itself exactly would compress so well that a reader took its
        // trace for a decompression bomb. Each flush costs a few bytes, which keeps the ratio at
        // about half of what readers allow.
        let compressed_bytes = self.compressor.get_ref().count;
        let allowed = UNLIMITED_RATIO_BYTES + compressed_bytes * MAX_COMPRESSION_RATIO / 2;
        if self.uncompressed_bytes > allowed {
            self.compressor.flush()?;
        }
        Ok(())
    }
}

/// Reads a trace in weir's format.
struct Reader {
    path: PathBuf,
    input: BufReader<Input>,
    current_thread: u64,
    last_block: u64,
    /// The number of the event that is being read, from 1, for error messages.
    event_number: u64,
    is_cut_off: bool,
}

/// Reads the header of a file that starts with [`MAGIC`].
fn open(input: Input) -> Result<Box<dyn EventSource>, Error> {
    let path = input.path.clone();
    let mut input = BufReader::with_capacity(READ_BUFFER_BYTES, input);
    let mut header = [0; MAGIC.len() + 1];
    input.read_exact(&mut header).map_err(|cause| Error::file(&path, cause))?;
    let version = header[MAGIC.len()];
    if version != VERSION {
        let problem =
            format!("it has format {version}, from a newer weir; this one reads format {VERSION}");
        return Err(Error::file(&path, problem));
    }
    Ok(Box::new(Reader {
        path,
        input,
        current_thread: 0,
        last_block: 0,
        event_number: 0,
        is_cut_off: false,
    }))
}

impl Reader {
    #[inline(always)]
    fn read_byte(&mut self) -> io::Result<u8> {
        let byte = *self.input.fill_buf()?.first().ok_or(io::ErrorKind::UnexpectedEof)?;
        self.input.consume(1);
        Ok(byte)
    }

    #[inline(always)]
    fn read_number(&mut self) -> io::Result<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.read_byte()?;
            value |= u64::from(byte & !MORE_BYTES) << shift;
            if byte & MORE_BYTES == 0 {
                return Ok(value);
            }
        }
        Err(io::Error::other("a number is too long"))
    }

    #[inline(always)]
    fn read_block(&mut self) -> io::Result<u64> {
        let distance = decode_distance(self.read_number()?);
        self.last_block = self.last_block.wrapping_add_signed(distance);
        Ok(self.last_block)
    }

    /// The next event, or `None` at the end mark.
    #[inline]
    fn read_event(&mut self) -> io::Result<Option<Event>> {
        let mut kind = self.read_byte()?;
        while kind == THREAD {
            self.current_thread = self.read_number()?;
            kind = self.read_byte()?;
        }
        let thread = self.current_thread;
        let event = match kind {
            // Nothing may follow. Trying to read on also makes zstd verify its checksum.
            END if self.input.fill_buf()?.is_empty() => return Ok(None),
            THREAD_END => Event::ThreadEnd(thread),
            MALLOC | CALLOC | MEMALIGN => {
                let size = self.read_number()?;
                let block = self.read_block()?;
                let align = if kind == MEMALIGN { self.read_number()? } else { 0 };
                Event::Alloc { thread, block, size, align, is_zeroed: kind == CALLOC }
            }
            REALLOC => {
                let size = self.read_number()?;
                let old = self.read_block()?;
                let new = self.read_block()?;
                Event::Realloc { thread, old, new, size }
            }
            FREE => Event::Free { thread, block: self.read_block()? },
            RENAME => {
                let old = self.read_block()?;
                let new = self.read_block()?;
                Event::Rename { old, new }
            }
            _ => {
                let problem = format!("the record {kind} is unknown, or out of place");
                return Err(io::Error::other(problem));
            }
        };
        Ok(Some(event))
    }
}

impl EventSource for Reader {
    fn next_event(&mut self) -> Result<Option<Event>, Error> {
        self.event_number += 1;
        match self.read_event() {
            Ok(event) => Ok(event),
            Err(error) if is_cut_off(&error) => {
                self.is_cut_off = true;
                Ok(None)
            }
            Err(error) => Err(self.error(error.to_string())),
        }
    }

    fn error(&self, problem: String) -> Error {
        Error::file(&self.path, format!("at event {}: {problem}", self.event_number))
    }

    fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }
}
