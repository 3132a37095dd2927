//! Converts the raw logs that `weir record` leaves behind into traces.
//!
//! The recorder is a library that is preloaded into the program. It writes one raw log for each
//! process image, which begins at a `fork` or an `exec`. A log is a header page, and then *chunks*,
//! each with the records of one thread. Every record has a sequence number that is counted across
//! all threads, by which the conversion merges the threads' records back into one order.
//!
//! `layout.rs` in the recorder defines the layout, and the constants here must match it. The
//! recorded program could have overwritten any of the log, so nothing in it is trusted.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Event, Writer};

/// Where the log's header has the byte that is set once a record has been lost.
const HAS_FAILED_OFFSET: usize = 8;
/// Where the log's header has the program's name, padded with zeros.
const PROGRAM_NAME: Range<usize> = 16..32;

/// The smallest page. Chunks start at multiples of it, and are at least this long.
const MIN_CHUNK_BYTES: u64 = 4096;
const CHUNK_MAGIC: u64 = u64::from_le_bytes(*b"weirchnk");
const RECORD_BYTES: usize = 16;
/// The bits of an address that a record keeps.
const ADDRESS_BITS: u32 = 48;
/// How many of a thread's records are read at once, which bounds the memory for each thread.
const RECORDS_PER_READ: u64 = 4096;

// The kinds of record.
const MALLOC: u8 = 1;
const CALLOC: u8 = 2;
const FREE: u8 = 3;
/// Written before a `realloc`, with the old block.
const REALLOC_START: u8 = 4;
/// Written after it, with the new block and size.
const REALLOC_END: u8 = 5;

/// The raw log of one process image.
#[derive(Debug)]
pub struct Recording {
    path: PathBuf,
    /// The start of the program's name.
    pub program: String,
    /// False if the recorder had to give up, as it does when the disk is full.
    pub is_whole: bool,
}

/// The recordings in a folder, in the order in which they began. A file too short to have a header
/// is left out.
pub fn recordings(folder: &Path) -> io::Result<Vec<Recording>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        paths.push(entry?.path());
    }
    // Each name starts with the time at which its recording began.
    paths.sort();
    Ok(paths.into_iter().filter_map(Recording::open).collect())
}

impl Recording {
    fn open(path: PathBuf) -> Option<Self> {
        let mut header = [0; PROGRAM_NAME.end];
        File::open(&path).ok()?.read_exact_at(&mut header, 0).ok()?;
        let name = header[PROGRAM_NAME].split(|&byte| byte == 0).next()?;
        Some(Self {
            path,
            program: String::from_utf8_lossy(name).into(),
            is_whole: header[HAS_FAILED_OFFSET] == 0,
        })
    }

    /// The length of the raw log, which grows with the number of calls.
    pub fn bytes(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |metadata| metadata.len())
    }

    /// Writes the trace to `out`, and returns the number of calls in it.
    pub fn convert(&self, out: impl Write) -> io::Result<u64> {
        let file = File::open(&self.path)?;
        let mut threads = find_threads(&file);
        let mut writer = Writer::new(out)?;

        // Merge the threads. Take the one whose next record is earliest, and convert its records
        // until another thread has an earlier one.
        let mut queue = BinaryHeap::new();
        for (index, thread) in threads.iter().enumerate() {
            if let Some(chunk) = thread.chunks.front() {
                queue.push(Reverse(Turn { sequence: chunk.base_sequence, thread: index }));
            }
        }
        while let Some(Reverse(turn)) = queue.pop() {
            let limit = queue.peek().map_or(u64::MAX, |Reverse(next)| next.sequence);
            let thread = &mut threads[turn.thread];
            if let Some(sequence) = thread.convert_up_to(limit, &file, &mut writer)? {
                queue.push(Reverse(Turn { sequence, thread: turn.thread }));
            }
        }

        writer.finish(self.is_whole)?;
        Ok(threads.iter().map(|thread| thread.calls).sum())
    }
}

/// A thread that waits to be merged. Turns are ordered by the sequence number of its next record.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    sequence: u64,
    thread: usize,
}

/// The start of a chunk, as the recorder writes it.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct ChunkHeader {
    magic: u64,
    /// The bytes of the whole chunk.
    length: u64,
    /// The kernel's id of the thread.
    thread_id: u64,
    base_sequence: u64,
    record_count: u64,
    record_capacity: u64,
}

/// The records of a chunk that have not been read yet.
struct UnreadChunk {
    /// Where in the file they start.
    offset: u64,
    record_count: u64,
    /// The sequence number to which those of the records are relative.
    base_sequence: u64,
}

/// Finds every chunk of a log, and groups them by thread, in the order of their first chunks.
fn find_threads(file: &File) -> Vec<ThreadLog> {
    let mut threads = Vec::new();
    let mut index_by_id = BTreeMap::new();
    // The first page is the log's header. If pages are larger, the loop skips the rest of it.
    let mut offset = MIN_CHUNK_BYTES;
    let mut header = ChunkHeader::default();
    while file.read_exact_at(bytemuck::bytes_of_mut(&mut header), offset).is_ok() {
        // A thread that was killed may have claimed a chunk and never written its header.
        if header.magic != CHUNK_MAGIC || header.length < MIN_CHUNK_BYTES {
            offset += MIN_CHUNK_BYTES;
            continue;
        }
        let index = *index_by_id.entry(header.thread_id).or_insert(threads.len());
        if index == threads.len() {
            threads.push(ThreadLog { number: index as u64, ..ThreadLog::default() });
        }
        threads[index].chunks.push_back(UnreadChunk {
            offset: offset + size_of::<ChunkHeader>() as u64,
            record_count: header.record_count,
            base_sequence: header.base_sequence,
        });
        offset = offset.saturating_add(header.length);
    }
    threads
}

