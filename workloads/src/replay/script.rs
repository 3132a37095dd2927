//! The script: a trace in the form in which it is replayed.
//!
//! A trace names blocks by address and threads by id. A script uses small numbers, which index
//! arrays:
//!
//! - A block is named by the *slot* that holds it, and by its *generation*, which counts the blocks
//!   that the slot has held.
//! - A thread is named by its *worker*. When a thread has ended, a later one may get the same worker.
//!
//! The script is a scratch file, which lasts only as long as one run of the harness. It is a series
//! of segments. Each is a `u32` length, and then that many bytes of zstd, which hold an array of
//! [`Op`]s. The first entries of that array are headers, which borrow the fields of an `Op`:
//!
//! | Entries | Content |
//! |---|---|
//! | One | `size` is the number of [`Task`]s |
//! | One for each task | `slot` is its worker, `size` its number of operations, and `kind` is 1 if the thread ends |
//! | The rest | The operations of each task in turn |

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::engine::MappedArray;
use crate::error::Failure;
use crate::heap::Needs;
use crate::spec::MAX_THREADS;
use crate::trace::Summary;

/// The most operations in a segment. More would let threads run further ahead of the trace's
/// order, and fewer would wake them more often.
pub(super) const SEGMENT_OPS: usize = 1 << 15;
/// The most entries in a segment, its headers included.
const MAX_SEGMENT_ENTRIES: usize = 1 + MAX_THREADS + SEGMENT_OPS;
const MAX_SEGMENT_BYTES: usize = MAX_SEGMENT_ENTRIES * size_of::<Op>();

/// The worker of the trace's first thread. It runs on the caller's thread, and never ends.
pub(super) const FIRST_WORKER: usize = 0;

// The values of `Op::kind`. They are no enum, so that any bytes from the file are a valid `Op`.
pub(super) const ALLOC: u8 = 0;
pub(super) const ALLOC_ZEROED: u8 = 1;
pub(super) const REALLOC: u8 = 2;
pub(super) const FREE: u8 = 3;

/// One call to the heap.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Op {
    pub kind: u8,
    pub align_log2: u8,
    /// If another worker frees or resizes the new block within this segment, and so may be waiting
    /// for it: that worker's number plus one. Otherwise 0.
    pub next_user: u16,
    pub slot: u32,
    /// The size of the new block. A free ignores it.
    pub size: u32,
    /// For an allocation, the generation of the new block. For a free or a resize, that of the old
    /// one.
    pub generation: u32,
}

/// The generation of a slot's next block. It skips 0, which means that the slot is empty.
pub(super) fn next_generation(generation: u32) -> u32 {
    generation.wrapping_add(1).max(1)
}

/// The log2 of the alignment that `malloc` promises: 16 bytes, or less for a block that is too
/// small to hold anything that needs so much.
pub(super) fn malloc_align_log2(size: u32) -> u8 {
    size.clamp(1, 16).ilog2() as u8
}

/// What one worker does in one segment.
#[derive(Clone, Debug)]
pub(super) struct Task {
    pub worker: usize,
    /// Where its operations lie among the segment's entries.
    pub ops: Range<usize>,
    /// Whether the worker's thread exits afterwards.
    pub ends_thread: bool,
}

/// A task with its operations, as the translation hands it to [`write_segment`].
pub(super) struct TaskToWrite<'a> {
    pub worker: usize,
    pub ops: &'a [Op],
    pub ends_thread: bool,
}

/// Where a script's file is, and how much room its replay needs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Script {
    pub(super) path: PathBuf,
    /// How many segments to run, from the start of the file.
    pub(super) segments: u64,
    /// How many slots its operations name.
    pub(super) slots: usize,
    /// The most threads that run at once.
    #[serde(rename = "lanes")] // Its name in a serialized `Job`, whose form is public.
    pub workers: usize,
}

impl Script {
    /// What the replay asks of a heap. `summary` is that of the trace.
    pub fn needs(&self, summary: &Summary) -> Needs {
        let malloc_align = 1 << malloc_align_log2(summary.max_size as u32);
        Needs {
            min_size: summary.min_size.max(1),
            max_size: summary.max_size.max(1),
            max_align: summary.max_align.max(malloc_align),
            realloc: summary.reallocations > 0,
            cross_thread_frees: self.workers > 1,
            frames: false,
            traceable: false,
        }
    }

