//! What a collected pool needs of its client: object formats, ranks, roots and threads.
//!
//! `docs/collection.md` states all that the client must guarantee.

mod bits;
pub(crate) mod mark;
mod registers;
pub(crate) mod roots;
pub(crate) mod segment;
pub(crate) mod stack;
pub(crate) mod world;

pub use roots::{Root, Stack, Thread};
pub use segment::{RankBuffer, SegmentBuffer};

/// How a reference keeps its object alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rank {
    /// A word that may hold any value. If it points into an object, that object stays.
    Ambiguous,
    /// Null, or the start of an object of the pool, which stays.
    Exact,
    /// Null, or the start of an object of the pool. It is set to null when nothing else keeps that.
    Weak,
}

/// The ranks of the references in a segment, or in the objects of a buffer: none, or one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RankSet(Option<Rank>);

impl RankSet {
    /// For objects with no references, which are never scanned.
    pub const EMPTY: Self = Self(None);
    pub(crate) const COUNT: usize = 4;

    /// The set of one rank.
    pub const fn of(rank: Rank) -> Self {
        Self(Some(rank))
    }

    pub(crate) fn index(self) -> usize {
        self.0.map_or(Self::COUNT - 1, |rank| rank as usize)
    }
}

/// The layout of a client's objects. These functions run while threads are stopped, so they must
/// not allocate, take a lock or unwind.
///
/// # Safety
///
/// For each object that was committed, and at any instruction of the client's, `skip` gives the size
/// that was reserved and `scan` visits every reference to the pool's objects.
pub unsafe trait Format: 'static {
    /// The object's size in bytes. It is rounded up to the pool's alignment.
    ///
    /// # Safety
    /// `object` is the start of an object.
    unsafe fn skip(object: *mut u8) -> usize;

    /// Calls `fix` with the place of each reference in the object.
    ///
    /// # Safety
    /// `object` is the start of an object.
    unsafe fn scan(object: *mut u8, fix: impl FnMut(*mut *mut u8));

    /// Makes an object of exactly `size` bytes with no references. Debug builds fill buffers
    /// with one, and so check that the format adds up.
    ///
    /// # Safety
    /// The memory is writable. `size` is at least that of some real object.
    unsafe fn pad(start: *mut u8, size: usize);
}
