//! `ams` (automatic, mark and sweep): the garbage-collected pool class.
//!
//! The `collect` module has its parts: segments, roots, marking, and stopping threads. This file has
//! the class's state and parameters.
//!
//! | File | Job |
//! |---|---|
//! | `fill` | Finding free memory for buffers |
//! | `collection` | When to collect, and the steps of a collection |
//! | `client` | The methods that a client calls on the pool |
//! | `stats` | The count and the pauses of the collections so far |
//! | `events` | What the event log is told of each collection |

mod client;
mod collection;
#[cfg(feature = "events")]
mod events;
mod fill;
mod stats;

use core::fmt;
use core::marker::PhantomData;

pub use stats::Collections;

use super::ALIGNMENT;
use crate::collect::roots::Records;
use crate::collect::segment::Segment;
use crate::collect::segment_set::SegmentSet;
use crate::collect::{Format, RankSet};
use crate::error::{Checked, ensure};
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{Collector, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Error};
use fill::{Cursors, LARGEST_SHARED_SIZE};

static GROWTH: Param = Param::new(
    "pool.growth",
    Kind::Count(0, 100_000),
    100,
    "Allocation between collections, in hundredths of what the last one kept",
)
.searched(25, 800);

static MIN_VOLUME: Param = Param::new(
    "pool.min_volume",
    Kind::Size(1, 1 << 47),
    1 << 20,
    "The least allocation between collections",
)
.searched(128 << 10, 64 << 20);

// The list of classes reads these without naming a format.
pub(super) const NAME: &str = "ams";
pub(super) const SUMMARY: &str = "Mark and sweep: collected";
pub(super) const PARAMS: &[&Param] = &[&ALIGNMENT, &GROWTH, &MIN_VOLUME];

/// A collected pool of objects in the format `F`. See [`collect`](crate::collect) for an example.
///
/// Nothing moves. Threads are stopped while it marks, and each segment is swept when a buffer next
/// needs it. It allocates only by reserve and commit.
pub struct Ams<F> {
    segments: SegmentSet,
    /// Where the searches for free runs go on, by [`RankSet::index`].
    cursors: [Cursors; RankSet::COUNT],
    roots: Records,
    /// Names the pool in the event log. It is set with the first point, before any collection.
    #[cfg(feature = "events")]
    pool_serial: u64,
    /// It is taken with the first segment, so that a collection needs no memory.
    mark_stack: Range,
    alignment: usize,
    buffer_size: usize,
    growth_percent: usize,
    min_volume: usize,
    /// The bytes in all its segments.
    total_size: usize,
    /// The bytes in objects and buffers, garbage included until it is collected.
    used_size: usize,
    /// A size that is known to have room for a real object, and so may be given to [`Format::pad`].
    paddable_size: usize,
    stats: Collections,
    format: PhantomData<fn() -> F>,
    /// For [`Format::begin_marking`]. Unless it is 0, the format may be called only while marking.
    format_context: usize,
}

// SAFETY: a run is handed out only while its allocation bits are clear, and they are cleared only
// for what a buffer gives back or no root reaches.
unsafe impl<F: Format> PoolClass for Ams<F> {
    const NAME: &'static str = NAME;
    const SUMMARY: &'static str = SUMMARY;
    const PARAMS: &'static [&'static Param] = PARAMS;
    const COLLECTOR: Option<Collector<Self>> = Some(Collector {
        collect: Self::collect,
        collect_if_due: Self::collect_if_due,
        count_failed_commit: |class| class.stats.failed_commits += 1,
        check_commit: fill::check_commit::<F>,
        largest_shared_size: LARGEST_SHARED_SIZE,
    });

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let alignment = config.size(&ALIGNMENT);
        Ok(Self {
            segments: SegmentSet::EMPTY,
            cursors: Default::default(),
            roots: Records::default(),
            #[cfg(feature = "events")]
            pool_serial: 0,
            mark_stack: Range::EMPTY,
            alignment,
            buffer_size: align_up(config.size(&BUFFER_SIZE), alignment),
            growth_percent: config.size(&GROWTH),
            min_volume: config.size(&MIN_VOLUME),
            total_size: 0,
            used_size: 0,
            paddable_size: usize::MAX,
            stats: Collections::NONE,
            format: PhantomData,
            format_context: 0,
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.total_size
    }

    fn free_size(&self) -> usize {
        self.total_size - self.used_size
    }

    fn trim(&mut self, arena: &Arena) {
        self.release_empty_segments(arena, 0);
    }

    fn check(&self) -> Checked {
        let total_size: usize = self.segments.iter().map(|segment| segment.memory().size()).sum();
        ensure(total_size == self.total_size, "a pool's total is not the sum of its segments")?;
        let used_size: usize = self.segments.iter().map(Segment::used_size).sum();
        ensure(used_size == self.used_size, "a pool's bit tables do not add up")
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        let memory = self.segments.iter().map(Segment::memory).chain([self.mark_stack]);
        // SAFETY: it all came from the arena, and the caller gives up the objects.
        unsafe { arena.free_all(memory) }
    }
}

impl<F> fmt::Debug for Ams<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { total_size, used_size, stats, .. } = self;
        write!(f, "Ams {{ {total_size} bytes, {used_size} used; {} collections }}", stats.count)
    }
}
