//! `ams`: automatic, mark and sweep.

mod client;
mod stats;

use core::marker::PhantomData;
use std::time::Instant;

pub use stats::Collections;

use super::ALIGNMENT;
use crate::arena::Density;
use crate::collect::mark::{Marker, protect};
use crate::collect::roots::Records;
use crate::collect::segment::{Link, SEGMENT, Segment, Segments};
use crate::collect::{Format, Rank, RankBuffer, RankSet, SegmentBuffer, world};
use crate::error::{Checked, ensure};
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{Buffered, Buffers, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Error, os};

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

pub(super) const NAME: &str = "ams";
pub(super) const SUMMARY: &str = "Mark and sweep: collected";
pub(super) const PARAMS: &[&Param] = &[&ALIGNMENT, &GROWTH, &MIN_VOLUME];

/// A larger object gets a segment of its own.
const LARGE: usize = SEGMENT / 4;
/// A request above this searches by itself, so that it makes no small one pass a hole that fits.
const MEDIUM: usize = 512;
const MARK_STACK: usize = 64 << 10;

/// A collected pool of objects in the format `F`. Nothing moves. Threads are stopped while it marks,
/// and each segment is swept when a buffer next needs it. It allocates only by reserve and commit.
pub struct Ams<F> {
    segments: Segments,
    /// Where the search for free runs goes on: for each rank set, for small and for medium requests.
    cursors: [[(Link, usize); 2]; RankSet::COUNT],
    records: Records,
    /// Taken with the first segment, so that a collection needs no memory.
    mark_stack: Range,
    alignment: usize,
    buffer_size: usize,
    growth: usize,
    min_volume: usize,
    total: usize,
    used: usize,
    /// A size that is known to fit some real object.
    paddable_size: usize,
    stats: Collections,
    format: PhantomData<fn() -> F>,
}

// SAFETY: a run is handed out only while its allocation bits are clear, and they are cleared only
// for what a buffer gives back or no root reaches.
unsafe impl<F: Format> PoolClass for Ams<F> {
    const NAME: &'static str = NAME;
    const SUMMARY: &'static str = SUMMARY;
    const PARAMS: &'static [&'static Param] = PARAMS;

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let [alignment, buffer_size, growth, min_volume] =
            [&ALIGNMENT, &BUFFER_SIZE, &GROWTH, &MIN_VOLUME].map(|it| config.size(it));
        Ok(Self {
            segments: Segments::EMPTY,
            cursors: Default::default(),
            records: Records::default(),
            mark_stack: Range::EMPTY,
            alignment,
            buffer_size: align_up(buffer_size, alignment),
            growth,
            min_volume,
            total: 0,
            used: 0,
            paddable_size: usize::MAX,
            stats: Collections::NONE,
            format: PhantomData,
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.total
    }

    fn free_size(&self) -> usize {
        self.total - self.used
    }

    fn trim(&mut self, arena: &Arena) {
        self.release_empty(arena, 0);
    }

    fn check(&self) -> Checked {
        ensure(
            self.segments.iter().map(|it| it.memory().size()).sum::<usize>() == self.total,
            "a pool's total is not the sum of its segments",
        )?;
        ensure(
            self.segments.iter().map(Segment::used).sum::<usize>() == self.used,
            "a pool's bit tables do not add up",
        )
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: it all came from the arena, and the caller gives up the objects.
        unsafe {
            arena.free_all(self.segments.iter().map(Segment::memory).chain([self.mark_stack]))
        }
    }
}

impl<F> core::fmt::Debug for Ams<F> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(
            f,
            "Ams {{ {} bytes, {} used; {} collections }}",
            self.total, self.used, self.stats.count
        )
    }
}

impl<F: Format> Ams<F> {
    /// How much may be in use before the next collection.
    fn ceiling(&self) -> usize {
        self.stats.kept_bytes
            + (self.stats.kept_bytes / 100)
                .saturating_mul(self.growth)
                .clamp(self.min_volume, 1 << 48)
    }

    /// Gives back empty segments while the pool is larger than `kept`, and starts the searches anew.
    fn release_empty(&mut self, arena: &Arena, kept: usize) {
        self.used = 0;
        self.segments.retain(|segment| {
            let used = segment.used();
            segment.is_new.set(false);
            self.used += used;
            used > 0 || !segment.is_large && self.total <= kept || {
                self.total -= segment.memory().size();
                // SAFETY: the segment came from the arena, and has no object and no buffer.
                unsafe { arena.free(segment.memory()) };
                false
            }
        });
        self.cursors = self.segments.lists.map(|first| [(first, 0); 2]);
    }

