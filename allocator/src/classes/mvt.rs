//! `mvt`: manual, variable sizes, temporal fit.

use super::ALIGNMENT;
use super::extents::{Extents, FreeBatch};
use crate::arena::grain;
use crate::land::Land;
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{Buffered, Manual, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Checked, Error};

const SIZES: Kind = Kind::Size(1, 1 << 30);
static MIN_SIZE: Param = Param::new(
    "pool.min_size",
    SIZES,
    8,
    "The smallest block expected; a shorter splinter is not kept",
);
static MEAN_SIZE: Param = Param::new("pool.mean_size", SIZES, 32, "The mean block expected");
static MAX_SIZE: Param = Param::new(
    "pool.max_size",
    SIZES,
    8192,
    "The largest block expected; a range twice as long is queued",
)
.searched(512, 256 << 10);
static RESERVE_DEPTH: Param = Param::new(
    "pool.reserve_depth",
    Kind::Count(0, 1 << 30),
    1024,
    "Free memory to keep queued, in blocks of the mean size",
)
.searched(256, 1 << 20);
static FRAG_LIMIT: Param = Param::new(
    "pool.frag_limit",
    Kind::Ratio,
    300_000,
    "The free share of the pool past which it uses first fit",
)
.searched(50_000, 900_000);

const QUEUE: usize = 256;

/// Blocks that are born together lie together, and so tend to leave long free ranges when they die.
/// Such ranges wait in a queue, oldest first, which gives their neighbours time to die too. It
/// allocates only through buffers.
pub struct Mvt {
    extents: Extents,
    /// A ring of addresses in ranges that were long when they were queued.
    queue: [usize; QUEUE],
    oldest: usize,
    queued: usize,
    depth: usize,
    /// The best of the ends that buffers left over. It is not in the land.
    splinter: Range,
    alignment: usize,
    min_size: usize,
    /// A range this long is worth queueing.
    reuse_size: usize,
    buffer_size: usize,
    frag_limit: f64,
}

// SAFETY: a range is handed out only as it leaves the land or the splinter, or comes from the arena.
unsafe impl PoolClass for Mvt {
    const NAME: &str = "mvt";
    const SUMMARY: &str = "Temporal fit: blocks born together lie together";
    const PARAMS: &[&Param] =
        &[&ALIGNMENT, &MIN_SIZE, &MEAN_SIZE, &MAX_SIZE, &RESERVE_DEPTH, &FRAG_LIMIT];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let [min_size, mean_size, max_size] =
            [&MIN_SIZE, &MEAN_SIZE, &MAX_SIZE].map(|it| config.size(it));
        if ![min_size, mean_size, max_size].is_sorted() {
            return Err(Error::Unsupported("mvt needs min_size <= mean_size <= max_size"));
        }
        let (alignment, reuse_size) = (config.size(&ALIGNMENT), 2 * max_size);
        Ok(Self {
            extents: Extents::new(),
            queue: [0; QUEUE],
            oldest: 0,
            queued: 0,
            depth: (config.size(&RESERVE_DEPTH) * mean_size).div_ceil(reuse_size).clamp(3, QUEUE),
            splinter: Range::EMPTY,
            alignment,
            min_size,
            reuse_size,
            buffer_size: align_up(config.size(&BUFFER_SIZE), alignment),
            frag_limit: config.ratio(&FRAG_LIMIT),
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.extents.total()
    }

    fn free_size(&self) -> usize {
        self.extents.free.size() + self.splinter.size()
    }

    fn failed_over(&self) -> u64 {
        self.extents.free.failed_over()
    }

    fn trim(&mut self, arena: &Arena) {
        self.replace_splinter(arena, Range::EMPTY);
        self.extents.trim(arena);
    }

    fn check(&self) -> Checked {
        crate::error::ensure(self.queued <= self.depth, "the queue is longer than its depth")?;
        self.extents.check(self.alignment)
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the caller's promise.
        unsafe { self.extents.finish(arena) }
    }
}

impl core::fmt::Debug for Mvt {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let Self { extents, queued, depth, splinter, .. } = self;
        write!(f, "Mvt {{ {extents:?}; {queued} of {depth} ranges queued; splinter {splinter:?} }}")
    }
}

