//! A pool class from outside the crate that uses segment buffers and rank buffers.
//!
//! It keeps blocks with different ranks of reference in different segments, as a runtime with a
//! collector of its own would. Its buffer class adds one field to `SegmentBuffer`.

use std::alloc::Layout;
use std::borrow::{Borrow, BorrowMut};
use std::fmt;

use weir_alloc::collect::{Rank, RankBuffer, RankSet, SegmentBuffer, SegmentInfo, Segmented};
use weir_alloc::params::{Config, Kind, Param};
use weir_alloc::pool::{BufferClass, Buffered, PoolClass};
use weir_alloc::{Arena, Checked, Error, Inconsistency, Pool, Range};

const SEGMENT_SIZE: usize = 64 << 10;

static IGNORE_RANKS: Param = Param::new(
    "pool.ignore_ranks",
    Kind::Flag,
    0,
    "Fill buffers from any segment. It is a bug, which a point's check finds",
);

/// A segment buffer that counts its regions. It passes each method on to the inner buffer.
struct CountingBuffer {
    inner: SegmentBuffer,
    regions: usize,
}

impl Borrow<SegmentBuffer> for CountingBuffer {
    fn borrow(&self) -> &SegmentBuffer {
        &self.inner
    }
}

impl BorrowMut<SegmentBuffer> for CountingBuffer {
    fn borrow_mut(&mut self) -> &mut SegmentBuffer {
        &mut self.inner
    }
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for CountingBuffer {
    fn attached(&mut self, region: Range) {
        self.inner.attached(region);
        self.regions += 1;
    }

    fn detached(&mut self) {
        self.inner.detached();
    }

    fn holds_references(&self) -> bool {
        self.inner.holds_references()
    }

    fn describe(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.describe(f)?;
        write!(f, ", region number {}", self.regions)
    }

    fn check(&self, region: Range) -> Checked {
        self.inner.check(region)
    }
}

#[derive(Debug)]
struct Segment {
    info: SegmentInfo,
    /// Its end, which is in no block. It is empty while a buffer has it.
    free: Range,
}

/// Fills each segment from the bottom up, and frees nothing until it is finished.
#[derive(Debug)]
struct ByRank {
    segments: Vec<Segment>,
    ignores_ranks: bool,
}

// SAFETY: a range is handed out only as it stops being a segment's free part.
unsafe impl PoolClass for ByRank {
    const NAME: &str = "mbyrank";
    const SUMMARY: &str = "Segments that each hold one rank of reference";
    const PARAMS: &[&Param] = &[&IGNORE_RANKS];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self { segments: Vec::new(), ignores_ranks: config.get(&IGNORE_RANKS) != 0 })
    }

    fn alignment(&self) -> usize {
        8
    }

    fn total_size(&self) -> usize {
        self.segments.iter().map(|segment| segment.info.range.size()).sum()
    }

    fn free_size(&self) -> usize {
        self.segments.iter().map(|segment| segment.free.size()).sum()
    }

    fn check(&self) -> Checked {
        if self.segments.iter().all(|segment| segment.free.limit == segment.info.range.limit) {
            Ok(())
        } else {
            Err(Inconsistency("a segment's free part is not its end"))
        }
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        for segment in &self.segments {
            // SAFETY: the segment came from this arena, and the caller gives up its blocks.
            unsafe { arena.free(segment.info.range) };
        }
    }
}

// SAFETY: a region has at least the size that was asked for.
unsafe impl Buffered for ByRank {
    type Buffer = CountingBuffer;

    fn new_buffer(&self) -> CountingBuffer {
        CountingBuffer { inner: SegmentBuffer::new(RankSet::EMPTY), regions: 0 }
    }