    fn collect(&mut self, arena: &Arena, buffers: Buffers<'_>) {
        if self.total == 0 {
            return;
        }
        self.segments.iter().for_each(Segment::sweep);
        let start = Instant::now();
        buffers.iter().filter(|it| it.holds_references).for_each(|buffer| buffer.trap());
        // A stopped thread has been through a barrier: the signal, and its answer.
        world::with_threads_stopped(self.records, &mut || {
            for buffer in buffers.iter().filter(|it| !it.region().is_empty()) {
                let uncommitted = buffer.flip();
                // A buffer with no room left does not keep its segment, which may be gone.
                if !uncommitted.is_empty() {
                    // SAFETY: a region starts in the first part of one of this pool's segments.
                    protect(unsafe { Segment::of(buffer.region().base) }, uncommitted);
                }
            }
            // SAFETY: the stack is this pool's, and the client promised the rest with its first buffer.
            unsafe {
                let stack = core::slice::from_raw_parts_mut(
                    self.mark_stack.start().cast(),
                    self.mark_stack.size() / 8,
                );
                Marker::<F>::new(&self.segments, self.alignment, stack).run(self.records);
            }
        });
        self.stats.add_pause(start.elapsed());
        self.segments.iter().for_each(|segment| segment.is_unswept.set(true));
        self.release_empty(arena, self.ceiling().max(self.used));
        self.stats.kept_bytes = self.used;
    }

    fn next_run(&mut self, rank_set: RankSet, size: usize) -> Option<(&'static Segment, Range)> {
        let (link, from) = &mut self.cursors[rank_set.index()][usize::from(size > MEDIUM)];
        loop {
            let segment = (*link)?;
            if !segment.is_large
                && let Some(run) = segment.free_run(*from, size)
            {
                let region = run.head(size.max(self.buffer_size));
                *from = region.limit;
                return Some((segment, region));
            }
            // One that was added since the last collection comes before all that were searched.
            (*link, *from) = (segment.next.get().filter(|_| !segment.is_new.get()), 0);
        }
    }

    fn add_segment(
        &mut self,
        arena: &Arena,
        rank_set: RankSet,
        size: usize,
    ) -> Result<&'static Segment, Error> {
        if self.mark_stack.is_empty() {
            self.mark_stack = arena.alloc(MARK_STACK)?;
        }
        let (shift, is_large) = (self.alignment.ilog2(), size > LARGE);
        let memory = arena
            .grant(
                if is_large { Segment::header(shift) + size } else { SEGMENT },
                SEGMENT,
                Density::Dense,
            )?
            .range;
        // SAFETY: the memory is new, aligned and long enough.
        let segment = unsafe { Segment::new(memory, shift, rank_set, is_large) };
        self.segments.add(segment);
        self.total += memory.size();
        Ok(segment)
    }
}

// SAFETY: a region is at least `size`.
unsafe impl<F: Format> Buffered for Ams<F> {
    type Buffer = SegmentBuffer;
    const IS_COLLECTED: bool = true;
    const LARGEST_SHARED_SIZE: usize = LARGE;

    fn new_buffer(&self) -> SegmentBuffer {
        RankBuffer(Rank::Exact).into()
    }

    fn before_fill(&mut self, arena: &Arena, buffers: Buffers<'_>, is_last_try: bool) {
        if is_last_try || self.used >= self.ceiling() {
            self.collect(arena, buffers);
        }
    }

    fn fill(
        &mut self,
        arena: &Arena,
        buffer: &mut SegmentBuffer,
        size: usize,
    ) -> Result<Range, Error> {
        let rank_set = buffer.rank_set();
        let (segment, region) =
            match (size <= LARGE).then(|| self.next_run(rank_set, size)).flatten() {
                Some(found) => found,
                None => {
                    let segment = self.add_segment(arena, rank_set, size)?;
                    let region = segment.objects.head(if segment.is_large {
                        size
                    } else {
                        size.max(self.buffer_size)
                    });
                    if !segment.is_large {
                        self.cursors[rank_set.index()][usize::from(size > MEDIUM)] =
                            (Some(segment), region.limit);
                    }
                    (segment, region)
                }
            };
        buffer.enter(segment, region);
        segment.allocated().fill(segment.grains(region), true);
        self.used += if segment.is_large { segment.objects.size() } else { region.size() };
        // SAFETY: the region is free, and at least as long as some real object.
        let padded_size = || unsafe {
            F::pad(region.start(), region.size());
            F::skip(region.start())
        };
        if cfg!(debug_assertions)
            && region.size() >= self.paddable_size
            && padded_size() != region.size()
        {
            os::die(format_args!(
                "the format does not add up: `skip` does not give the size that `pad` was given"
            ));
        }
        Ok(region)
    }

    unsafe fn empty(&mut self, _: &Arena, buffer: &mut SegmentBuffer, unused: Range) {
        let committed = unused.base - buffer.region_base();
        if committed > 0 {
            self.paddable_size = self.paddable_size.min(committed);
        }
        if !unused.is_empty() {
            // SAFETY: the region starts in the first part of a segment, which its unused part keeps.
            let segment = unsafe { Segment::of(buffer.region_base()) };
            segment.sweep();
            segment.allocated().fill(segment.grains(unused), false);
            self.used -= if segment.is_large { segment.objects.size() } else { unused.size() };
        }
    }

    fn note_failed_commit(&mut self) {
        self.stats.failed_commits += 1;
    }

    unsafe fn check_commit(block: Range, alignment: usize) {
        // SAFETY: the client has declared the block to be an object.
        let size = unsafe { F::skip(block.start()) };
        if size.checked_next_multiple_of(alignment) != Some(block.size()) {
            os::die(format_args!(
                "wrong size at commit: {} bytes were reserved, and the format gives {size}",
                block.size()
            ));
        }
    }
}
