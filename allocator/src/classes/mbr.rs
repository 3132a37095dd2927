//! `mbr` (manual, bump region): the pool class whose blocks are freed together, by frames.
//!
//! The pool's memory is in *chunks*, each of which is one span. A buffer allocates from a chunk by
//! moving a pointer, and keeps a stack of the chunks that it has had. Popping a frame makes the
//! chunks above that frame's *idle*, and ready for any buffer.
//!
//! A frame's *mark* is the address at which the buffer's blocks ended when the frame was pushed; or
//! 0 if it had none. A buffer is *reset* while it has no region.

use core::fmt;

use super::ALIGNMENT;
use super::extents::take_extent;
use crate::arena::map;
use crate::arena::span::{List, Span};
use crate::error::{Checked, ensure};
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{BufferClass, Buffered, Framed, Manual, PoolClass};
use crate::{Arena, Error, Range};

static RETAIN: Param = Param::new(
    "pool.retain",
    Kind::Size(0, 1 << 40),
    4 << 20,
    "Free chunks to keep for the next frames",
)
.searched(64 << 10, 64 << 20);

/// The buffer class of [`Mbr`]: the chunks that one buffer has been given.
pub struct Chunks {
    /// The newest is last. A chunk is either here or idle, so the two lists share a span's links.
    stack: List<0>,
    /// Where the blocks of the newest chunk end, while the buffer is reset; or 0 if there are none.
    end_of_blocks: usize,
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
    /// A span has two pairs of links. This list uses pair 1, so a chunk is also in a `List<0>`.
    all_chunks: List<1>,
    /// The chunks that no buffer has. The most recently used is last.
    idle_chunks: List<0>,
    total_size: usize,
    idle_size: usize,
    alignment: usize,
    chunk_size: usize,
    /// The most idle bytes to keep after a frame is popped.
    retain: usize,
}

fn size_of_chunk(chunk: &Span) -> usize {
    chunk.range.get().size()
}

// SAFETY: a chunk is idle or with one buffer.
unsafe impl PoolClass for Mbr {
    const NAME: &str = "mbr";
    const SUMMARY: &str = "Bump region: all the blocks of a frame die together";
    const PARAMS: &[&Param] = &[&ALIGNMENT, &RETAIN];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self {
            all_chunks: List::EMPTY,
            idle_chunks: List::EMPTY,
            total_size: 0,
            idle_size: 0,
            alignment: config.size(&ALIGNMENT),
            chunk_size: config.size(&BUFFER_SIZE),
            retain: config.size(&RETAIN),
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.total_size
    }

    fn free_size(&self) -> usize {
        self.idle_size
    }

    fn trim(&mut self, arena: &Arena) {
        self.release_idle_chunks(arena, 0);
    }

    fn check(&self) -> Checked {
        let total_size: usize = self.all_chunks.iter().map(size_of_chunk).sum();
        ensure(total_size == self.total_size, "a pool's total is not the sum of its chunks")?;
        let idle_size: usize = self.idle_chunks.iter().map(size_of_chunk).sum();
        ensure(idle_size == self.idle_size, "a pool's free size is not that of its idle chunks")
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the chunks came from the arena, and the caller gives up their blocks.
        unsafe { arena.free_all(self.all_chunks.iter().map(|chunk| chunk.range.get())) }
    }
}

impl fmt::Debug for Mbr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { chunk_size, total_size, idle_size, .. } = self;
        write!(f, "Mbr {{ chunks of {chunk_size}; {total_size} bytes, {idle_size} idle }}")
    }
}

impl Mbr {
    /// The part of a chunk that a buffer may use. Its first bytes are left out: a frame's mark at the
    /// very start of a chunk could not be told from one at the end of the chunk below it.
    fn region_of(&self, chunk: &Span) -> Range {
        Range::new(chunk.base() + self.alignment, chunk.range.get().limit)
    }

    /// A chunk of at least `size` bytes: the most recently used idle one if that fits, or a new one.
    fn take_chunk(&mut self, arena: &Arena, size: usize) -> Result<&'static Span, Error> {
        if let Some(chunk) = self.idle_chunks.last()
            && size_of_chunk(chunk) >= size
        {
            self.idle_chunks.remove(chunk);
            self.idle_size -= size_of_chunk(chunk);
            return Ok(chunk);
        }
        let range = take_extent(arena, size, self.chunk_size)?;
        // SAFETY: the range is this pool's.
        let chunk = unsafe { map::descriptor(range.base) };
        chunk.range.set(range);
        self.all_chunks.push(chunk);
        self.total_size += range.size();
        Ok(chunk)
    }

    /// Gives the arena idle chunks, the least recently used first, until `size_to_keep` or less is idle.
    fn release_idle_chunks(&mut self, arena: &Arena, size_to_keep: usize) {
        while self.idle_size > size_to_keep
            && let Some(chunk) = self.idle_chunks.first()
        {
            self.idle_chunks.remove(chunk);
            self.all_chunks.remove(chunk);
            self.idle_size -= size_of_chunk(chunk);
            self.total_size -= size_of_chunk(chunk);
            // SAFETY: the chunk came from the arena, and is idle.
            unsafe { arena.free(chunk.range.get()) };
        }
    }
}

impl Manual for Mbr {
    #[inline]
    unsafe fn free(&mut self, _: &Arena, _: Range) {}
}

// SAFETY: a region is nearly all of a chunk, and at least `size`.
unsafe impl Buffered for Mbr {
    type Buffer = Chunks;

    fn new_buffer(&self) -> Chunks {
        Chunks { stack: List::EMPTY, end_of_blocks: 0 }
    }

    fn fill(&mut self, arena: &Arena, chunks: &mut Chunks, size: usize) -> Result<Range, Error> {
        // The alignment is for the bytes that `region_of` leaves out.
        let chunk = self.take_chunk(arena, size + self.alignment)?;
        chunks.stack.push(chunk);
        Ok(self.region_of(chunk))
    }

    unsafe fn empty(&mut self, _: &Arena, chunks: &mut Chunks, unused: Range) {
        chunks.end_of_blocks = unused.base;
    }
}

// SAFETY: the region is that of a chunk which the buffer still has.
unsafe impl Framed for Mbr {
    fn mark(chunks: &Chunks) -> usize {
        chunks.end_of_blocks
    }

    unsafe fn unwind(&mut self, arena: &Arena, chunks: &mut Chunks, mark: usize) -> Option<Range> {
        // The mark 0 frees every block. But the buffer keeps its first chunk, so that its next frame
        // needs no fill, unless that chunk was made oversized for one large block.
        // The arena rounds sizes up to grains, so an ordinary chunk may exceed `chunk_size`.
        let is_ordinary = |chunk: &&Span| size_of_chunk(chunk) < self.chunk_size + arena.grain();
        let ordinary_first_chunk = chunks.stack.first().filter(is_ordinary);
        let is_chunk_to_resume = |chunk: &Span| match mark {
            0 => ordinary_first_chunk.is_some_and(|first| core::ptr::eq(first, chunk)),
            _ => chunk.base() < mark && mark <= chunk.range.get().limit,
        };
        while let Some(chunk) = chunks.stack.last()
            && !is_chunk_to_resume(chunk)
        {
            chunks.stack.remove(chunk);
            self.idle_chunks.push(chunk);
            self.idle_size += size_of_chunk(chunk);
        }
        chunks.end_of_blocks = 0;
        self.release_idle_chunks(arena, self.retain);
        chunks.stack.last().map(|chunk| self.region_of(chunk))
    }
}