    fn fill(
        &mut self,
        arena: &Arena,
        buffer: &mut CountingBuffer,
        size: usize,
    ) -> Result<Range, Error> {
        let rank_set = buffer.inner.rank_set();
        let found = self.segments.iter().position(|segment| {
            let has_rank_set = segment.info.rank_set == rank_set || self.ignores_ranks;
            has_rank_set && segment.free.size() >= size
        });
        let index = found.unwrap_or(self.segments.len());
        if found.is_none() {
            let range = arena.alloc(size.max(SEGMENT_SIZE))?;
            self.segments.push(Segment { info: SegmentInfo { range, rank_set }, free: range });
        }
        let segment = &mut self.segments[index];
        let region = segment.free;
        segment.free.base = region.limit;
        buffer.inner.set_segment(segment.info);
        Ok(region)
    }

    unsafe fn empty(&mut self, _: &Arena, buffer: &mut CountingBuffer, unused: Range) {
        let info = buffer.inner.segment();
        if let Some(segment) = self.segments.iter_mut().find(|segment| Some(segment.info) == info) {
            segment.free = unused;
        }
    }
}

impl Segmented for ByRank {}

/// Allocates a word, and returns its address.
fn alloc_word(point: &mut weir_alloc::AllocationPoint<'_, ByRank>) -> Result<usize, Error> {
    let block = point.reserve(Layout::new::<usize>())?.commit();
    Ok(block.expect("this class refuses no commit").addr().get())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<ByRank>::new(&arena, &Config::new())?;

    // A plain point has the class's own choice of rank set, and a rank buffer names one.
    let mut for_strings = pool.allocation_point()?;
    let mut for_lists = pool.segment_point(RankBuffer(Rank::Exact))?;
    assert_eq!(for_strings.rank_set(), RankSet::EMPTY);
    assert_eq!(for_lists.rank_set(), RankSet::of(Rank::Exact));
    assert_eq!(for_lists.segment(), None);

    let string = alloc_word(&mut for_strings)?;
    let list = alloc_word(&mut for_lists)?;
    let lists =
        SegmentInfo { range: Range::at(list, SEGMENT_SIZE), rank_set: for_lists.rank_set() };
    assert_eq!(for_lists.segment(), Some(lists));
    assert_ne!(for_strings.segment(), Some(lists));

    // With another rank set, a point goes on in a segment of that one.
    for_strings.detach();
    for_lists.set_rank_set(RankSet::EMPTY);
    assert_eq!(for_lists.segment(), None);
    assert_eq!(alloc_word(&mut for_lists)?, string + size_of::<usize>());

    for_lists.check()?;
    pool.check()?;
    let description = format!("{for_lists:?}");
    let strings = Range::at(string, SEGMENT_SIZE);
    let of_buffer_class = format!(", rank none, in the segment {strings:?}, region number 2");
    assert!(description.ends_with(&of_buffer_class));
    println!("{description}");
    Ok(())
}

#[test]
fn the_example_class_keeps_ranks_apart() {
    main().unwrap();
}

#[test]
fn a_fill_from_a_segment_of_another_rank_fails_the_check() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<ByRank>::new(&arena, &Config::new().with(&IGNORE_RANKS, 1).unwrap()).unwrap();
    let mut point = pool.segment_point(RankBuffer(Rank::Weak)).unwrap();
    alloc_word(&mut point).unwrap();
    assert_eq!(point.check(), Ok(()));

    point.set_rank_set(RankSet::of(Rank::Exact));
    alloc_word(&mut point).unwrap();
    assert_eq!(point.check(), Err(Inconsistency("a buffer's rank set differs from its segment's")));
}

#[test]
fn a_region_outside_its_segment_fails_the_check() {
    let mut buffer = SegmentBuffer::new(RankSet::EMPTY);
    let region = Range::at(0x1000, 256);
    assert_eq!(buffer.check(region), Err(Inconsistency("a buffer has a region and no segment")));

    buffer.set_segment(SegmentInfo { range: Range::at(0x1000, 128), rank_set: RankSet::EMPTY });
    let expected = Inconsistency("a buffer's region is not within its segment");
    assert_eq!(buffer.check(region), Err(expected));
}
