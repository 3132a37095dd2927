//! `mbr` (manual, bump region): the pool class whose blocks are freed together, by frames.
//!
//! A buffer allocates from a *chunk* by moving a pointer, and keeps a stack of the chunks that it has
//! had. Each starts with a header that says where the one before it lies. A chunk ends where its
//! blocks end: the tail that a buffer leaves unused is free at once, for any buffer. Popping a frame
//! frees all that lies above it in the stack.
//!
//! ```text
//! | header | blocks | … | header | blocks | the buffer's unused part |
//! ```
//!
//! A frame's *mark* is the address at which the buffer's blocks ended when the frame was pushed; or
//! 0 if it had none. The headers also keep the marks of neighbouring chunks apart. A buffer is
//! *reset* while it has no region.

use core::fmt;

use super::ALIGNMENT;
use super::extents::Extents;
use crate::error::Checked;
use crate::land::Land;
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{BufferClass, Buffered, Framed, Manual, PoolClass};
use crate::range::{align_up, pointer};
use crate::{Arena, Error, Range};

static RETAIN: Param = Param::new(
    "pool.retain",
    Kind::Size(0, 1 << 40),
    4 << 20,
    "Free chunks to keep for the next frames",
)
.searched(64 << 10, 64 << 20);

/// The buffer class of [`Mbr`]: the stack of the chunks that one buffer has.
pub struct Chunks {
    /// The blocks of the newest chunk, or [`Range::EMPTY`] if there is no chunk. While the buffer
    /// has a region, this ends where that does. The chunk's header holds this field's previous
    /// value, which is the chunk below it.
    newest: Range,
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for Chunks {
    /// Takes every freed block and forgets it, so that a free never locks the pool.
    #[inline(always)]
    unsafe fn keep(&mut self, _: Range) -> bool {
        true
    }
}

/// A bump region. It allocates only through buffers, from chunks of `buffer_size`. See
/// [`AllocationPoint::frame`](crate::AllocationPoint::frame) for an example.
///
/// Freeing a block does nothing: its memory comes back when its frame is popped, or with the pool.
pub struct Mbr {
    extents: Extents,
    alignment: usize,
    /// The size of a header, rounded up to the alignment.
    header_size: usize,
    /// The size of an ordinary chunk with its header, in whole grains.
    chunk_size: usize,
    /// The most free bytes to keep after a frame is popped.
    retain: usize,
}

// SAFETY: only the raw pointers in its land's tree keep it from being `Sync`, and nothing that takes
// `&self` writes through them. Users may share a `&Mbr`, so it has to stay `Sync`.
unsafe impl Sync for Mbr {}

// SAFETY: memory is in the land or in one buffer's chunk.
unsafe impl PoolClass for Mbr {
    const NAME: &str = "mbr";
    const SUMMARY: &str = "Bump region: all the blocks of a frame die together";
    const PARAMS: &[&Param] = &[&ALIGNMENT, &RETAIN];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let alignment = config.size(&ALIGNMENT);
        Ok(Self {
            extents: Extents::new(),
            alignment,
            header_size: align_up(size_of::<Range>(), alignment),
            chunk_size: align_up(config.size(&BUFFER_SIZE), crate::arena::grain()),
            retain: config.size(&RETAIN),
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.extents.total_size()
    }

    fn free_size(&self) -> usize {
        self.extents.free_size()
    }

    fn failed_over(&self) -> u64 {
        self.extents.free.failed_over()
    }

    fn trim(&mut self, arena: &Arena) {
        self.extents.trim(arena);
    }

    fn check(&self) -> Checked {
        self.extents.check(self.alignment)
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the caller's promise.
        unsafe { self.extents.finish(arena) }
    }
}

impl fmt::Debug for Mbr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { chunk_size, extents, .. } = self;
        write!(f, "Mbr {{ chunks of {chunk_size}; {extents:?} }}")
    }
}

impl Mbr {
    /// A free range of at least `size` bytes. One with room for a whole chunk is best, since it
    /// puts off the next fill. A shorter one is still better than more memory.
    fn find_free_range(&mut self, size: usize) -> Option<Range> {
        let free = &mut self.extents.free;
        free.find_first(size.max(self.chunk_size))
            .or_else(|| free.find_largest().filter(|range| range.size() >= size))
    }

    /// Takes a range out of the land, and pushes it as a chunk. Returns the part after its header.
    fn push_chunk(&mut self, chunks: &mut Chunks, chunk: Range) -> Range {
        self.extents.free.take(chunk);
        // SAFETY: the chunk is this buffer's from now on, and is aligned and longer than a header.
        unsafe { pointer::<Range>(chunk.base).write(chunks.newest) };
        chunks.newest = Range::new(chunk.base + self.header_size, chunk.limit);
        chunks.newest
    }

