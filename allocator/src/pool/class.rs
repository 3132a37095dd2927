//! The traits that make a pool class.
//!
//! Every class implements [`PoolClass`]. The other traits each add an ability, and [`Pool`] and
//! `AllocationPoint` have the matching methods only for a class that has it.
//!
//! [`Pool`]: crate::Pool

use core::alloc::Layout;
use core::fmt::Debug;

use super::{Binned, Collector};
use crate::buffer::BufferClass;
use crate::params::{Config, Param};
use crate::{Arena, Checked, Error, Range};

/// A way to manage memory from an [`Arena`]. Its `Debug` output is its description.
///
/// A class is plain single-threaded code: its [`Pool`](crate::Pool) holds a lock round each call,
/// and always passes the same arena. It allocates by [`Direct`], by [`Buffered`], or by both.
/// `examples/stack_class.rs` is a whole class.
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

    /// The hooks of its garbage collector, if it has one. Only this crate's classes can.
    #[doc(hidden)]
    const COLLECTOR: Option<Collector<Self>> = None;

    /// A class with no memory yet.
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`], with the reason, if the parameters do not go together.
    ///
    /// # Safety
    ///
    /// The result is used only as a [`Pool`](crate::Pool) uses it: always with one arena, and with
    /// only its own buffers. So the other methods can rely on that.
    unsafe fn new(config: &Config) -> Result<Self, Error>;

    /// The alignment of every block: a power of two, at least 8. Sizes are rounded up to it.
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

    /// Gives the arena all the memory that it can do without. Before the arena refuses a request of
    /// any of its pools, it calls this from the thread that made the request, even if the pool has
    /// been forgotten. So this must use nothing that the class borrows, and make or drop no pool.
    fn trim(&mut self, _arena: &Arena) {}

    /// Checks its own structure.
    ///
    /// # Errors
    ///
    /// The first inconsistency that it finds.
    fn check(&self) -> Checked;

    /// Gives the arena all its memory. It is called when the pool is dropped.
    ///
    /// # Safety
    ///
    /// No block is used again, and no method but `drop` is called.
    unsafe fn finish(&mut self, arena: &Arena);
}

/// A class whose blocks are freed by hand. See `examples/stack_class.rs` for an example.
pub trait Manual: PoolClass {
    /// Takes a block back. This cannot fail, even with no memory left.
    ///
    /// # Safety
    ///
    /// The block came from this pool, directly or through a buffer, and is not used again.
    unsafe fn free(&mut self, arena: &Arena, block: Range);
}

/// A class that can allocate with no buffer, for [`Pool::alloc`](crate::Pool::alloc). The source
/// of [`Mvff`](crate::classes::Mvff) is an example.
///
/// # Safety
///
/// A block has the size and the alignment of its layout.
pub unsafe trait Direct: Manual {
    /// Allocates a block. The size is a multiple of the pool's alignment, above 0.
    ///
    /// # Errors
    ///
    /// The arena's error, if it has no memory. The pool then trims the class, and tries once more.
    fn alloc(&mut self, arena: &Arena, layout: Layout) -> Result<Range, Error>;
}

/// A class that can fill and empty buffers, for [`AllocationPoint`](crate::AllocationPoint). See
/// `examples/stack_class.rs` for an example.
///
/// A buffer gets a region from [`fill`](Self::fill), allocates from its start, and returns the rest
/// to [`empty`](Self::empty). The methods from [`restock`](Self::restock) to
/// [`drain`](Self::drain) matter only if the [`BufferClass`] also holds freed blocks.
///
/// # Safety
///
/// A region from `fill` has at least the size that was asked for. If the class is [`Manual`] and
/// not fixed, any aligned part of a region can be freed by itself.
pub unsafe trait Buffered: PoolClass {
    /// What it adds to each buffer: [`Plain`](crate::pool::Plain), or a type of its own.
    type Buffer: BufferClass;

    /// Its hooks, if its buffers hold whole blocks in bins. Only this crate's classes can.
    #[doc(hidden)]
    const BINNED: Option<Binned<Self>> = None;

    /// False if [`trip`](Self::trip) always returns true. The compiler then drops a client's loop
    /// round its reserve and commit.
    const CAN_REFUSE_COMMIT: bool = true;

    /// What a new buffer starts with. It should take no memory until its first fill.
    fn new_buffer(&self) -> Self::Buffer;

    /// Gives a region of at least `size` bytes to a buffer that is reset.
    ///
    /// # Errors
    ///
    /// The arena's error, if it has no memory: the pool then trims the class, and tries once more.
    /// [`Error::Unsupported`] goes straight to the caller.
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

    /// Gives the buffer free blocks to [`reuse`](BufferClass::reuse), and returns their bytes. For
    /// a fixed class, [`AllocationPoint::alloc`](crate::AllocationPoint::alloc) tries this before
    /// a fill, unless the buffer is reset or trapped.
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

    /// Called when a buffer is dropped, after it has been emptied and drained.
    fn finish_buffer(&mut self, _arena: &Arena, _buffer: &mut Self::Buffer) {}

    /// Decides whether a commit into a trapped buffer succeeds. If this returns false, the commit
    /// fails and the block's memory is the buffer's again.
    fn trip(&mut self, _buffer: &mut Self::Buffer, _block: Range) -> bool {
        true
    }
}

/// A class whose blocks die together, when the frame that they were allocated in is popped. The
/// source of [`Mbr`](crate::classes::Mbr) is an example.
///
/// A frame is a *mark*: the address at which the buffer's blocks ended when the frame was pushed.
///
/// # Safety
///
/// A region from `unwind` is as one from [`Buffered::fill`].
pub unsafe trait Framed: Buffered {
    /// Where the last block of a buffer that is reset ends, or 0 if it has none.
    fn mark(buffer: &Self::Buffer) -> usize;

    /// Frees all that the buffer was given after `mark`, and returns the region to go on in, which
    /// has the mark in it or at its end. With `None`, the buffer stays reset until its next fill.
    /// For the mark 0 it frees all, and may return any free region.
    ///
    /// If the mark is in none of the buffer's regions, it frees all and returns `None`. That can
    /// happen when threads pass a point between them while each has a frame open on it.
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
