//! `mvt` (manual, variable sizes, temporal fit): the pool class that places blocks by their time of
//! birth.
//!
//! Blocks that are born together tend to die together, and so to leave long free ranges. The pool
//! fills a buffer from the first of these that has room:
//!
//! 1. The *splinter*: the longest unused end of a region that a buffer has given back.
//! 2. The long free range that has waited longest. Waiting gives its neighbours time to die too.
//! 3. Any free range, by first fit, but only if the pool is fragmented or the block is very large.
//! 4. New memory from the arena; or, if there is none, any free range after all.
//!
//! A range is *long* if it is at least twice `pool.max_size`, and a block is *very large* if it is
//! larger than twice `pool.max_size`. The pool is *fragmented* if more than `pool.frag_limit` of it
//! is free. "The land" is `extents.free`, which has all the pool's free memory but the splinter.
//!
//! Before any of that, an allocation point reuses a block of the same size that was freed through
//! it, if there is one. See `free_cache`.

use core::fmt;

use super::ALIGNMENT;
use super::extents::Extents;
use super::free_cache::{CacheLimits, CachedPool, FreeCache, REUSE_SIZE};
use crate::arena::grain;
use crate::error::ensure;
use crate::land::Land;
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{Buffered, Manual, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Checked, Error};

const BLOCK_SIZES: Kind = Kind::Size(1, 1 << 30);

static MIN_SIZE: Param = Param::new(
    "pool.min_size",
    BLOCK_SIZES,
    8,
    "The smallest block expected; a shorter splinter is not kept",
);

static MEAN_SIZE: Param = Param::new("pool.mean_size", BLOCK_SIZES, 32, "The mean block expected");

static MAX_SIZE: Param = Param::new(
    "pool.max_size",
    BLOCK_SIZES,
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

/// A ratio's numbers are in millionths, so the default is 0.2. With 0.3, a long run of `churn` takes
/// 1.4 times jemalloc's memory.
static FRAG_LIMIT: Param = Param::new(
    "pool.frag_limit",
    Kind::Ratio,
    200_000,
    "The free share of the pool past which it uses first fit",
)
.searched(50_000, 900_000);

/// The bounds on the length of the queue. With fewer, a range would hardly wait at all. The upper
/// bound lets the queue be an array, which needs no allocation.
const MIN_QUEUE_DEPTH: usize = 3;
const MAX_QUEUE_DEPTH: usize = 256;

/// The long free ranges, oldest first, in a ring. Each is noted by one address within it, and stays
/// in the land, where it may grow or be used meanwhile.
struct Queue {
    addresses: [usize; MAX_QUEUE_DEPTH],
    /// The index of the oldest address.
    front: usize,
    len: usize,
    /// The most addresses that it holds.
    depth: usize,
}

impl Queue {
    fn has_address_in(&self, range: Range) -> bool {
        let mut indices = (self.front..self.front + self.len).map(|index| index % MAX_QUEUE_DEPTH);
        indices.any(|index| (range.base..range.limit).contains(&self.addresses[index]))
    }

    /// The queue must not be full.
    fn push(&mut self, address: usize) {
        self.addresses[(self.front + self.len) % MAX_QUEUE_DEPTH] = address;
        self.len += 1;
    }

    fn pop(&mut self) -> Option<usize> {
        if self.len == 0 {
            return None;
        }
        let address = self.addresses[self.front];
        self.front = (self.front + 1) % MAX_QUEUE_DEPTH;
        self.len -= 1;
        Some(address)
    }
}

/// Temporal fit: blocks that are born together lie together. It allocates only through buffers. See
/// [`AllocationPoint`](crate::AllocationPoint) for an example.
///
/// Long free ranges wait in a queue, oldest first, which gives their neighbours time to die too.
pub struct Mvt {
    extents: Extents,
    queue: Queue,
    /// The longest of the ends that buffers have left over. It is free, but not in the land.
    splinter: Range,
    alignment: usize,
    /// A shorter end is not kept as the splinter.
    min_size: usize,
    /// A free range of this size counts as long, and is queued.
    long_size: usize,
    buffer_size: usize,
    cache_limits: CacheLimits,
    /// With more than this share free, the pool counts as fragmented.
    frag_limit: f64,
}

// SAFETY: a range is handed out only as it leaves the land or the splinter.
unsafe impl PoolClass for Mvt {
    const NAME: &str = "mvt";
    const SUMMARY: &str = "Temporal fit: blocks born together lie together";
    const PARAMS: &[&Param] =
        &[&ALIGNMENT, &MIN_SIZE, &MEAN_SIZE, &MAX_SIZE, &RESERVE_DEPTH, &FRAG_LIMIT, &REUSE_SIZE];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let min_size = config.size(&MIN_SIZE);
        let mean_size = config.size(&MEAN_SIZE);
        let max_size = config.size(&MAX_SIZE);
        if min_size > mean_size || mean_size > max_size {
            return Err(Error::Unsupported("mvt needs min_size <= mean_size <= max_size"));
        }
        let alignment = config.size(&ALIGNMENT);
        let long_size = 2 * max_size;
        let size_to_keep = config.size(&RESERVE_DEPTH) * mean_size;
        let depth = size_to_keep.div_ceil(long_size).clamp(MIN_QUEUE_DEPTH, MAX_QUEUE_DEPTH);
        Ok(Self {
            extents: Extents::new(),
            queue: Queue { addresses: [0; _], front: 0, len: 0, depth },
            splinter: Range::EMPTY,
            alignment,
            min_size,
            long_size,
            buffer_size: align_up(config.size(&BUFFER_SIZE), alignment),
            cache_limits: CacheLimits::new(config),
            frag_limit: config.ratio(&FRAG_LIMIT),
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.extents.total_size()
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
        ensure(self.queue.len <= self.queue.depth, "the queue is longer than its depth")?;
        self.extents.check(self.alignment)
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the caller's promise.
        unsafe { self.extents.finish(arena) }
    }
}

impl fmt::Debug for Mvt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { extents, queue: Queue { len, depth, .. }, splinter, .. } = self;
        write!(f, "Mvt {{ {extents:?}; {len} of {depth} ranges queued; splinter {splinter:?} }}")
    }
}

