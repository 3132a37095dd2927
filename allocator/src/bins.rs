//! Bins: the stacks of free blocks that a thread allocates from and frees to, one for each size
//! class. They are the first part of a thread cache, and all that the fast path touches.
//!
//! A bin is an array of block addresses, used as a stack that grows downward:
//!
//! ```text
//! floor            top
//!   | unused slots  | newest block … oldest block | 0 |
//! ```
//!
//! The bin is empty when `top` points to the zero, and full when `top` is `floor`.

use core::cell::Cell;

use crate::range::pointer;
use crate::size_class::KINDS;

/// A stack of free blocks of one size class.
#[repr(C)]
pub(crate) struct Bin {
    /// The newest block's slot, or the zero after the last slot.
    pub top: Cell<*mut usize>,
    /// The first slot.
    pub floor: Cell<*mut usize>,
}

impl Bin {
    /// A bin with no slots. It is both empty and full, so every call on it takes the slow path.
    pub const fn closed() -> Self {
        static ZERO: usize = 0;
        let end = (&raw const ZERO).cast_mut();
        Self { top: Cell::new(end), floor: Cell::new(end) }
    }

    /// Takes the newest block, if there is one.
    #[inline(always)]
    pub fn pop(&self) -> Option<*mut u8> {
        let top = self.top.get();
        // SAFETY: the top is a slot, or the zero after the last.
        let block = unsafe { top.read() };
        if block == 0 {
            return None;
        }
        self.top.set(top.wrapping_add(1));
        Some(pointer(block))
    }

    /// Adds a block, and says whether there was room for it.
    #[inline(always)]
    pub fn push(&self, block: *mut u8) -> bool {
        let top = self.top.get();
        if top == self.floor.get() {
            return false;
        }
        // SAFETY: a top above the floor has a slot below it.
        unsafe { top.sub(1).write(block.expose_provenance()) };
        self.top.set(top.wrapping_sub(1));
        true
    }
}

/// A bin for each kind that the address map can give. Those of kinds that are no size class stay
/// closed, so that a free needs no test of the kind.
#[repr(transparent)]
pub(crate) struct Bins(pub [Bin; KINDS]);

// SAFETY: the only `Bins` that threads share is `NO_BINS`, and a closed bin is never written.
unsafe impl Sync for Bins {}

impl Bins {
    pub const fn closed() -> Self {
        Self([const { Bin::closed() }; KINDS])
    }
}

/// The bins of a thread that has no cache. Thanks to them, the fast path has no test for that.
pub(crate) static NO_BINS: Bins = Bins::closed();
