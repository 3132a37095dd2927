//! Bins: the stacks of free blocks that a thread allocates from and frees to, one for each size
//! class. They are the first part of a thread cache, and all that the fast path touches.
//!
//! A bin is an array of block addresses, used as a stack that grows downward:
//!
//! ```text
//! floor            top                            end
//!   | unused slots  | newest block … oldest block |
//! ```
//!
//! Another thread can take a bin's blocks while the owner is stopped anywhere, even inside a pop.
//! That costs the owner no atomic read-modify-write and no barrier. The taker does this:
//!
//! 1. It closes the bin, so that no pop or push can succeed.
//! 2. It has the kernel run a barrier on every thread, and reads the top.
//! 3. After a second such barrier, it takes the blocks from that top to the end.
//!
//! A pop moves the top first, and only then compares it with the end. So either the pop finds the
//! bin closed, or the taker sees that the block is gone. The second barrier lets the taker see the
//! slot of a push that was under way. A block that the taker does not see stays with the owner.
//!
//! The word after a bin's last slot must be readable, though it may hold anything. So a free can
//! compare its block with the one at the top without asking whether there is one.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicUsize, compiler_fence};

use crate::range::{Range, pointer};
use crate::size_class::KINDS;
use crate::word::Word;

/// The bytes in a slot.
pub(crate) const SLOT: usize = size_of::<usize>();

/// No top is below this end, and none is above this floor. So a closed bin is both empty and full.
const CLOSED_END: usize = 0;
const CLOSED_FLOOR: usize = usize::MAX;

/// A stack of free blocks of one size class. Its three words hold addresses of slots.
pub(crate) struct Bin<'a, W> {
    pub top: &'a W,
    pub end: &'a W,
    pub floor: &'a W,
}

impl<W: Word<usize>> Bin<'_, W> {
    /// Removes the newest block, if there is one, and gives the address of its slot. `barrier`
    /// keeps the two accesses in order. It is an argument so that a loom model can give its own.
    #[inline(always)]
    pub fn pop_slot(&self, barrier: impl FnOnce()) -> Option<usize> {
        let slot = self.top.get(Relaxed);
        self.top.set(slot.wrapping_add(SLOT), Relaxed);
        barrier();
        if slot >= self.end.get(Relaxed) {
            core::hint::cold_path();
            self.top.set(slot, Relaxed);
            return None;
        }
        Some(slot)
    }

    /// Has `write` put a block in a new slot, and says whether there was room for one.
    #[inline(always)]
    pub fn push_slot(&self, write: impl FnOnce(usize), barrier: impl FnOnce()) -> bool {
        self.push_slot_unless(|_| false, write, barrier)
    }

    /// As [`push_slot`](Self::push_slot), but it also fails if `refuses` is true of the top's
    /// address.
    #[inline(always)]
    fn push_slot_unless(
        &self,
        refuses: impl FnOnce(usize) -> bool,
        write: impl FnOnce(usize),
        barrier: impl FnOnce(),
    ) -> bool {
        let top = self.top.get(Relaxed);
        if top <= self.floor.get(Relaxed) || refuses(top) {
            return false;
        }
        write(top - SLOT);
        barrier();
        self.top.set(top - SLOT, Relaxed);
        true
    }

    /// Makes every later pop and push fail.
    pub fn close(&self) {
        self.end.set(CLOSED_END, Relaxed);
        self.floor.set(CLOSED_FLOOR, Relaxed);
    }

    #[inline(always)]
    pub fn top(&self) -> usize {
        self.top.get(Relaxed)
    }
}

impl Bin<'_, AtomicUsize> {
    /// Takes the newest block, if there is one.
    #[inline(always)]
    pub fn pop(&self) -> Option<*mut u8> {
        let slot = self.pop_slot(|| compiler_fence(SeqCst))?;
        // SAFETY: the slots from the top to the end hold blocks, and no block is at 0.
        unsafe {
            let block = pointer::<usize>(slot).read();
            core::hint::assert_unchecked(block != 0);
            Some(pointer(block))
        }
    }

    /// Adds a block, and says whether there was room for it.
    #[inline(always)]
    pub fn push(&self, block: *mut u8) -> bool {
        // SAFETY: a top above the floor has a slot below it.
        let write = |slot| unsafe { pointer::<usize>(slot).write(block.expose_provenance()) };
        self.push_slot(write, || compiler_fence(SeqCst))
    }

    /// As [`push`](Self::push), but it refuses a block that [is the newest](Self::is_newest). That
    /// catches a double free. An empty bin compares with the word after its last slot, so it may
    /// refuse a live block by chance.
    #[inline(always)]
    pub fn push_unless_newest(&self, block: *mut u8) -> bool {
        let address = block.expose_provenance();
        // SAFETY: a top above the floor is a slot, or the word after the last.
        let is_at = |top| unsafe { peek(top) } == address;
        // SAFETY: such a top has a slot below it.
        let write = |slot| unsafe { pointer::<usize>(slot).write(address) };
        self.push_slot_unless(is_at, write, || compiler_fence(SeqCst))
    }

    /// Whether the bin is open, and its next pop would give this block. Only its owner may ask.
    #[inline(always)]
    pub fn is_newest(&self, block: usize) -> bool {
        let top = self.top();
        // SAFETY: a top below the end is a slot.
        top < self.end.load(Relaxed) && unsafe { peek(top) } == block
    }

    #[inline(always)]
    pub fn is_closed(&self) -> bool {
        self.end.load(Relaxed) == CLOSED_END
    }

    /// Gives the bin its slots, and says which of them hold blocks.
    ///
    /// # Safety
    /// The slots are the bin's until it is closed, and those from `top` on hold free blocks of its
    /// class. The word after them is readable. The caller is the bin's owner.
    #[inline]
    pub unsafe fn open(&self, slots: Range, top: usize) {
        self.floor.store(slots.base, Relaxed);
        self.top.store(top, Relaxed);
        self.end.store(slots.limit, Relaxed);
    }

    /// The slots of a bin that is open.
    #[inline]
    pub fn slots(&self) -> Range {
        Range::new(self.floor.load(Relaxed), self.end.load(Relaxed))
    }
}

/// Reads a slot of a bin that was open a moment ago. A taker may have closed the bin since, and be
/// moving its blocks among the slots. But those were all free already, so no live block is ever read.
///
/// # Safety
/// The word is readable. It stays so under a taker, since only the owner gives slots back.
#[inline(always)]
unsafe fn peek(slot: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe { pointer::<usize>(slot).read() }
}

/// A bin for each kind that the address map can give. Those of kinds that are no size class stay
/// closed, so that a free needs no test of the kind.
///
/// Each of a bin's words is in an array of its own, which a kind can index with no shift.
#[repr(C)]
pub(crate) struct Bins {
    tops: [AtomicUsize; KINDS],
    ends: [AtomicUsize; KINDS],
    floors: [AtomicUsize; KINDS],
}

impl Bins {
    pub const fn closed() -> Self {
        Self {
            tops: [const { AtomicUsize::new(0) }; _],
            ends: [const { AtomicUsize::new(CLOSED_END) }; _],
            floors: [const { AtomicUsize::new(CLOSED_FLOOR) }; _],
        }
    }

    #[inline(always)]
    pub fn get(&self, kind: usize) -> Bin<'_, AtomicUsize> {
        Bin { top: &self.tops[kind], end: &self.ends[kind], floor: &self.floors[kind] }
    }
}

/// The bins of every thread that has no cache. Thanks to them, the fast path has no test for that.
/// Such threads race on the tops, which means nothing in a closed bin.
pub(crate) static NO_BINS: Bins = Bins::closed();
