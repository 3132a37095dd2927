//! Turns what the recorder leaves behind into a trace. `spool.rs` in the recorder has the layout.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Event, Writer};

/// Chunks start at multiples of this or of the page, whichever is larger.
const MIN_CHUNK: u64 = 4096;
const CHUNK_MARK: u64 = u64::from_le_bytes(*b"weirchnk");
const CHUNK_HEADER: u64 = 48;
const RECORD: usize = 16;
const RECORDS_AT_ONCE: u64 = 4096;

const MALLOC: u64 = 1;
const CALLOC: u64 = 2;
const FREE: u64 = 3;
const RESIZING: u64 = 4;
const RESIZED: u64 = 5;

/// What one process image did.
#[derive(Debug)]
pub struct Recording {
    path: PathBuf,
    /// The start of the program's name.
    pub program: String,
    /// Whether the recorder never had to give up, as it does when the disk is full.
    pub is_whole: bool,
}

/// The recordings in a folder, in the order in which they began.
pub fn recordings(folder: &Path) -> io::Result<Vec<Recording>> {
    let mut paths: Vec<_> =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    paths.sort();
    let read = |path: PathBuf| {
        let mut header = [0; 32];
        File::open(&path).ok()?.read_exact_at(&mut header, 0).ok()?;
        let name = header[16..].split(|&byte| byte == 0).next()?;
        Some(Recording {
            path,
            program: String::from_utf8_lossy(name).into(),
            is_whole: header[8] == 0,
        })
    };
    Ok(paths.into_iter().filter_map(read).collect())
}

fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    std::array::from_fn(|index| u64::from_ne_bytes(bytes.as_chunks().0[index]))
}

#[derive(Clone, Copy)]
struct Record {
    order: u64,
    kind: u64,
    align: u64,
    block: u64,
    size: u64,
}

/// One thread's records.
#[derive(Default)]
struct Stream {
    /// The offset, the number of records and the base of their order, for each chunk.
    chunks: VecDeque<(u64, u64, u64)>,
    bytes: Vec<u8>,
    read: usize,
    base: u64,
    /// The block of a `realloc` that is under way.
    resizing: u64,
}

impl Stream {
    #[inline]
    fn peek(&mut self, file: &File) -> io::Result<Option<Record>> {
        while self.read == self.bytes.len() {
            let Some((offset, count, base)) = self.chunks.pop_front() else { return Ok(None) };
            let taken = count.min(RECORDS_AT_ONCE);
            if taken < count {
                self.chunks.push_front((offset + taken * RECORD as u64, count - taken, base));
            }
            self.bytes.resize(taken as usize * RECORD, 0);
            file.read_exact_at(&mut self.bytes, offset)?;
            (self.read, self.base) = (0, base);
        }
        let [first, second] = words(&self.bytes[self.read..]);
        let align = (first >> 48) & 0xff;
        Ok(Some(Record {
            order: self.base + (second >> 32),
            kind: first >> 56,
            align: if align == 0 { 0 } else { 1 << (align % 64) },
            block: first << 16 >> 16,
            size: second << 32 >> 32,
        }))
    }
}

impl Recording {
    /// Writes the trace, and returns the number of calls.
    pub fn convert(&self, out: impl Write) -> io::Result<u64> {
        let file = File::open(&self.path)?;
        let mut streams = streams(&file)?;
        let first_order =
            |(thread, stream): (usize, &Stream)| Some(Reverse((stream.chunks.front()?.2, thread)));
        let mut waiting: BinaryHeap<_> =
            streams.iter().enumerate().filter_map(first_order).collect();
        let (mut writer, mut calls) = (Writer::new(out)?, 0);
        while let Some(Reverse((_, index))) = waiting.pop() {
            let (stream, thread) = (&mut streams[index], index as u64);
            let others = waiting.peek().map_or(u64::MAX, |next| next.0.0);
            // No address is this high.
            let alias = (1 << 48) + 16 * thread;
            loop {
                let Some(Record { order, kind, align, block, size }) = stream.peek(&file)? else {
                    *stream = Stream::default();
                    if thread != 0 {
                        writer.write(Event::ThreadEnd(thread))?;
                    }
                    break;
                };
                if order > others {
                    // Another thread may get the old block's address before this `realloc` returns.
                    if stream.resizing != 0 && stream.resizing != alias {
                        writer.write(Event::Rename(
                            std::mem::replace(&mut stream.resizing, alias),
                            alias,
                        ))?;
                    }
                    waiting.push(Reverse((order, index)));
                    break;
                }
                stream.read += RECORD;
                calls += u64::from(kind != RESIZING);
                match kind {
                    MALLOC | CALLOC => writer.write(Event::Alloc {
                        thread,
                        block,
                        size,
                        align,
                        is_zeroed: kind == CALLOC,
                    })?,
                    FREE => writer.write(Event::Free { thread, block })?,
                    RESIZING => stream.resizing = block,
                    RESIZED => writer.write(Event::Realloc {
                        thread,
                        old: std::mem::take(&mut stream.resizing),
                        new: block,
                        size,
                    })?,
                    _ => {
                        return Err(io::Error::other(
                            "the program has overwritten the recorder's memory",
                        ));
                    }
                }
            }
        }
        writer.finish(self.is_whole).map(|_| calls)
    }
}

/// Threads are numbered in the order of their first chunks.
fn streams(file: &File) -> io::Result<Vec<Stream>> {
    let (mut streams, mut numbers) = (Vec::<Stream>::new(), BTreeMap::new());
    let (mut offset, mut header) = (MIN_CHUNK, [0; CHUNK_HEADER as usize]);
    while file.read_exact_at(&mut header, offset).is_ok() {
        // A thread that was killed may have claimed a chunk and never marked it.
        let [CHUNK_MARK, length @ MIN_CHUNK..=u64::MAX, thread, base, count, _] = words(&header)
        else {
            offset += MIN_CHUNK;
            continue;
        };
        let number = *numbers.entry(thread).or_insert(streams.len());
        streams.resize_with(numbers.len(), Stream::default);
        streams[number].chunks.push_back((offset + CHUNK_HEADER, count, base));
        offset = offset.saturating_add(length);
    }
    Ok(streams)
}