#[derive(Clone, Copy)]
struct Record {
    sequence: u64,
    kind: u8,
    /// 0 if the call asked for no alignment.
    align: u64,
    block: u64,
    size: u64,
}

impl Record {
    /// Decodes the two words `kind << 56 | log2(align) << 48 | address` and
    /// `(sequence - base_sequence) << 32 | size`.
    #[inline]
    fn decode(bytes: &[u8], base_sequence: u64) -> Self {
        let [first, second]: [u64; 2] = bytemuck::pod_read_unaligned(bytes);
        let align_log2 = (first >> ADDRESS_BITS) as u8;
        Self {
            sequence: base_sequence.saturating_add(second >> 32),
            kind: (first >> 56) as u8,
            // The remainder keeps the shift in range if the log was overwritten.
            align: if align_log2 == 0 { 0 } else { 1 << (align_log2 % 64) },
            block: first & ((1 << ADDRESS_BITS) - 1),
            size: u64::from(second as u32),
        }
    }
}

/// One thread's records, and how far they have been converted.
#[derive(Default)]
struct ThreadLog {
    /// The thread's name in the trace.
    number: u64,
    chunks: VecDeque<UnreadChunk>,
    /// Records that have been read from the file, all from one chunk.
    buffer: Vec<u8>,
    /// The offset in `buffer` of the next record.
    position: usize,
    /// That of the chunk from which `buffer` was read.
    base_sequence: u64,
    /// The old block of a `realloc` that has started and not ended, or 0.
    resizing_block: u64,
    /// The calls that have been converted.
    calls: u64,
}

impl ThreadLog {
    /// Converts this thread's records up to the sequence number `limit`. Returns the sequence
    /// number of its next record, or `None` if it has no more.
    fn convert_up_to(
        &mut self,
        limit: u64,
        file: &File,
        writer: &mut Writer<impl Write>,
    ) -> io::Result<Option<u64>> {
        while let Some(record) = self.peek(file)? {
            if record.sequence > limit {
                self.rename_resizing_block(writer)?;
                return Ok(Some(record.sequence));
            }
            self.position += RECORD_BYTES;
            self.convert_record(record, writer)?;
        }
        // Release the buffer, since a program may have had very many threads.
        self.buffer = Vec::new();
        self.chunks = VecDeque::new();
        // The first thread lasts as long as the trace.
        if self.number != 0 {
            writer.write(Event::ThreadEnd(self.number))?;
        }
        Ok(None)
    }

    /// The next record, which is not consumed.
    #[inline]
    fn peek(&mut self, file: &File) -> io::Result<Option<Record>> {
        while self.position == self.buffer.len() {
            let Some(chunk) = self.chunks.pop_front() else { return Ok(None) };
            self.refill(file, chunk)?;
        }
        let bytes = &self.buffer[self.position..][..RECORD_BYTES];
        Ok(Some(Record::decode(bytes, self.base_sequence)))
    }

    /// Reads the first records of `chunk` into the buffer, and puts the rest back for later.
    fn refill(&mut self, file: &File, chunk: UnreadChunk) -> io::Result<()> {
        let count = chunk.record_count.min(RECORDS_PER_READ);
        let bytes = count as usize * RECORD_BYTES;
        if count < chunk.record_count {
            self.chunks.push_front(UnreadChunk {
                offset: chunk.offset + bytes as u64,
                record_count: chunk.record_count - count,
                base_sequence: chunk.base_sequence,
            });
        }
        self.buffer.resize(bytes, 0);
        file.read_exact_at(&mut self.buffer, chunk.offset)?;
        self.position = 0;
        self.base_sequence = chunk.base_sequence;
        Ok(())
    }

    #[inline]
    fn convert_record(
        &mut self,
        record: Record,
        writer: &mut Writer<impl Write>,
    ) -> io::Result<()> {
        let Record { kind, align, block, size, .. } = record;
        let thread = self.number;
        let event = match kind {
            MALLOC | CALLOC => {
                Event::Alloc { thread, block, size, align, is_zeroed: kind == CALLOC }
            }
            FREE => Event::Free { thread, block },
            REALLOC_START => {
                self.resizing_block = block;
                return Ok(());
            }
            REALLOC_END => {
                let old = std::mem::take(&mut self.resizing_block);
                Event::Realloc { thread, old, new: block, size }
            }
            _ => return Err(io::Error::other("the program has overwritten the recorder's memory")),
        };
        self.calls += 1;
        writer.write(event)
    }

    /// If this thread is within a `realloc`, gives the old block a name that is no address.
    ///
    /// Call this before other threads' records. One of them may be given the old block's address
    /// before this `realloc` has returned, and two live blocks must not have the same name.
    fn rename_resizing_block(&mut self, writer: &mut Writer<impl Write>) -> io::Result<()> {
        // Above every address, different for each thread, and aligned as an address would be.
        let temporary_name = (1 << ADDRESS_BITS) + 16 * self.number;
        if self.resizing_block != 0 && self.resizing_block != temporary_name {
            writer.write(Event::Rename { old: self.resizing_block, new: temporary_name })?;
            self.resizing_block = temporary_name;
        }
        Ok(())
    }
}
