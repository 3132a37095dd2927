//! The buffer class of a collected pool. It says which rank the references in new objects have, so
//! that the pool can fill the buffer from a segment with that rank.

use super::segment::Segment;
use super::{Rank, RankSet};
use crate::pool::BufferClass;
use crate::{Range, os};

/// A buffer whose region lies within one segment, which has the buffer's own rank set. Pass one to
/// [`Pool::object_point`](crate::Pool::object_point).
///
/// ```
/// use weir_alloc::collect::{Rank, RankBuffer, RankSet, SegmentBuffer};
///
/// let for_strings = SegmentBuffer::new(RankSet::EMPTY);
/// let for_lists = SegmentBuffer::from(RankBuffer(Rank::Exact));
/// assert_eq!(for_strings.rank_set(), RankSet::EMPTY);
/// assert_eq!(for_lists.rank_set(), RankSet::of(Rank::Exact));
/// ```
#[derive(Debug)]
pub struct SegmentBuffer {
    rank_set: RankSet,
    /// The start of its region; or 0 while it is detached.
    region_base: usize,
}

/// Converts into a [`SegmentBuffer`] whose references all have one rank. See there for an example.
#[derive(Clone, Copy, Debug)]
pub struct RankBuffer(pub Rank);

impl From<RankBuffer> for SegmentBuffer {
    fn from(RankBuffer(rank): RankBuffer) -> Self {
        Self::new(RankSet::of(rank))
    }
}

impl SegmentBuffer {
    /// A buffer with no region yet. See [`SegmentBuffer`] for an example.
    pub const fn new(rank_set: RankSet) -> Self {
        Self { rank_set, region_base: 0 }
    }

    /// The ranks of the references in its objects. See [`SegmentBuffer`] for an example.
    pub fn rank_set(&self) -> RankSet {
        self.rank_set
    }

    pub(crate) fn region_base(&self) -> usize {
        self.region_base
    }

    /// Notes that the buffer is being filled with a region of this segment.
    pub(crate) fn set_region(&mut self, segment: &Segment, region: Range) {
        if segment.rank_set != self.rank_set {
            os::die(format_args!("a buffer's rank set differs from its segment's"));
        }
        self.region_base = region.base;
    }
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for SegmentBuffer {
    fn detached(&mut self) {
        self.region_base = 0;
    }

    fn holds_references(&self) -> bool {
        self.rank_set != RankSet::EMPTY
    }
}
