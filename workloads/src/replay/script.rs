//! The file that a trace is translated into. It lasts only as long as one run of the harness.
//!
//! A segment is its packed length, and then packed with zstd: the number of its parts; each part's
//! lane, length and whether the thread ends; and the operations of the parts in turn.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::engine::Region;
use crate::trace::Summary;
use crate::{Failure, MAX_THREADS, Needs};

/// Operations in a segment. More would let threads run further ahead of the trace's order, and
/// fewer would wake them more often.
pub(super) const SEGMENT: usize = 1 << 15;
const MAX_UNPACKED: usize = (1 + MAX_THREADS + SEGMENT) * size_of::<Op>();

pub(super) const ALLOC: u8 = 0;
pub(super) const ALLOC_ZEROED: u8 = 1;
pub(super) const REALLOC: u8 = 2;
pub(super) const FREE: u8 = 3;

/// One call. A slot's generation counts the blocks that it has had.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Op {
    pub kind: u8,
    pub align_bits: u8,
    /// The lane that may be waiting for this block, plus one; or 0.
    pub wakes: u16,
    pub slot: u32,
    pub size: u32,
    /// Of the new block for an allocation, and of the old one otherwise.
    pub generation: u32,
}

/// What one thread does in a segment. A lane has one thread at a time.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub lane: usize,
    pub ops: Range<usize>,
    pub is_last: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Script {
    pub(super) path: PathBuf,
    pub(super) segments: u64,
    pub(super) slots: usize,
    pub lanes: usize,
}

impl Script {
    pub fn needs(&self, summary: &Summary) -> Needs {
        Needs {
            min_size: summary.min_size.max(1),
            max_size: summary.max_size.max(1),
            max_align: summary
                .max_align
                .max(1 << super::translate::malloc_align_bits(summary.max_size as u32)),
            realloc: summary.reallocations > 0,
            cross_thread_frees: self.lanes > 1,
            frames: false,
            traceable: false,
        }
    }

    pub fn own_bytes(&self) -> u64 {
        (16 * self.slots + 3 * MAX_UNPACKED) as u64
    }

    /// Leaves about this many operations. The blocks that are live then are never freed.
    pub fn shorten(&mut self, ops: u64) {
        self.segments = self.segments.min(ops.div_ceil(SEGMENT as u64));
    }
}

/// Appends a segment. Each lane comes with its operations, and whether its thread ends.
pub(super) fn write_segment<'a>(
    file: &mut impl Write,
    packer: &mut zstd::bulk::Compressor,
    parts: impl Iterator<Item = (usize, &'a [Op], bool)> + Clone,
) -> io::Result<()> {
    let mut all = vec![Op { size: parts.clone().count() as u32, ..Op::default() }];
    all.extend(parts.clone().map(|(lane, ops, is_last)| Op {
        kind: is_last.into(),
        slot: lane as u32,
        size: ops.len() as u32,
        ..Op::default()
    }));
    parts.for_each(|(_, ops, _)| all.extend_from_slice(ops));
    let packed = packer.compress(bytemuck::cast_slice(&all))?;
    file.write_all(&(packed.len() as u32).to_ne_bytes())?;
    file.write_all(&packed)
}

/// Reads a script's segments, round and round, without allocating.
pub(super) struct Segments {
    file: File,
    count: u64,
    done: u64,
    packed: Region<u8>,
    unpacker: zstd::bulk::Decompressor<'static>,
}

pub(super) fn segment_buffer() -> Result<Region<Op>, Failure> {
    Region::new(MAX_UNPACKED / size_of::<Op>())
}

fn unreadable(cause: io::Error) -> Failure {
    Failure::system("read the translated trace", cause)
}

impl Segments {
    pub fn open(script: Script) -> Result<Self, Failure> {
        let (file, unpacker) = (
            File::open(&script.path).map_err(unreadable)?,
            zstd::bulk::Decompressor::new().map_err(unreadable)?,
        );
        let packed = Region::new(zstd::zstd_safe::compress_bound(MAX_UNPACKED))?;
        let mut segments = Self { file, count: script.segments, done: 0, packed, unpacker };
        // The unpacker touches its own memory now, so that it is not counted as the allocator's.
        segments.read_next(&mut Vec::new(), &mut segment_buffer()?)?;
        segments.done = segments.count;
        Ok(segments)
    }

    pub fn read_next(&mut self, parts: &mut Vec<Part>, ops: &mut [Op]) -> Result<(), Failure> {
        if self.done == self.count {
            self.file.rewind().map_err(unreadable)?;
            self.done = 0;
        }
        self.done += 1;
        let mut length = [0; 4];
        self.file.read_exact(&mut length).map_err(unreadable)?;
        let packed = &mut self.packed[..u32::from_ne_bytes(length) as usize];
        self.file.read_exact(packed).map_err(unreadable)?;
        self.unpacker
            .decompress_to_buffer(packed, bytemuck::cast_slice_mut::<_, u8>(ops))
            .map_err(unreadable)?;

        let mut next = 1 + ops[0].size as usize;
        parts.clear();
        parts.extend(ops[1..next].iter().map(|head| {
            next += head.size as usize;
            Part {
                lane: head.slot as usize,
                ops: next - head.size as usize..next,
                is_last: head.kind != 0,
            }
        }));
        Ok(())
    }
}
