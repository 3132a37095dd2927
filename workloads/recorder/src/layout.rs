//! The layout of a raw log, the file that the recorder writes for each process image. A new image
//! begins at each `fork` and each `exec`.
//!
//! The first page is a [`LogHeader`]. *Chunks* follow, which here are parts of the file. Each
//! belongs to one thread, and is a [`ChunkHeader`] and then [`Record`]s. Every record has a
//! sequence number that is counted across all threads, so that a reader can put them back into one
//! order.
//!
//! The reader is `trace/recording.rs` in `weir-workloads`, which must match this.

use std::sync::atomic::AtomicU64;

/// The room for the log's path, with its final zero. With it the header fits the smallest page.
pub(crate) const PATH_CAPACITY: usize = 4000;
/// The start of every chunk, by which a reader tells one from a gap in the file.
pub(crate) const CHUNK_MAGIC: u64 = u64::from_le_bytes(*b"weirchnk");
/// The bits of an address that a record keeps.
const ADDRESS_BITS: u32 = 48;

#[repr(C)]
pub(crate) struct LogHeader {
    /// The bytes of the file that have been claimed. A thread claims a chunk by adding to this.
    pub length: AtomicU64,
    /// Not 0 once a record has been lost.
    pub has_failed: AtomicU64,
    /// The start of the program's name, padded with zeros.
    pub program: [u8; 16],
    /// The file's own path, padded with zeros. It is opened again for each new chunk.
    pub path: [u8; PATH_CAPACITY],
}

#[repr(C)]
pub(crate) struct ChunkHeader {
    pub magic: u64,
    /// The bytes of the whole chunk.
    pub length: u64,
    /// The kernel's id of the thread.
    pub thread_id: u64,
    /// The sequence number to which those of the records are relative.
    pub base_sequence: u64,
    /// The records that have been written in full.
    pub record_count: AtomicU64,
    pub record_capacity: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum RecordKind {
    /// Any allocation that is not zeroed, with or without an alignment.
    Malloc = 1,
    Calloc = 2,
    Free = 3,
    /// Before a `realloc`, with the old block.
    ReallocStart = 4,
    /// After it, with the new block and size.
    ReallocEnd = 5,
}

/// One call, packed into two words.
#[repr(C)]
pub(crate) struct Record {
    /// `kind << 56 | log2(align) << 48 | address`
    call: u64,
    /// `(sequence - base_sequence) << 32 | size`
    sequence_and_size: u64,
}

impl Record {
    /// The highest sequence number that a record can have, relative to its chunk's.
    pub const MAX_RELATIVE_SEQUENCE: u64 = u32::MAX as u64;

    /// An `align` of 0 means none. A size beyond 32 bits is stored as the largest that fits.
    #[inline(always)]
    pub fn new(
        kind: RecordKind,
        address: usize,
        size: usize,
        align: usize,
        relative_sequence: u64,
    ) -> Self {
        let align_log2 = u64::from(align.next_power_of_two().trailing_zeros());
        let address = address as u64 & ((1 << ADDRESS_BITS) - 1);
        let size = size.min(u32::MAX as usize) as u64;
        Self {
            call: (kind as u64) << 56 | align_log2 << ADDRESS_BITS | address,
            sequence_and_size: relative_sequence << 32 | size,
        }
    }
}
