//! Slots of one size. The store never grows by itself: its owner feeds it. So a land can keep the
//! very memory that its nodes would have to come from.

use crate::range::{Range, pointer};

/// Each fed block starts with the range of the one before, padded to a cache line.
const HEADER: usize = 64;

pub(crate) struct Store<const SLOT: usize> {
    /// Slots that were given back, linked by their first words.
    returned: usize,
    /// Slots that were never used, and whose pages may be untouched.
    unused: Range,
    available: usize,
    last_block: Range,
    block_bytes: usize,
}

impl<const SLOT: usize> Store<SLOT> {
    pub const fn new() -> Self {
        Self {
            returned: 0,
            unused: Range::EMPTY,
            available: 0,
            last_block: Range::EMPTY,
            block_bytes: 0,
        }
    }

    #[inline]
    pub fn available(&self) -> usize {
        self.available
    }

    /// The bytes of all its blocks.
    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    /// # Safety
    /// The block is writable, aligned to 64, longer than that, and the store's until it is drained.
    pub unsafe fn replenish(&mut self, block: Range) {
        while self.unused.size() >= SLOT {
            self.available -= 1;
            // SAFETY: the slot is one of this store's, and unused.
            unsafe { self.give(self.unused.base) };
            self.unused.base += SLOT;
        }
        // SAFETY: the header lies in the block.
        unsafe { pointer::<Range>(block.base).write(self.last_block) };
        self.last_block = block;
        self.unused = Range::new(block.base + HEADER, block.limit);
        self.available += self.unused.size() / SLOT;
        self.block_bytes += block.size();
    }

    #[inline]
    pub fn take(&mut self) -> Option<usize> {
        self.available = self.available.checked_sub(1)?;
        if self.returned == 0 {
            self.unused.base += SLOT;
            return Some(self.unused.base - SLOT);
        }
        // SAFETY: `give` wrote the link.
        let next = unsafe { pointer::<usize>(self.returned).read() };
        Some(core::mem::replace(&mut self.returned, next))
    }

    /// # Safety
    /// The slot came from this store, and is not used again.
    #[inline]
    pub unsafe fn give(&mut self, slot: usize) {
        // SAFETY: the slot is ours again.
        unsafe { pointer::<usize>(slot).write(self.returned) };
        self.returned = slot;
        self.available += 1;
    }

    /// Hands every block back. No slot may be used afterwards.
    pub fn drain(&mut self, mut release: impl FnMut(Range)) {
        let mut block = core::mem::replace(self, Self::new()).last_block;
        while !block.is_empty() {
            // SAFETY: `replenish` wrote the header.
            let before = unsafe { pointer::<Range>(block.base).read() };
            release(core::mem::replace(&mut block, before));
        }
    }
}
