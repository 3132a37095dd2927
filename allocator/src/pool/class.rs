//! The traits that make a pool class.

use core::alloc::Layout;
use core::fmt::Debug;

use crate::buffer::BufferClass;
use crate::params::{Config, Param};
use crate::{Arena, Checked, Error, Range};

/// A way to manage memory from an [`Arena`]. Its `Debug` output is its description.
///
/// A class is plain single-threaded code: its [`Pool`](crate::Pool) holds a lock round each call,
/// and always passes the same arena. It allocates by [`Direct`], by [`Buffered`], or by both.
/// `examples/stack_class.rs` is a whole one.
///
/// # Safety
///
/// Every range that it hands out is writable, aligned to [`alignment`](Self::alignment), and no
/// part of any other until it comes back or the class is finished.
pub unsafe trait PoolClass: Debug + Send + Sized {
    /// Short, and starting with `m` if blocks are freed by hand or `a` if they are collected.
    const NAME: &'static str;
    /// What it is good for, in one line.
    const SUMMARY: &'static str;
    /// The parameters that [`new`](Self::new) reads, besides the general ones.
    const PARAMS: &'static [&'static Param];
    /// Whether every block takes [`unit`](Self::unit) bytes.
    const IS_FIXED: bool = false;

    /// A pool with no memory yet.
    ///
    /// # Safety
    ///
    /// The result is used only as a [`Pool`](crate::Pool) uses it: always with one arena, and with
    /// only its own buffers. So the other methods can rely on that.
    unsafe fn new(config: &Config) -> Result<Self, Error>;

    /// A power of two, at least 8. Sizes are rounded up to it.
    fn alignment(&self) -> usize;

    /// The one size of its blocks, if [`IS_FIXED`](Self::IS_FIXED).
    fn unit(&self) -> usize {
        self.alignment()
    }

    /// The bytes that it has from the arena.
    fn total_size(&self) -> usize;

    /// The part of those that is in no block and no buffer.
    fn free_size(&self) -> usize;

    /// How many free ranges have had to go to a freelist, for lack of a tree node.
    fn failed_over(&self) -> u64 {
        0
    }

    /// Gives the arena all the memory that it can do without.
    fn trim(&mut self, _arena: &Arena) {}

    /// Checks its own structure.
    fn check(&self) -> Checked;

    /// Gives the arena all its memory.
    ///
    /// # Safety
    ///
    /// No block is used again, and no method but `drop` is called.
    unsafe fn finish(&mut self, arena: &Arena);
}

/// A class whose blocks are freed by hand.
pub trait Manual: PoolClass {
    /// Takes a block back. This cannot fail, even with no memory left.
    ///
    /// # Safety
    ///
    /// The block came from this pool, directly or through a buffer, and is not used again.
    unsafe fn free(&mut self, arena: &Arena, block: Range);
}

/// A class that can allocate with no buffer.
///
/// # Safety
///
/// A block has the size and the alignment of its layout.
pub unsafe trait Direct: Manual {
    /// Allocates a block. The size is a multiple of the pool's alignment, above 0.
    fn alloc(&mut self, arena: &Arena, layout: Layout) -> Result<Range, Error>;
}

/// A class that can fill and empty buffers.
///
/// # Safety
///
/// A region from `fill` has at least the size that was asked for. If the class is [`Manual`] and
/// not fixed, any aligned part of a region can be freed by itself.
pub unsafe trait Buffered: PoolClass {
    /// The class of its buffers: [`Plain`](crate::pool::Plain), or one of its own.
    type Buffer: BufferClass;

    /// Whether its points can be made only by a promise about what will be committed.
    #[doc(hidden)]
    const IS_COLLECTED: bool = false;

    /// A larger request gets a region that serves no other block.
    #[doc(hidden)]
    const LARGEST_SHARED_SIZE: usize = usize::MAX;

    /// Lets a collector run, with the buffer that is about to be filled reset.
    #[doc(hidden)]
    #[inline]
    fn before_fill(&mut self, _arena: &Arena, _buffers: super::Buffers<'_>, _is_last_try: bool) {}

    #[doc(hidden)]
    fn note_failed_commit(&mut self) {}

    /// Called in debug builds, with a block that is about to be committed.
    #[doc(hidden)]
    unsafe fn check_commit(_block: Range, _alignment: usize) {}

    /// What a new buffer starts with. It should take no memory until its first fill.
    fn new_buffer(&self) -> Self::Buffer;

    /// Gives a region of at least `size` bytes to a buffer that is reset.
    fn fill(
        &mut self,
        arena: &Arena,
        buffer: &mut Self::Buffer,
        size: usize,
    ) -> Result<Range, Error>;

    /// Takes back the end of a buffer's region, which may be empty.
    ///
    /// # Safety
    ///
    /// `unused` is the end of the region that this buffer had last, and is not used again.
    unsafe fn empty(&mut self, arena: &Arena, buffer: &mut Self::Buffer, unused: Range);

    /// Gives the buffer blocks to [`reuse`](BufferClass::reuse), and returns their bytes. A
    /// one-step allocation tries this before a fill.
    fn restock(&mut self, _buffer: &mut Self::Buffer) -> usize {
        0
    }

    /// Makes room in a buffer that would not [`keep`](BufferClass::keep) a block, and returns the
    /// bytes that it took out.
    fn overflow(&mut self, arena: &Arena, buffer: &mut Self::Buffer) -> usize {
        self.drain(arena, buffer)
    }

    /// Takes back every block that the buffer kept, and returns their bytes.
    fn drain(&mut self, _arena: &Arena, _buffer: &mut Self::Buffer) -> usize {
        0
    }

    /// Called last, when a buffer is dropped.
    fn finish_buffer(&mut self, _arena: &Arena, _buffer: &mut Self::Buffer) {}

    /// Says whether a block that was committed into a trapped buffer stands. If it does not, the
    /// commit fails and the memory is the buffer's again.
    fn trip(&mut self, _buffer: &mut Self::Buffer, _block: Range) -> bool {
        true
    }
}

/// A class whose blocks die together, when the frame that they were allocated in is popped.
///
/// # Safety
///
/// A region from `unwind` is as one from [`Buffered::fill`].
pub unsafe trait Framed: Buffered {
    /// Where the last block of a buffer that is reset ends, or 0 if it has none.
    fn mark(buffer: &Self::Buffer) -> usize;

    /// Frees every region that the buffer was given after the one that `mark` lies in or at the end
    /// of, and returns that one. For the mark 0 it frees all, and may return any free region.
    ///
    /// # Safety
    ///
    /// The buffer is reset, and no block that was allocated after the mark is used again.
    unsafe fn unwind(
        &mut self,
        arena: &Arena,
        buffer: &mut Self::Buffer,
        mark: usize,
    ) -> Option<Range>;
}
