//! Segments, and the buffer classes that know theirs.

use core::cell::Cell;

use super::bits::Bits;
use super::{Rank, RankSet};
use crate::pool::BufferClass;
use crate::range::{Range, align_up, pointer};

/// A segment starts at a multiple of this, so an object's address gives its segment. One for a
/// large object is longer, and its tables cover only this much.
pub(crate) const SEGMENT: usize = 256 << 10;
const BUCKETS: usize = 256;

/// The start of a segment. Its mark table follows, then its allocation table, and then objects. A
/// table has a bit for each grain of the pool's alignment. The pool's lock guards it all.
#[repr(C, align(64))]
pub(crate) struct Segment {
    pub objects: Range,
    pub rank_set: RankSet,
    shift: u32,
    pub is_large: bool,
    /// Its marks have not yet become its allocation bits.
    pub is_unswept: Cell<bool>,
    /// It was added after the searches for free runs last started.
    pub is_new: Cell<bool>,
    /// It has marked objects that did not fit on the mark stack.
    pub has_overflow: Cell<bool>,
    /// The next of the pool's with this rank set.
    pub next: Cell<Link>,
    next_in_bucket: Cell<Link>,
}

// SAFETY: the pool's lock guards it.
unsafe impl Sync for Segment {}

pub(crate) type Link = Option<&'static Segment>;

impl Segment {
    /// The bytes before the first object.
    pub fn header(shift: u32) -> usize {
        align_up(size_of::<Self>() + 2 * (SEGMENT >> shift).div_ceil(64) * 8, 1 << shift)
    }

    /// # Safety
    /// The memory is the pool's, starts at a multiple of [`SEGMENT`], and is longer than the header.
    pub unsafe fn new(
        memory: Range,
        shift: u32,
        rank_set: RankSet,
        is_large: bool,
    ) -> &'static Self {
        let (objects, (is_unswept, has_overflow, next, next_in_bucket)) =
            (Range::new(memory.base + Self::header(shift), memory.limit), Default::default());
        // SAFETY: the caller's promise.
        unsafe {
            memory.start().write_bytes(0, Self::header(shift));
            pointer::<Self>(memory.base).write(Self {
                objects,
                rank_set,
                shift,
                is_large,
                is_new: Cell::new(true),
                is_unswept,
                has_overflow,
                next,
                next_in_bucket,
            });
            Self::of(memory.base)
        }
    }

    /// # Safety
    /// The address is within the first [`SEGMENT`] bytes of a segment.
    #[inline(always)]
    pub unsafe fn of(address: usize) -> &'static Self {
        // SAFETY: the caller's promise.
        unsafe { &*pointer(address & !(SEGMENT - 1)) }
    }

    #[inline(always)]
    pub fn memory(&self) -> Range {
        Range::new((self as *const Self).addr(), self.objects.limit)
    }

    #[inline(always)]
    fn table(&self, index: usize) -> Bits<'_> {
        let words = (SEGMENT >> self.shift).div_ceil(64);
        // SAFETY: the header has room for both tables.
        Bits(unsafe {
            core::slice::from_raw_parts(
                pointer(self.memory().base + size_of::<Self>() + 8 * words * index),
                words,
            )
        })
    }

    /// Set for every grain of each object that was reached.
    #[inline(always)]
    pub fn marks(&self) -> Bits<'_> {
        self.table(0)
    }

    /// Set for every grain of each object and each buffer. A run of them starts with an object.
    #[inline(always)]
    pub fn allocated(&self) -> Bits<'_> {
        self.table(1)
    }

    #[inline(always)]
    pub fn grain(&self, address: usize) -> usize {
        (address - self.memory().base) >> self.shift
    }

    #[inline(always)]
    pub fn grains(&self, range: Range) -> core::ops::Range<usize> {
        self.grain(range.base)..self.grain(range.limit)
    }

    #[inline(always)]
    pub fn address(&self, grain: usize) -> usize {
        self.memory().base + (grain << self.shift)
    }

    /// Frees what was not marked, if that has not been done since the last collection.
    #[inline]
    pub fn sweep(&self) {
        if self.is_unswept.replace(false) {
            self.allocated()
                .0
                .iter()
                .zip(self.marks().0)
                .for_each(|(allocated, marks)| allocated.set(marks.take()));
        }
    }

    /// The bytes in its objects and buffers, as they are or will be after the sweep.
    pub fn used(&self) -> usize {
        let bits = if self.is_unswept.get() { self.marks() } else { self.allocated() };
        if self.is_large && bits.get(self.grain(self.objects.base)) {
            self.objects.size()
        } else {
            bits.count() << self.shift
        }
    }

    /// The first free run of at least `size` bytes at or above `from`.
    #[inline]
    pub fn free_run(&self, from: usize, size: usize) -> Option<Range> {
        self.sweep();
        let (bits, mut at) = (self.allocated(), self.grain(from.max(self.objects.base)));
        while at < SEGMENT >> self.shift {
            let start = bits.find(at, false);
            at = bits.find(start, true);
            let run = Range::new(self.address(start), self.address(at));
            if run.size() >= size {
                return Some(run);
            }
        }
        None
    }
}

