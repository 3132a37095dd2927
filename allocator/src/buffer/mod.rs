//! A buffer's descriptor, and its protocol: reserve, commit, attach, detach and trap.
//!
//! ```text
//! base          init        alloc                   limit
//!   | committed   | reserved  | unused                 |
//! ```

mod class;

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize, compiler_fence};

pub use class::{BufferClass, Plain};

use crate::error::{Checked, ensure};
use crate::sync::protocol;
use crate::{Counts, Range};

/// What a buffer is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BufferState {
    /// It has no memory, so the next reserve fills it.
    Reset,
    /// It has memory, and no reservation.
    Ready,
    /// It is between a reserve and its commit.
    Busy,
    /// Its pool wants a word: the next reserve or commit takes the slow path.
    Trapped,
}

/// Its owner moves `init` and `alloc`, and its pool may read them or zero `limit` at any time.
/// All else changes only under the pool's lock.
#[repr(C)]
pub(crate) struct Buffer {
    init: AtomicUsize,
    alloc: AtomicUsize,
    limit: AtomicUsize,
    /// The memory that it is attached to. Its limit is the true one, whatever a trap does.
    region: Cell<Range>,
    pub filled: Cell<u64>,
    pub emptied: Cell<u64>,
    pub is_mutator: bool,
    pub holds_references: bool,
    /// Whether the region is for one block only, even if that block is never committed.
    pub is_single_use: Cell<bool>,
    /// Where `init` was at the first flip that its owner has not yet met; or 0.
    init_at_flip: Cell<usize>,
    serial: u64,
    /// The pool's other buffers.
    pub neighbours: [Cell<*const Buffer>; 2],
}

/// A number above 0 that nothing else has.
pub(crate) fn next_serial() -> u64 {
    static SERIALS: AtomicU64 = AtomicU64::new(1);
    SERIALS.fetch_add(1, Relaxed)
}

impl Buffer {
    pub fn new(is_mutator: bool, holds_references: bool) -> Self {
        Self {
            serial: next_serial(),
            init: AtomicUsize::new(0),
            alloc: AtomicUsize::new(0),
            limit: AtomicUsize::new(0),
            region: Cell::new(Range::EMPTY),
            filled: Cell::new(0),
            emptied: Cell::new(0),
            is_mutator,
            holds_references,
            is_single_use: Cell::new(false),
            init_at_flip: Cell::new(0),
            neighbours: [const { Cell::new(core::ptr::null()) }; 2],
        }
    }

    /// `size` is above 0 and at most 2^63, so the sum cannot wrap, and a limit of 0 always fails.
    #[inline(always)]
    pub fn reserve(&self, size: usize) -> Option<Range> {
        let block = Range::at(self.init.load(Relaxed), size);
        (block.limit <= self.limit.load(Relaxed)).then(|| {
            self.alloc.store(block.limit, Relaxed);
            block
        })
    }

    /// Reserves within the true limit, as the slow path may.
    pub fn reserve_trapped(&self, size: usize) -> Range {
        let block = Range::at(self.init.load(Relaxed), size);
        debug_assert!(self.region.get().contains(block));
        self.alloc.store(block.limit, Relaxed);
        block
    }

    /// False if the buffer was trapped. The flipping side pays for the barrier between the two.
    #[inline(always)]
    pub fn commit(&self, block: Range) -> bool {
        protocol::commit(&self.init, &self.limit, block.limit, || compiler_fence(SeqCst))
    }

    /// Goes back to a ready state in which all from `address` on is unused.
    #[inline(always)]
    pub fn rewind(&self, address: usize) {
        self.init.store(address, Relaxed);
        self.alloc.store(address, Relaxed);
    }

    /// A number that no other buffer ever has.
    #[inline]
    pub fn identity(&self) -> u64 {
        self.serial
    }

    pub fn trap(&self) {
        protocol::trap(&self.limit);
    }

    /// The second half of a flip. Gives the part of the region that has no object to trust. A later
    /// flip does not move that: what was committed since may refer to objects that the first freed.
    pub fn flip(&self) -> Range {
        if self.holds_references && self.init_at_flip.get() == 0 {
            self.init_at_flip.set(self.init());
        }
        Range::new(
            if self.holds_references { self.init_at_flip.get() } else { self.init() },
            self.region.get().limit,
        )
    }

    /// Whether a flip came before the block was committed. The buffer has met that flip afterwards.
    pub fn missed_flip(&self, block: Range) -> bool {
        (1..block.limit).contains(&self.init_at_flip.take())
    }

    pub fn forget_flip(&self) {
        self.init_at_flip.set(0);
    }

    pub fn untrap(&self) {
        self.limit.store(self.region.get().limit, Relaxed);
    }

    #[inline(always)]
    pub fn init(&self) -> usize {
        protocol::flip(&self.init)
    }

    #[inline(always)]
    pub fn region(&self) -> Range {
        self.region.get()
    }

    /// From `init` to the true limit.
    #[inline(always)]
    pub fn unused(&self) -> Range {
        Range::new(self.init(), self.region.get().limit)
    }

    pub fn state(&self) -> BufferState {
        match self.limit.load(Relaxed) {
            _ if self.region.get().is_empty() => BufferState::Reset,
            0 => BufferState::Trapped,
            _ if self.is_busy() => BufferState::Busy,
            _ => BufferState::Ready,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.init() != self.alloc.load(Relaxed)
    }

    /// Gives a reset buffer a region, of which all below `init` is allocated already.
    #[inline]
    pub fn attach(&self, region: Range, init: usize, counts: &mut Counts) {
        debug_assert_eq!(self.state(), BufferState::Reset);
        self.region.set(region);
        self.rewind(init);
        self.untrap();
        self.count_fill(region.limit - init, counts);
        if self.is_mutator {
            counts.alloc_mutator = counts.alloc_mutator.wrapping_sub((init - region.base) as u64);
        }
    }

    /// Resets the buffer, and returns the part that it did not use.
    #[inline]
    pub fn detach(&self, counts: &mut Counts) -> Range {
        let unused = self.unused();
        self.count_empty(unused.size(), counts);
        if self.is_mutator {
            counts.alloc_mutator =
                counts.alloc_mutator.wrapping_add((unused.base - self.region.get().base) as u64);
        }
        self.region.set(Range::EMPTY);
        self.is_single_use.set(false);
        self.rewind(0);
        self.forget_flip();
        self.trap();
        unused
    }

    #[inline]
    pub fn count_fill(&self, size: usize, counts: &mut Counts) {
        self.filled.update(|filled| filled + size as u64);
        *(if self.is_mutator { &mut counts.fill_mutator } else { &mut counts.fill_internal }) +=
            size as u64;
        counts.fills += 1;
    }

    #[inline]
    pub fn count_empty(&self, size: usize, counts: &mut Counts) {
        self.emptied.update(|emptied| emptied + size as u64);
        *(if self.is_mutator { &mut counts.empty_mutator } else { &mut counts.empty_internal }) +=
            size as u64;
    }

    pub fn check(&self, alignment: usize) -> Checked {
        let (region, limit) = (self.region.get(), self.limit.load(Relaxed));
        let marks = [region.base, self.init(), self.alloc.load(Relaxed), region.limit];
        ensure(marks.is_sorted(), "a buffer's base, init, alloc and limit are out of order")?;
        ensure(marks.iter().all(|mark| mark.is_multiple_of(alignment)), "a buffer is misaligned")?;
        ensure(
            limit == 0 || limit == region.limit,
            "a buffer's limit is neither 0 nor its true one",
        )
    }
}