impl Mvt {
    fn replace_splinter(&mut self, arena: &Arena, new: Range) {
        let old = core::mem::replace(&mut self.splinter, new);
        if !old.is_empty() {
            // SAFETY: the splinter was free, and in no land.
            unsafe { self.free(arena, old) }
        }
    }

    /// Queues a long range, unless a part of it is queued already. With the queue full, the pool
    /// has its reserve, and the range goes back to the arena.
    #[cold]
    fn enqueue(&mut self, arena: &Arena, range: Range) {
        let is_in_range =
            |age| (range.base..range.limit).contains(&self.queue[(self.oldest + age) % QUEUE]);
        if (0..self.queued).any(is_in_range) {
            let reserve = (self.depth * self.reuse_size).max(self.buffer_size);
            if range.size() > 2 * reserve {
                self.extents.release(arena, range, range.size() - reserve);
            }
        } else if self.queued < self.depth {
            self.queue[(self.oldest + self.queued) % QUEUE] = range.base;
            self.queued += 1;
        } else {
            self.extents.release(arena, range, usize::MAX);
        }
    }

    /// The oldest queued range that is still long. First fit may have used any of them.
    fn dequeue(&mut self, size: usize) -> Option<Range> {
        while self.queued > 0 && size <= self.reuse_size {
            let found = self.extents.free.find_at(self.queue[self.oldest]);
            (self.oldest, self.queued) = ((self.oldest + 1) % QUEUE, self.queued - 1);
            if let Some(range) = found.filter(|range| range.size() >= self.reuse_size) {
                return Some(range);
            }
        }
        None
    }

    /// First fit, among the longer ranges if they fit: each fill should serve several blocks.
    fn first_fit(&mut self, size: usize) -> Option<Range> {
        let largest = self.extents.free.primary().largest();
        self.extents.free.find_first(size.max(largest - largest / 4))
    }
}

impl Manual for Mvt {
    #[inline]
    unsafe fn free(&mut self, arena: &Arena, block: Range) {
        // SAFETY: the caller's promise.
        let joined = unsafe { self.extents.put(arena, block) };
        if joined.size() >= self.reuse_size {
            self.enqueue(arena, joined);
        }
    }
}

// SAFETY: a region is at least `size`, and the land takes any aligned range.
unsafe impl Buffered for Mvt {
    type Buffer = FreeBatch;

    fn new_buffer(&self) -> FreeBatch {
        FreeBatch::new(self.buffer_size)
    }

    fn fill(&mut self, arena: &Arena, _: &mut FreeBatch, size: usize) -> Result<Range, Error> {
        let most = size.max(self.buffer_size);
        if self.splinter.size() >= size {
            let region = self.splinter.head(most);
            self.splinter.base = region.limit;
            return Ok(region);
        }
        let is_fragmented = size > self.reuse_size || self.extents.is_freer_than(self.frag_limit);
        let found = self.dequeue(size).or_else(|| is_fragmented.then(|| self.first_fit(size))?);
        let found = match found {
            Some(found) => found,
            None => match self.extents.extend(arena, size, self.reuse_size.max(grain())) {
                // SAFETY: the range is new.
                Ok(new) => unsafe { self.extents.put(arena, new) },
                Err(error) => self.first_fit(size).ok_or(error)?,
            },
        };
        let region = self.extents.free.take(found.head(most));
        if found.size() - region.size() >= self.reuse_size {
            self.enqueue(arena, Range::new(region.limit, found.limit));
        }
        Ok(region)
    }

    unsafe fn empty(&mut self, arena: &Arena, _: &mut FreeBatch, unused: Range) {
        if unused.size() >= self.min_size && unused.size() > self.splinter.size() {
            self.replace_splinter(arena, unused);
        } else if !unused.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.free(arena, unused) }
        }
    }

    fn drain(&mut self, arena: &Arena, batch: &mut FreeBatch) -> usize {
        // SAFETY: the batch holds only blocks that were freed.
        batch.drain(|block| unsafe { self.free(arena, block) })
    }
}
