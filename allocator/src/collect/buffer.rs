//! Segment buffers and rank buffers: the buffer classes of a pool that keeps its objects in segments.
//!
//! All the references in a segment's objects have one rank set. A buffer says which rank set its
//! new objects have, so that the pool can fill it from a segment that has the same.

use core::fmt;

use super::{Rank, RankSet};
use crate::Range;
use crate::error::{Checked, ensure};
use crate::pool::BufferClass;

/// What a buffer knows of a segment. See [`SegmentBuffer`] for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentInfo {
    /// The memory in which the segment has objects.
    pub range: Range,
    /// The ranks of the references in those objects.
    pub rank_set: RankSet,
}

/// A buffer whose region lies within one segment, which has the buffer's own rank set.
///
/// A client passes one to [`Pool::object_point`](crate::Pool::object_point) or
/// [`Pool::segment_point`](crate::Pool::segment_point). A pool class uses it through
/// [`Segmented`](super::Segmented), as `examples/segment_class.rs` does.
///
/// ```
/// use weir_alloc::collect::{Rank, RankBuffer, RankSet, SegmentBuffer, SegmentInfo};
/// use weir_alloc::{Range, pool::BufferClass};
///
/// let mut for_strings = SegmentBuffer::new(RankSet::EMPTY);
/// let for_lists = SegmentBuffer::from(RankBuffer(Rank::Exact));
/// assert_eq!(for_strings.rank_set(), RankSet::EMPTY);
/// assert_eq!(for_lists.rank_set(), RankSet::of(Rank::Exact));
///
/// // A class that fills a buffer from a segment of another rank set is found out.
/// let segment = SegmentInfo { range: Range::at(0x1000, 256), rank_set: for_lists.rank_set() };
/// for_strings.set_segment(segment);
/// assert_eq!(for_strings.segment(), Some(segment));
/// assert!(for_strings.check(segment.range).is_err());
/// ```
#[derive(Debug)]
pub struct SegmentBuffer {
    rank_set: RankSet,
    /// `None` while it is detached.
    segment: Option<SegmentInfo>,
    /// The start of its region; or 0 while it is detached.
    region_base: usize,
}

/// A [`SegmentBuffer`] that starts with the set of one rank, and converts into one. See there for an
/// example.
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
        Self { rank_set, segment: None, region_base: 0 }
    }

    /// The ranks of the references in its objects. See [`SegmentBuffer`] for an example.
    pub fn rank_set(&self) -> RankSet {
        self.rank_set
    }

    /// The segment that its region lies in, if it has a region. See [`SegmentBuffer`] for an example.
    pub fn segment(&self) -> Option<SegmentInfo> {
        self.segment
    }

    /// Notes the segment that the next region lies in. A pool class calls this in each
    /// [`fill`](crate::pool::Buffered::fill) that succeeds. See [`SegmentBuffer`] for an example.
    #[inline]
    pub fn set_segment(&mut self, segment: SegmentInfo) {
        self.segment = Some(segment);
    }

    /// Changes the rank set of a buffer that is detached.
    pub(super) fn set_rank_set(&mut self, rank_set: RankSet) {
        self.rank_set = rank_set;
    }

    pub(crate) fn region_base(&self) -> usize {
        self.region_base
    }
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for SegmentBuffer {
    #[inline]
    fn attached(&mut self, region: Range) {
        self.region_base = region.base;
    }

    #[inline]
    fn detached(&mut self) {
        self.segment = None;
        self.region_base = 0;
    }

    fn holds_references(&self) -> bool {
        self.rank_set != RankSet::EMPTY
    }

    fn describe(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ", rank {}", self.rank_set)?;
        match self.segment {
            Some(segment) => write!(f, ", in the segment {:?}", segment.range),
            None => Ok(()),
        }
    }

    fn check(&self, region: Range) -> Checked {
        let Some(segment) = self.segment else {
            return ensure(region.is_empty(), "a buffer has a region and no segment");
        };
        ensure(segment.range.contains(region), "a buffer's region is not within its segment")?;
        ensure(segment.rank_set == self.rank_set, "a buffer's rank set differs from its segment's")
    }
}
