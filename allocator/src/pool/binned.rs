//! The hooks of a class whose buffers hold whole blocks in bins, and have no region.
//!
//! A block of `msc` must lie in a span of its own size class, so it cannot be cut from a region
//! that serves every size. That class hands its allocation points this table of functions instead.
//! It is a constant of the class, so the calls are direct, and other classes pay nothing.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::Buffered;
use crate::{Arena, Error};

type Block = NonNull<u8>;
type Bins<C> = <C as Buffered>::Buffer;

/// The hooks of a binned class `C`. Only this crate can make or use them.
///
/// The functions that take the class are called with its pool locked. Those that take a block need
/// one that is the pool's, with that layout, and is not used again.
pub struct Binned<C: Buffered> {
    /// The fast path of an allocation: takes a block from the layout's bin, if that has one.
    pub(crate) pop: fn(&mut Bins<C>, Layout) -> Option<Block>,
    /// The fast path of a free: puts a block in the layout's bin, and says whether that had room.
    pub(crate) push: unsafe fn(&mut Bins<C>, Block, Layout) -> bool,
    /// Where the layout's bin is, for the C header, which pops by itself; or null if there is none.
    pub(crate) address_of_bin: fn(&mut Bins<C>, Layout) -> *mut (),
    /// Allocates a block of any layout that the pool serves.
    pub(crate) alloc: fn(&mut C, &Arena, &mut Bins<C>, Layout) -> Result<Block, Error>,
    /// Frees a block of any layout.
    pub(crate) free: unsafe fn(&mut C, &Arena, &mut Bins<C>, Block, Layout),
    /// Frees a block that was reserved and not committed, and so counts as never allocated.
    pub(crate) cancel: unsafe fn(&mut C, &Arena, &mut Bins<C>, usize),
    /// What has passed through the bins since this was last called.
    pub(crate) take_traffic: fn(&mut Bins<C>) -> Traffic,
}

/// What a binned buffer has yet to add to its counts and its pool's. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    /// How often the pool gave it blocks.
    pub fills: u64,
    /// The blocks that the pool gave it, and the freed blocks that it handed out again.
    pub filled: u64,
    /// The blocks that the pool gave it, and got back unused.
    pub emptied: u64,
    /// The blocks that it handed out.
    pub allocated: u64,
    /// The blocks whose reservations were cancelled. They were counted in `allocated`, here or in
    /// an earlier `Traffic`, and are to be taken off again.
    pub cancelled: u64,
}
