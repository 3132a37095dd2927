//! How a client describes its objects to the collector: their layout, and their kinds of reference.

use core::fmt;

/// The layout of a client's objects. See [the module](super) for an example.
///
/// These functions run while threads are stopped, so they must not allocate, take a lock or unwind.
///
/// # Safety
///
/// For each object that was committed, and at any instruction of the client's, `skip` gives the size
/// that was reserved and `scan` visits every reference to the pool's objects.
pub unsafe trait Format: 'static {
    /// The object's size in bytes. The collector rounds it up to the pool's alignment.
    ///
    /// # Safety
    /// `object` is the start of an object.
    unsafe fn skip(object: *mut u8) -> usize;

    /// Calls `fix` with the address of each field of the object that holds a reference.
    ///
    /// # Safety
    /// `object` is the start of an object.
    unsafe fn scan(object: *mut u8, fix: impl FnMut(*mut *mut u8));

    /// Makes an object of exactly `size` bytes with no references. Debug builds fill buffers with
    /// one, and check that `skip` gives its size.
    ///
    /// # Safety
    /// The memory is writable. `size` is at least that of some real object.
    unsafe fn pad(start: *mut u8, size: usize);

    /// Called before a pool marks, with the value from its `set_format_context`. It is for the C
    /// interface, whose pools all have one Rust type, and learn here which C format to use. Only
    /// one pool in the process marks at a time, so a static can hold that.
    #[doc(hidden)]
    fn begin_marking(_context: usize) {}
}

/// How a reference keeps its object alive. See [the module](super) for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rank {
    /// A word that may hold any value. If it points into an object, that object stays alive.
    Ambiguous,
    /// Null, or the start of an object of the pool. That object stays alive.
    Exact,
    /// Null, or the start of an object of the pool. If nothing else keeps that object alive, the
    /// reference is set to null.
    Weak,
}

/// The ranks of the references in the objects of a buffer or a segment: none, or one. See
/// [`SegmentBuffer`](super::SegmentBuffer) for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RankSet(Option<Rank>);

impl RankSet {
    /// For objects with no references, which are never scanned.
    pub const EMPTY: Self = Self(None);
    /// How many different sets there are: one for each rank, and the empty one.
    pub(crate) const COUNT: usize = 4;

    /// The set of one rank.
    pub const fn of(rank: Rank) -> Self {
        Self(Some(rank))
    }

    /// The one rank in the set, if it has any.
    #[inline(always)]
    pub fn rank(self) -> Option<Rank> {
        self.0
    }

    /// A number below [`COUNT`](Self::COUNT), for tables with an entry for each set.
    pub(crate) fn index(self) -> usize {
        self.0.map_or(Self::COUNT - 1, |rank| rank as usize)
    }
}

/// `none`, `ambiguous`, `exact` or `weak`, as in the event log.
impl fmt::Display for RankSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            None => "none",
            Some(Rank::Ambiguous) => "ambiguous",
            Some(Rank::Exact) => "exact",
            Some(Rank::Weak) => "weak",
        })
    }
}
