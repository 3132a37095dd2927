//! Buffers: a region of a pool's memory, from which one thread allocates by moving a pointer.
//!
//! This layer has a buffer's descriptor and the steps that change it. It knows nothing of pools:
//! `AllocationPoint`, in the next layer, joins a buffer to a pool.
//!
//! ```text
//! region.base      init         alloc                region.limit
//!   | committed     | reserved    | unused               |
//! ```
//!
//! | Step | Meaning |
//! |---|---|
//! | Attach, detach | The buffer gets a region from its pool, or gives back the rest of it |
//! | Reserve | Gives a block that starts at `init`, if it stays within `limit`. A debug build moves `alloc` past it |
//! | Commit | Moves `init` past the block, once that is initialized |
//! | Trap | Sets `limit` to 0, from any thread, so that the next reserve or commit takes the slow path |
//! | Flip | A collector traps the buffer, stops its thread, and notes where `init` is |
//!
//! A buffer with no region is *reset*. Its `init`, `alloc` and `limit` are all 0. A buffer that
//! holds whole blocks in their place is the exception: see `binned`.

mod binned;
mod class;
mod list;

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize, compiler_fence};

pub use class::{BufferClass, Plain};
pub(crate) use list::BufferList;

use crate::error::{Checked, ensure};
use crate::sync::protocol;
use crate::{Counts, Range};
use list::Links;

/// What a buffer is doing. See [`Reservation`](crate::pool::Reservation) for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BufferState {
    /// It has no memory, so the next reserve fills it.
    Reset,
    /// It has memory, and no reservation.
    Ready,
    /// It is between a reserve and its commit. Once that reservation is forgotten, only a debug
    /// build is sure to say so.
    Busy,
    /// The next reserve or commit takes the slow path, on which the pool has its say.
    Trapped,
}

/// Whose data a buffer allocates. The two kinds are counted apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The program's. Such a buffer adds a grain to the reservoir's limit.
    Mutator,
    /// A runtime's own.
    Internal,
}

/// A buffer's descriptor.
///
/// The owning thread moves `init` and `alloc` with no lock. The holder of the pool's lock may read
/// `init` and set `limit` to 0 at any time. Every other field changes only under that lock.
#[repr(C)] // Keeps the three words of the fast path together.
pub(crate) struct Buffer {
    /// The end of the committed blocks.
    init: AtomicUsize,
    /// The end of the reserved block, if that is above `init`. See [`Buffer::note_reserved`].
    alloc: AtomicUsize,
    /// How far the fast path may reserve: the region's limit, or 0 if the buffer is trapped.
    limit: AtomicUsize,
    /// The memory that it is attached to. It is empty while the buffer is reset.
    region: Cell<Range>,
    /// All the bytes that the pool has given it.
    pub filled: Cell<u64>,
    /// All the bytes that it has given back.
    pub emptied: Cell<u64>,
    pub role: Role,
    /// [`BufferClass::holds_references`], where a collector on another thread can read it.
    pub holds_references: Cell<bool>,
    /// Whether the region is for one block only, even if that block is never committed.
    pub is_single_use: Cell<bool>,
    /// Where `init` was at the first flip since the owner's last slow path; or 0 if there was none.
    init_at_flip: Cell<usize>,
    serial: u64,
    links: Links,
}

// Programs that were compiled with `weir.h` have these offsets in them. See `pool::point::inline`.
const _: () = assert!(core::mem::offset_of!(Buffer, init) == 0);
const _: () = assert!(core::mem::offset_of!(Buffer, limit) == 16);

/// A number above 0 that no other buffer or pool in the process has.
pub(crate) fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

impl Buffer {
    /// A buffer that is reset.
    pub fn new(role: Role, holds_references: bool) -> Self {
        Self {
            init: AtomicUsize::new(0),
            alloc: AtomicUsize::new(0),
            limit: AtomicUsize::new(0),
            region: Cell::new(Range::EMPTY),
            filled: Cell::new(0),
            emptied: Cell::new(0),
            role,
            holds_references: Cell::new(holds_references),
            is_single_use: Cell::new(false),
            init_at_flip: Cell::new(0),
            serial: next_serial(),
            links: Links::new(),
        }
    }

    /// The fast path of a reserve. `None` if the buffer is reset, trapped or too full.
    ///
    /// `size` is above 0 and at most 2^63, so the sum cannot wrap, and a limit of 0 always fails.
    #[inline(always)]
    pub fn reserve(&self, size: usize) -> Option<Range> {
        let block = Range::at(self.init.load(Relaxed), size);
        if block.limit <= self.limit.load(Relaxed) {
            self.note_reserved(block);
            Some(block)
        } else {
            None
        }
    }

    /// A reserve for the slow path, which has made sure that the region has room.
    pub fn reserve_ignoring_trap(&self, size: usize) -> Range {
        let block = Range::at(self.init.load(Relaxed), size);
        debug_assert!(self.region().contains(block));
        self.note_reserved(block);
        block
    }

    /// Moves `alloc` past a block of the region, but only in a debug build. There it shows that a
    /// reservation was forgotten. Nothing else needs it, since the client knows its block, and the
    /// store would add a tenth to the time in `bench/benches/reserve.rs`.
    #[inline(always)]
    fn note_reserved(&self, block: Range) {
        if cfg!(debug_assertions) {
            self.alloc.store(block.limit, Relaxed);
        }
    }

    /// The fast path of a commit. False if the buffer is trapped, and the slow path must decide.
    ///
    /// A compiler fence is enough here, since the thread that traps forces a real barrier on this one.
    #[inline(always)]
    pub fn commit(&self, block: Range) -> bool {
        protocol::commit(&self.init, &self.limit, block.limit, || compiler_fence(SeqCst))
    }