/// All of a pool's segments.
pub(crate) struct Segments {
    /// For each rank set.
    pub lists: [Link; RankSet::COUNT],
    /// By address, for ambiguous references. The last bucket has the large ones.
    buckets: [Link; BUCKETS + 1],
}

impl Segments {
    pub const EMPTY: Self = Self { lists: [None; _], buckets: [None; _] };

    fn file(&mut self, segment: &'static Segment) {
        let bucket =
            if segment.is_large { BUCKETS } else { segment.memory().base / SEGMENT % BUCKETS };
        segment.next_in_bucket.set(self.buckets[bucket].replace(segment));
    }

    pub fn add(&mut self, segment: &'static Segment) {
        segment.next.set(self.lists[segment.rank_set.index()].replace(segment));
        self.file(segment);
    }

    /// The segment that was just yielded may be changed or freed.
    pub fn iter(&self) -> impl Iterator<Item = &'static Segment> + use<> {
        self.lists
            .into_iter()
            .flat_map(|first| core::iter::successors(first, |segment| segment.next.get()))
    }

    /// Keeps those for which `keep` is true. It may free the others.
    pub fn retain(&mut self, mut keep: impl FnMut(&Segment) -> bool) {
        core::mem::replace(self, Self::EMPTY)
            .iter()
            .filter(|segment| keep(segment))
            .for_each(|segment| self.add(segment));
    }

    /// The segment among whose objects any value at all points.
    #[inline]
    pub fn find(&self, address: usize) -> Link {
        let chain = |bucket: usize| {
            core::iter::successors(self.buckets[bucket], |segment| segment.next_in_bucket.get())
        };
        chain(address / SEGMENT % BUCKETS)
            .chain(chain(BUCKETS))
            .find(|it| (it.objects.base..it.objects.limit).contains(&address))
    }
}

/// A buffer whose region lies within one segment, which has the buffer's own rank set.
#[derive(Debug)]
pub struct SegmentBuffer {
    rank_set: RankSet,
    /// The start of its region, or 0.
    region_base: usize,
}

/// The way to make a [`SegmentBuffer`] whose references all have one rank.
#[derive(Clone, Copy, Debug)]
pub struct RankBuffer(pub Rank);

impl From<RankBuffer> for SegmentBuffer {
    fn from(RankBuffer(rank): RankBuffer) -> Self {
        Self::new(RankSet::of(rank))
    }
}

impl SegmentBuffer {
    /// One that is attached to nothing.
    pub const fn new(rank_set: RankSet) -> Self {
        Self { rank_set, region_base: 0 }
    }

    /// The ranks of the references in its objects.
    pub fn rank_set(&self) -> RankSet {
        self.rank_set
    }

    pub(crate) fn region_base(&self) -> usize {
        self.region_base
    }

    pub(crate) fn enter(&mut self, segment: &Segment, region: Range) {
        if segment.rank_set != self.rank_set {
            crate::os::die(format_args!("a buffer's rank set differs from its segment's"));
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
