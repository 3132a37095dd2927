//! All the segments of a collected pool, listed by rank set and hashed by address.
//!
//! Allocation walks the list of its buffer's rank set. The hash table tells the marker whether an
//! ambiguous word points into the pool. The links are in the segments, so the set never allocates.

use core::iter::successors;

use super::RankSet;
use super::segment::{SEGMENT_SIZE, Segment};

/// With this many, ordinary segments within the same 64 MiB of addresses share no bucket.
const BUCKETS: usize = 256;

pub(crate) struct SegmentSet {
    /// The newest segment of each rank set, by [`RankSet::index`].
    lists: [Option<&'static Segment>; RankSet::COUNT],
    /// The hash table of the ordinary segments.
    buckets: [Option<&'static Segment>; BUCKETS],
    /// A bucket for all the large ones, since an address inside one does not give its start.
    large_bucket: Option<&'static Segment>,
}

#[inline(always)]
fn bucket_index(address: usize) -> usize {
    address / SEGMENT_SIZE % BUCKETS
}

impl SegmentSet {
    pub const EMPTY: Self = Self { lists: [None; _], buckets: [None; _], large_bucket: None };

    /// Puts a segment at the front of its list and of its bucket.
    pub fn add(&mut self, segment: &'static Segment) {
        let list = &mut self.lists[segment.rank_set.index()];
        segment.next.set(*list);
        *list = Some(segment);

        let bucket = if segment.is_large {
            &mut self.large_bucket
        } else {
            &mut self.buckets[bucket_index(segment.memory().base)]
        };
        segment.next_in_bucket.set(*bucket);
        *bucket = Some(segment);
    }

    /// The first segment of each rank set's list, by [`RankSet::index`].
    pub fn list_heads(&self) -> [Option<&'static Segment>; RankSet::COUNT] {
        self.lists
    }

    /// Every segment. Its link is read before it is yielded, so the caller may then free it, or add
    /// it to another set.
    pub fn iter(&self) -> impl Iterator<Item = &'static Segment> + use<> {
        self.lists.into_iter().flat_map(|first| successors(first, |segment| segment.next.get()))
    }

    /// The segment whose object memory has this address, which may be any value at all.
    #[inline]
    pub fn find(&self, address: usize) -> Option<&'static Segment> {
        let chain = |first: Option<&'static Segment>| {
            successors(first, |segment| segment.next_in_bucket.get())
        };
        let ordinary = chain(self.buckets[bucket_index(address)]);
        let large = chain(self.large_bucket);
        ordinary
            .chain(large)
            .find(|segment| (segment.objects.base..segment.objects.limit).contains(&address))
    }
}