    /// Frees the newest chunk, with its header.
    ///
    /// # Safety
    /// The buffer is reset and has a chunk, none of whose blocks is used again.
    unsafe fn pop_chunk(&mut self, arena: &Arena, chunks: &mut Chunks) {
        let chunk = Range::new(chunks.newest.base - self.header_size, chunks.newest.limit);
        // SAFETY: `push_chunk` wrote the header, and the caller gives up the blocks.
        unsafe {
            chunks.newest = pointer::<Range>(chunk.base).read();
            self.extents.add_free(arena, chunk);
        }
    }

    /// Makes the newest chunk end at `end`, and frees the rest.
    ///
    /// # Safety
    /// `end` lies in the chunk's blocks or at their end, and nothing above it is used again.
    unsafe fn shorten_chunk(&mut self, arena: &Arena, chunks: &mut Chunks, end: usize) {
        let tail = Range::new(end, chunks.newest.limit);
        chunks.newest.limit = end;
        if !tail.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.extents.add_free(arena, tail) };
        }
    }

    /// Takes a range out of the land that starts where the newest chunk ends, and adds it to that.
    fn lengthen_chunk(&mut self, chunks: &mut Chunks, added: Range) {
        self.extents.free.take(added);
        chunks.newest.limit = added.limit;
    }

    /// Frees all of a buffer's chunks, and gives it an ordinary one if that much is free, so that
    /// its next frame needs no fill.
    ///
    /// # Safety
    /// The buffer is reset, and none of its blocks is used again.
    unsafe fn unwind_all(&mut self, arena: &Arena, chunks: &mut Chunks) -> Option<Range> {
        while chunks.newest != Range::EMPTY {
            // SAFETY: the caller's promise.
            unsafe { self.pop_chunk(arena, chunks) };
        }
        // Any range will do that has room for a header, and for some blocks after it.
        let free = self.find_free_range(2 * self.header_size)?;
        Some(self.push_chunk(chunks, free.head(self.chunk_size)))
    }

    /// Frees all above a mark, and gives the mark's chunk the free memory that follows it.
    ///
    /// # Safety
    /// The buffer is reset, and no block that was allocated after the mark is used again.
    unsafe fn unwind_to(
        &mut self,
        arena: &Arena,
        chunks: &mut Chunks,
        mark: usize,
    ) -> Option<Range> {
        while !(chunks.newest.base..=chunks.newest.limit).contains(&mark) {
            if chunks.newest == Range::EMPTY {
                return None;
            }
            // SAFETY: the chunk is newer than the mark.
            unsafe { self.pop_chunk(arena, chunks) };
        }
        // SAFETY: the mark lies in this chunk.
        unsafe { self.shorten_chunk(arena, chunks, mark) };
        let following = self.extents.free.find_at(mark)?;
        self.lengthen_chunk(chunks, following.head(self.chunk_size));
        Some(chunks.newest)
    }
}

impl Manual for Mbr {
    #[inline]
    unsafe fn free(&mut self, _: &Arena, _: Range) {}
}

// SAFETY: a region is a part of a chunk, and at least `size`.
unsafe impl Buffered for Mbr {
    type Buffer = Chunks;
    const CAN_REFUSE_COMMIT: bool = false;

    fn new_buffer(&self) -> Chunks {
        Chunks { newest: Range::EMPTY }
    }

    fn fill(&mut self, arena: &Arena, chunks: &mut Chunks, size: usize) -> Result<Range, Error> {
        let needed = size + self.header_size;
        let free = match self.find_free_range(needed) {
            Some(free) => free,
            None => self.extents.extend(arena, needed, self.chunk_size)?,
        };
        let taken = free.head(needed.max(self.chunk_size));
        // Memory that directly follows the newest chunk needs no header of its own.
        if taken.base == chunks.newest.limit {
            self.lengthen_chunk(chunks, taken);
            Ok(taken)
        } else {
            Ok(self.push_chunk(chunks, taken))
        }
    }

    unsafe fn empty(&mut self, arena: &Arena, chunks: &mut Chunks, unused: Range) {
        // SAFETY: the buffer's region was the end of its newest chunk.
        unsafe { self.shorten_chunk(arena, chunks, unused.base) };
    }

    /// The buffer's blocks stay until the pool is dropped, but a chunk with none can go.
    fn finish_buffer(&mut self, arena: &Arena, chunks: &mut Chunks) {
        while chunks.newest != Range::EMPTY && chunks.newest.is_empty() {
            // SAFETY: the buffer has been emptied, and the chunk has no blocks.
            unsafe { self.pop_chunk(arena, chunks) };
        }
    }
}

// SAFETY: the region is the newest of the chunks that the buffer still has.
unsafe impl Framed for Mbr {
    fn mark(chunks: &Chunks) -> usize {
        chunks.newest.limit
    }

    unsafe fn unwind(&mut self, arena: &Arena, chunks: &mut Chunks, mark: usize) -> Option<Range> {
        // SAFETY: the caller's promise.
        let region = unsafe {
            match mark {
                0 => self.unwind_all(arena, chunks),
                _ => self.unwind_to(arena, chunks, mark),
            }
        };
        self.extents.release_beyond(arena, self.retain);
        region
    }
}
