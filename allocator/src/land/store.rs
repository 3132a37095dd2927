//! A store of slots of one size, for the allocator's own tree nodes and descriptors.
//!
//! The store never asks for memory: its owner replenishes it with blocks. That breaks a cycle, since
//! the arena's lands keep the very memory that their nodes would have to come from.

use crate::range::{Range, pointer};

/// The blocks form a list, for `drain`: each starts with a header that holds the `Range` of the
/// block that was given before it. The header is padded to a cache line.
const BLOCK_HEADER: usize = 64;

/// Hands out slots of `SLOT` bytes, which it cuts from the blocks that it has been given.
pub(crate) struct Store<const SLOT: usize> {
    /// The first of the slots that were given back, or 0. Each holds the address of the next.
    first_returned: usize,
    /// The part of the last block that was never used. Its pages may be untouched.
    unused: Range,
    /// The number of free slots, of both kinds.
    available: usize,
    /// The head of the list of blocks. It is empty if there is none.
    last_block: Range,
    block_bytes: usize,
}

impl<const SLOT: usize> Store<SLOT> {
    /// A store with no slots.
    pub const fn new() -> Self {
        Self {
            first_returned: 0,
            unused: Range::EMPTY,
            available: 0,
            last_block: Range::EMPTY,
            block_bytes: 0,
        }
    }

    /// How many slots can be taken.
    #[inline]
    pub fn available(&self) -> usize {
        self.available
    }

    /// The bytes of all its blocks.
    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    /// Gives it a block to cut slots from.
    ///
    /// # Safety
    /// The block is writable, aligned to 64, longer than that, and the store's until it is drained.
    pub unsafe fn replenish(&mut self, block: Range) {
        // There is only one unused range, so what is left of the old one joins the returned slots.
        while self.unused.size() >= SLOT {
            let slot = self.cut_unused_slot();
            // SAFETY: the slot is one of this store's, and free.
            unsafe { self.push_returned(slot) };
        }
        // SAFETY: the header lies in the block.
        unsafe { pointer::<Range>(block.base).write(self.last_block) };
        self.last_block = block;
        self.unused = Range::new(block.base + BLOCK_HEADER, block.limit);
        self.available += self.unused.size() / SLOT;
        self.block_bytes += block.size();
    }

    /// The address of a free slot, if there is one.
    #[inline]
    pub fn take(&mut self) -> Option<usize> {
        if self.available == 0 {
            return None;
        }
        self.available -= 1;
        if self.first_returned == 0 {
            return Some(self.cut_unused_slot());
        }
        let slot = self.first_returned;
        // SAFETY: `push_returned` wrote the link.
        self.first_returned = unsafe { pointer::<usize>(slot).read() };
        Some(slot)
    }

    /// Takes a slot back.
    ///
    /// # Safety
    /// The slot came from this store, and is not used again.
    #[inline]
    pub unsafe fn give(&mut self, slot: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.push_returned(slot) };
        self.available += 1;
    }

    /// Passes every block to `release`, and becomes empty. No slot may be used afterwards.
    pub fn drain(&mut self, mut release: impl FnMut(Range)) {
        let mut block = self.last_block;
        *self = Self::new();
        while !block.is_empty() {
            // SAFETY: `replenish` wrote the header.
            let previous = unsafe { pointer::<Range>(block.base).read() };
            release(block);
            block = previous;
        }
    }

    /// The unused range must have room for a slot.
    #[inline]
    fn cut_unused_slot(&mut self) -> usize {
        let slot = self.unused.base;
        self.unused.base += SLOT;
        slot
    }

    /// # Safety
    /// The slot is one of this store's, and free.
    #[inline]
    unsafe fn push_returned(&mut self, slot: usize) {
        // SAFETY: the caller's promise.
        unsafe { pointer::<usize>(slot).write(self.first_returned) };
        self.first_returned = slot;
    }
}
