//! `mbr`: manual, a bump region that is freed by frames.

use super::ALIGNMENT;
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

/// The chunks that a buffer has been given, oldest first.
pub struct Chunks {
    stack: List<0>,
    /// Where the blocks of the last chunk end, once the buffer has let go of it.
    end: usize,
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for Chunks {
    #[inline(always)]
    unsafe fn keep(&mut self, _: Range) -> bool {
        true
    }
}

/// Each buffer bumps through chunks of `buffer_size`. Freeing a block does nothing: its memory comes
/// back when its frame is popped, or with the pool. It allocates only through buffers.
pub struct Mbr {
    all: List<1>,
    idle: List<0>,
    total: usize,
    free: usize,
    alignment: usize,
    chunk_size: usize,
    retain: usize,
}

// SAFETY: a chunk is idle or with one buffer.
unsafe impl PoolClass for Mbr {
    const NAME: &str = "mbr";
    const SUMMARY: &str = "Bump region: all the blocks of a frame die together";
    const PARAMS: &[&Param] = &[&ALIGNMENT, &RETAIN];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let [alignment, chunk_size, retain] =
            [&ALIGNMENT, &BUFFER_SIZE, &RETAIN].map(|it| config.size(it));
        Ok(Self {
            all: List::EMPTY,
            idle: List::EMPTY,
            total: 0,
            free: 0,
            alignment,
            chunk_size,
            retain,
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.total
    }

    fn free_size(&self) -> usize {
        self.free
    }

    fn trim(&mut self, arena: &Arena) {
        self.release_beyond(arena, 0);
    }

    fn check(&self) -> Checked {
        let size = |chunk: &Span| chunk.range.get().size();
        ensure(
            self.all.iter().map(size).sum::<usize>() == self.total,
            "a pool's total is not the sum of its chunks",
        )?;
        ensure(
            self.idle.iter().map(size).sum::<usize>() == self.free,
            "a pool's free size is not that of its idle chunks",
        )
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the chunks came from the arena, and the caller gives up their blocks.
        unsafe { arena.free_all(self.all.iter().map(|chunk| chunk.range.get())) }
    }
}

impl core::fmt::Debug for Mbr {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(
            f,
            "Mbr {{ chunks of {}; {} bytes, {} idle }}",
            self.chunk_size, self.total, self.free
        )
    }
}

impl Mbr {
    fn release_beyond(&mut self, arena: &Arena, kept: usize) {
        while self.free > kept
            && let Some(chunk) = self.idle.first()
        {
            self.idle.remove(chunk);
            self.all.remove(chunk);
            self.free -= chunk.range.get().size();
            self.total -= chunk.range.get().size();
            // SAFETY: the chunk came from the arena, and is idle.
            unsafe { arena.free(chunk.range.get()) };
        }
    }
}

impl Manual for Mbr {
    #[inline]
    unsafe fn free(&mut self, _: &Arena, _: Range) {}
}

// SAFETY: a region is a whole chunk of at least `size`.
unsafe impl Buffered for Mbr {
    type Buffer = Chunks;

    fn new_buffer(&self) -> Chunks {
        Chunks { stack: List::EMPTY, end: 0 }
    }

    fn fill(&mut self, arena: &Arena, chunks: &mut Chunks, size: usize) -> Result<Range, Error> {
        // A mark at the very start of a chunk could not be told from one at the end of the chunk
        // below it, so the first bytes stay unused.
        let size = size + self.alignment;
        let chunk = match self.idle.last().filter(|chunk| chunk.range.get().size() >= size) {
            Some(chunk) => {
                self.idle.remove(chunk);
                self.free -= chunk.range.get().size();
                chunk
            }
            None => {
                let range = super::extents::extend(arena, size, self.chunk_size)?;
                // SAFETY: the range is this pool's.
                let chunk = unsafe { map::descriptor(range.base) };
                chunk.range.set(range);
                self.all.push(chunk);
                self.total += range.size();
                chunk
            }
        };
        chunks.stack.push(chunk);
        Ok(self.region(chunk))
    }

    unsafe fn empty(&mut self, _: &Arena, chunks: &mut Chunks, unused: Range) {
        chunks.end = unused.base;
    }
}

impl Mbr {
    fn region(&self, chunk: &Span) -> Range {
        Range::new(chunk.base() + self.alignment, chunk.range.get().limit)
    }
}

// SAFETY: the region is that of a chunk which the buffer still has.
unsafe impl Framed for Mbr {
    fn mark(chunks: &Chunks) -> usize {
        chunks.end
    }

    unsafe fn unwind(&mut self, arena: &Arena, chunks: &mut Chunks, mark: usize) -> Option<Range> {
        // For the mark 0 an ordinary first chunk stays, so that the next frame needs no fill.
        let first = chunks
            .stack
            .first()
            .filter(|it| it.range.get().size() < self.chunk_size + arena.grain());
        let stays = |chunk: &Span| match mark {
            0 => first.is_some_and(|first| core::ptr::eq(first, chunk)),
            _ => chunk.base() < mark && mark <= chunk.range.get().limit,
        };
        while let Some(chunk) = chunks.stack.last().filter(|chunk| !stays(chunk)) {
            chunks.stack.remove(chunk);
            self.idle.push(chunk);
            self.free += chunk.range.get().size();
        }
        chunks.end = 0;
        self.release_beyond(arena, self.retain);
        chunks.stack.last().map(|chunk| self.region(chunk))
    }
}