    /// An estimate of the memory that the replay takes for itself.
    pub fn own_bytes(&self) -> u64 {
        /// A pointer, a size and a generation.
        const BYTES_PER_SLOT: usize = 16;
        /// The segment, its compressed form, and as much again for the decompressor.
        const BUFFER_BYTES: usize = 3 * MAX_SEGMENT_BYTES;
        (BYTES_PER_SLOT * self.slots + BUFFER_BYTES) as u64
    }

    /// Cuts the script after about this many operations. The blocks that are live at the cut are
    /// never freed.
    pub fn shorten(&mut self, ops: u64) {
        self.segments = self.segments.min(ops.div_ceil(SEGMENT_OPS as u64));
    }
}

/// Appends a segment to a script's file.
pub(super) fn write_segment(
    file: &mut impl Write,
    compressor: &mut zstd::bulk::Compressor,
    tasks: &[TaskToWrite],
) -> io::Result<()> {
    let mut entries = vec![Op { size: tasks.len() as u32, ..Op::default() }];
    for task in tasks {
        entries.push(Op {
            kind: task.ends_thread.into(),
            slot: task.worker as u32,
            size: task.ops.len() as u32,
            ..Op::default()
        });
    }
    for task in tasks {
        entries.extend_from_slice(task.ops);
    }
    let compressed = compressor.compress(bytemuck::cast_slice(&entries))?;
    file.write_all(&(compressed.len() as u32).to_ne_bytes())?;
    file.write_all(&compressed)
}

/// A buffer that can hold the entries of any segment.
pub(super) fn segment_buffer() -> Result<MappedArray<Op>, Failure> {
    MappedArray::new(MAX_SEGMENT_ENTRIES)
}

/// Reads a script's segments in order, and starts over after the last. It reuses its buffers, so
/// that reading does not disturb the allocator under test.
pub(super) struct SegmentReader {
    file: File,
    segment_count: u64,
    /// The segments that have been read since the start of the file.
    segments_read: u64,
    compressed: MappedArray<u8>,
    decompressor: zstd::bulk::Decompressor<'static>,
}

fn unreadable(cause: io::Error) -> Failure {
    Failure::system("read the translated trace", cause)
}

impl SegmentReader {
    pub fn open(script: Script) -> Result<Self, Failure> {
        let mut reader = Self {
            file: File::open(&script.path).map_err(unreadable)?,
            segment_count: script.segments,
            segments_read: 0,
            decompressor: zstd::bulk::Decompressor::new().map_err(unreadable)?,
            compressed: MappedArray::new(zstd::zstd_safe::compress_bound(MAX_SEGMENT_BYTES))?,
        };
        // Read one segment and discard it. The decompressor then touches its own memory before the
        // run, so that it is not counted as the allocator's.
        reader.read_next(&mut Vec::new(), &mut segment_buffer()?)?;
        // Make the next read start over.
        reader.segments_read = reader.segment_count;
        Ok(reader)
    }

    /// Reads the next segment into `entries`, and replaces `tasks` by its tasks.
    pub fn read_next(&mut self, tasks: &mut Vec<Task>, entries: &mut [Op]) -> Result<(), Failure> {
        self.read_entries(entries).map_err(unreadable)?;

        let task_count = entries[0].size as usize;
        let headers = &entries[1..=task_count];
        tasks.clear();
        tasks.reserve(task_count);
        let mut start = 1 + task_count;
        for header in headers {
            let end = start + header.size as usize;
            let ends_thread = header.kind != 0;
            tasks.push(Task { worker: header.slot as usize, ops: start..end, ends_thread });
            start = end;
        }
        Ok(())
    }

    fn read_entries(&mut self, entries: &mut [Op]) -> io::Result<()> {
        if self.segments_read == self.segment_count {
            self.file.rewind()?;
            self.segments_read = 0;
        }
        self.segments_read += 1;

        let mut length = [0; size_of::<u32>()];
        self.file.read_exact(&mut length)?;
        let compressed = &mut self.compressed[..u32::from_ne_bytes(length) as usize];
        self.file.read_exact(compressed)?;
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(entries);
        self.decompressor.decompress_to_buffer(compressed, bytes)?;
        Ok(())
    }
}