impl Mvt {
    /// Makes `new` the splinter, and puts the old one in the land.
    fn replace_splinter(&mut self, arena: &Arena, new: Range) {
        let old = core::mem::replace(&mut self.splinter, new);
        if !old.is_empty() {
            // SAFETY: the splinter was free, and in no land.
            unsafe { self.free(arena, old) }
        }
    }

    /// Queues a long free range. What the queue has no use for goes back to the arena.
    #[cold]
    fn enqueue(&mut self, arena: &Arena, range: Range) {
        if self.queue.has_address_in(range) {
            // It is queued already, and has grown. Once it alone is twice what a full queue should
            // hold, it is cut back to that.
            let size_to_keep = (self.queue.depth * self.long_size).max(self.buffer_size);
            if range.size() > 2 * size_to_keep {
                self.extents.release(arena, range, range.size() - size_to_keep);
            }
        } else if self.queue.len < self.queue.depth {
            self.queue.push(range.base);
        } else {
            self.extents.release(arena, range, usize::MAX);
        }
    }

    /// The oldest queued range that is still long. First fit may have used any of them.
    fn dequeue(&mut self) -> Option<Range> {
        while let Some(address) = self.queue.pop() {
            if let Some(range) = self.extents.free.find_at(address)
                && range.size() >= self.long_size
            {
                return Some(range);
            }
        }
        None
    }

    /// A range in the land with room for `size` bytes: steps 2 to 4 of the module's list.
    fn find_free_range(
        &mut self,
        arena: &Arena,
        cache: &FreeCache,
        size: usize,
    ) -> Result<Range, Error> {
        let is_oversized = size > self.long_size;
        // A queued range is sure to have only `long_size` bytes, which may be too few.
        if !is_oversized && let Some(range) = self.dequeue() {
            return Ok(range);
        }
        let is_fragmented = self.extents.free_share_exceeds(self.frag_limit, cache.listed_size());
        if (is_oversized || is_fragmented)
            && let Some(range) = self.extents.free.find_first(size)
        {
            return Ok(range);
        }
        match self.extents.extend(arena, size, self.long_size.max(grain())) {
            Ok(range) => Ok(range),
            Err(error) => self.extents.free.find_first(size).ok_or(error),
        }
    }
}

impl Manual for Mvt {
    #[inline]
    unsafe fn free(&mut self, arena: &Arena, block: Range) {
        // SAFETY: the caller's promise.
        let joined = unsafe { self.extents.add_free(arena, block) };
        if joined.size() >= self.long_size {
            self.enqueue(arena, joined);
        }
    }
}

// SAFETY: a region is at least `size`, and the land takes any aligned range.
unsafe impl Buffered for Mvt {
    type Buffer = FreeCache;
    const CAN_REFUSE_COMMIT: bool = false;

    fn new_buffer(&self) -> FreeCache {
        FreeCache::new(self.cache_limits)
    }

    fn fill(&mut self, arena: &Arena, cache: &mut FreeCache, size: usize) -> Result<Range, Error> {
        cache.set_list_capacity(self.list_capacity(arena));
        let max_size = size.max(self.buffer_size);
        if self.splinter.size() >= size {
            let region = self.splinter.head(max_size);
            self.splinter.base = region.limit;
            return Ok(region);
        }
        let free = self.find_free_range(arena, cache, size)?;
        let region = self.extents.free.take(free.head(max_size));
        let rest = Range::new(region.limit, free.limit);
        if rest.size() >= self.long_size {
            self.enqueue(arena, rest);
        }
        Ok(region)
    }

    unsafe fn empty(&mut self, arena: &Arena, _: &mut FreeCache, unused: Range) {
        if unused.size() >= self.min_size && unused.size() > self.splinter.size() {
            self.replace_splinter(arena, unused);
        } else if !unused.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.free(arena, unused) }
        }
    }

    fn overflow(&mut self, arena: &Arena, cache: &mut FreeCache) -> usize {
        self.take_overflow(arena, cache)
    }

    fn drain(&mut self, arena: &Arena, cache: &mut FreeCache) -> usize {
        self.take_all(arena, cache)
    }
}

impl CachedPool for Mvt {
    fn list_capacity(&self, arena: &Arena) -> usize {
        self.cache_limits.list_capacity(arena, &self.extents)
    }
}