    /// Makes `address` the start of the unused part, with nothing reserved.
    #[inline(always)]
    pub fn resume_at(&self, address: usize) {
        self.init.store(address, Relaxed);
        self.alloc.store(address, Relaxed);
    }

    /// Puts `region` in the place of one that is used up, without the pool's lock. A trap that comes
    /// meanwhile stays. It is only for a manual pool, in which no other thread reads the region.
    #[inline]
    pub fn replace_region(&self, region: Range) {
        let old = self.region.replace(region);
        self.resume_at(region.base);
        let _ = self.limit.compare_exchange(old.limit, region.limit, Relaxed, Relaxed);
    }

    /// Sends the next reserve or commit to the slow path.
    pub fn trap(&self) {
        protocol::trap(&self.limit);
    }

    pub fn untrap(&self) {
        self.limit.store(self.region().limit, Relaxed);
    }

    /// Notes a flip, and returns the part of the region that the collector must neither scan nor
    /// free: all that was not committed at the flip. The owning thread is stopped.
    ///
    /// If objects can hold references, a second flip returns the same part as the first. A block that
    /// was committed in between may refer to objects that the first collection freed.
    pub fn flip(&self) -> Range {
        if !self.holds_references.get() {
            return self.unused();
        }
        if self.init_at_flip.get() == 0 {
            self.init_at_flip.set(self.init());
        }
        Range::new(self.init_at_flip.get(), self.region().limit)
    }

    /// Whether there was a flip before this block was committed, so that its collector did not scan it.
    pub fn was_flipped_before_commit(&self, block: Range) -> bool {
        let init_at_flip = self.init_at_flip.get();
        init_at_flip != 0 && init_at_flip < block.limit
    }

    /// Called when the owner has dealt with any flip, on a slow path.
    pub fn forget_flip(&self) {
        self.init_at_flip.set(0);
    }

    /// A number that no other buffer ever has.
    #[inline]
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// The end of the committed blocks; or 0 if the buffer is reset.
    #[inline(always)]
    pub fn init(&self) -> usize {
        // This is only a load. It is named for the collector's use of it, at a flip.
        protocol::flip(&self.init)
    }

    #[inline(always)]
    pub fn region(&self) -> Range {
        self.region.get()
    }

    /// The part of the region that is not committed.
    #[inline(always)]
    pub fn unused(&self) -> Range {
        Range::new(self.init(), self.region().limit)
    }

    pub fn state(&self) -> BufferState {
        if self.region() == Range::EMPTY {
            BufferState::Reset
        } else if self.limit.load(Relaxed) == 0 {
            BufferState::Trapped
        } else if self.has_reservation() {
            BufferState::Busy
        } else {
            BufferState::Ready
        }
    }

    #[inline]
    pub fn has_reservation(&self) -> bool {
        self.init() < self.alloc.load(Relaxed)
    }

    /// Gives a reset buffer a region. The part below `init` has blocks already, which is the case
    /// when a popped frame returns the buffer to an earlier region.
    #[inline]
    pub fn attach(&self, region: Range, init: usize, counts: &mut Counts) {
        debug_assert_eq!(self.state(), BufferState::Reset);
        self.region.set(region);
        self.resume_at(init);
        self.untrap();
        self.count_fill(region.limit - init, counts);
        if self.role == Role::Mutator {
            // `detach` counts from the region's base, and must not count these blocks again.
            let counted_before = (init - region.base) as u64;
            counts.alloc_mutator = counts.alloc_mutator.wrapping_sub(counted_before);
        }
    }

    /// Resets the buffer, and returns the part of its region that it did not use.
    #[inline]
    pub fn detach(&self, counts: &mut Counts) -> Range {
        let unused = self.unused();
        self.count_empty(unused.size(), counts);
        if self.role == Role::Mutator {
            let committed = (unused.base - self.region().base) as u64;
            counts.alloc_mutator = counts.alloc_mutator.wrapping_add(committed);
        }
        self.region.set(Range::EMPTY);
        self.is_single_use.set(false);
        self.resume_at(0);
        self.forget_flip();
        // This sets `limit` to 0, as it is in every reset buffer.
        self.trap();
        unused
    }

    /// Counts bytes that went from the pool to this buffer, here and in the pool's `counts`.
    #[inline]
    pub fn count_fill(&self, size: usize, counts: &mut Counts) {
        let size = size as u64;
        self.filled.update(|filled| filled + size);
        match self.role {
            Role::Mutator => counts.fill_mutator += size,
            Role::Internal => counts.fill_internal += size,
        }
        counts.fills += 1;
    }

    /// Counts bytes that went from this buffer to the pool, here and in the pool's `counts`.
    #[inline]
    pub fn count_empty(&self, size: usize, counts: &mut Counts) {
        let size = size as u64;
        self.emptied.update(|emptied| emptied + size);
        match self.role {
            Role::Mutator => counts.empty_mutator += size,
            Role::Internal => counts.empty_internal += size,
        }
    }

    /// Checks the order and the alignment of its pointers.
    pub fn check(&self, alignment: usize) -> Checked {
        if self.has_bins() {
            return self.check_binned(alignment);
        }
        let region = self.region();
        let alloc = self.alloc.load(Relaxed).max(self.init());
        let pointers = [region.base, self.init(), alloc, region.limit];
        ensure(pointers.is_sorted(), "a buffer's base, init, alloc and limit are out of order")?;
        let are_aligned = pointers.iter().all(|pointer| pointer.is_multiple_of(alignment));
        ensure(are_aligned, "a buffer is misaligned")?;
        let limit = self.limit.load(Relaxed);
        ensure(
            limit == 0 || limit == region.limit,
            "a buffer's limit is neither 0 nor its true one",
        )
    }
}
