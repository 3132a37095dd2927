//! `mvff` (manual, variable sizes, first fit): the pool class that packs blocks most tightly.
//!
//! All its free memory is in one land. A direct allocation takes the lowest range that fits. A buffer
//! is filled from the largest, or by first fit once the pool is fragmented. When too much of the pool
//! is free, grains go back to the arena. `free_cache` has what buffers do with freed blocks.

use core::alloc::Layout;

use super::extents::Extents;
use super::free_cache::{CacheLimits, CachedPool, FreeCache, REUSE_SIZE};
use super::{ALIGNMENT, EXTEND_BY};
use crate::arena::map::GRANULE;
use crate::arena::without_permit;
use crate::land::Land;
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{Buffered, Direct, Manual, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Checked, Error};

/// "Spare" here is the pool's own free memory, not the arena's. A ratio's numbers are in
/// millionths, so the default is 0.75.
static SPARE: Param = Param::new(
    "pool.spare",
    Kind::Ratio,
    750_000,
    "The share of the pool that may be free before grains go back",
)
.searched(100_000, 950_000);

static FIRST_FIT: Param =
    Param::new("pool.first_fit", Kind::Flag, 1, "Take the lowest range that fits, not the highest")
        .searched(0, 1);

static SLOT_HIGH: Param =
    Param::new("pool.slot_high", Kind::Flag, 0, "Take the high end of that range").searched(0, 1);

/// A fill should have room for this many blocks like the one that caused it. A fill for every block
/// or two costs more than having no buffer at all.
const MIN_BLOCKS_PER_FILL: usize = 16;

/// Once the free share of the pool exceeds `pool.spare` times this, the pool fills buffers by first
/// fit, and does not grow. By default that is 19% of the pool, which keeps `churn` within 1.3 times
/// jemalloc's memory.
const GROWTH_LIMIT: f64 = 1.0 / 4.0;

/// Address-ordered first fit. Blocks have no header and no rounding beyond the alignment, and free
/// neighbours coalesce. An allocation point first reuses a block of the same size that was freed
/// through it, unless `pool.reuse_size` is 0.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::classes::{ALIGNMENT, EXTEND_BY, Mvff};
/// use weir_alloc::{Arena, Pool, params::Config};
///
/// let config = Config::new().with(&ALIGNMENT, 16)?.with(&EXTEND_BY, 1 << 20)?;
/// let arena = Arena::new(&config);
/// let pool = Pool::<Mvff>::new(&arena, &config)?;
/// let first = pool.alloc(Layout::new::<[u8; 40]>())?;
/// let second = pool.alloc(Layout::new::<u8>())?;
/// assert_eq!(second.addr().get() - first.addr().get(), 48);
/// assert_eq!(pool.stats().total_size, 1 << 20);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Mvff {
    extents: Extents,
    // The rest are the values of its parameters.
    alignment: usize,
    extend_by: usize,
    buffer_size: usize,
    cache_limits: CacheLimits,
    spare: f64,
    first_fit: bool,
    slot_high: bool,
}

// SAFETY: a range is handed out only as it leaves the land.
unsafe impl PoolClass for Mvff {
    const NAME: &str = "mvff";
    const SUMMARY: &str = "First fit, coalescing: any sizes, tightly packed";
    const PARAMS: &[&Param] =
        &[&EXTEND_BY, &ALIGNMENT, &SPARE, &FIRST_FIT, &SLOT_HIGH, &REUSE_SIZE];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let alignment = config.size(&ALIGNMENT);
        Ok(Self {
            extents: Extents::new(),
            alignment,
            extend_by: config.size(&EXTEND_BY),
            buffer_size: align_up(config.size(&BUFFER_SIZE), alignment),
            cache_limits: CacheLimits::new(config),
            spare: config.ratio(&SPARE),
            first_fit: config.flag(&FIRST_FIT),
            slot_high: config.flag(&SLOT_HIGH),
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.extents.total_size()
    }

    fn free_size(&self) -> usize {
        self.extents.free.size()
    }

    fn failed_over(&self) -> u64 {
        self.extents.free.failed_over()
    }

    fn trim(&mut self, arena: &Arena) {
        self.extents.trim(arena);
    }

    fn check(&self) -> Checked {
        self.extents.check(self.alignment)
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the caller's promise.
        unsafe { self.extents.finish(arena) }
    }
}

impl Mvff {
    /// Adds at least `size` bytes, and returns the free range that they are part of.
    fn extend(&mut self, arena: &Arena, size: usize) -> Result<Range, Error> {
        self.extents.extend(arena, size, self.extend_by)
    }

    /// Gives back what is free beyond the spare share, but keeps `extend_by` bytes.
    #[cold]
    fn release_excess(&mut self, arena: &Arena) {
        let used = self.total_size() - self.free_size();
        // With this much free, free / (used + free) is the spare share.
        let allowed_free = (used as f64 * self.spare / (1.0 - self.spare)) as usize;
        self.extents.release_beyond(arena, allowed_free.max(self.extend_by));
    }

    /// A free range with room for `size` bytes, from which to fill the buffer that has this cache.
    fn find_range_to_fill_from(
        &mut self,
        arena: &Arena,
        cache: &FreeCache,
        size: usize,
    ) -> Result<Range, Error> {
        let largest = self.extents.free.find_largest().filter(|range| range.size() >= size);
        let Some(largest) = largest else {
            return self.extend(arena, size);
        };
        if largest.size() >= self.buffer_size {
            return Ok(largest);
        }
        if self.extents.free_share_exceeds(self.spare * GROWTH_LIMIT, cache.listed_size()) {
            // Cutting small blocks from the longest ranges would leave none for large blocks.
            return Ok(self.extents.free.find_first(size).unwrap_or(largest));
        }
        if largest.size() >= MIN_BLOCKS_PER_FILL * size {
            return Ok(largest);
        }
        // Growing gives short ranges the time to join their neighbours. It is only for speed, so it
        // is not worth the reservoir's memory.
        Ok(without_permit(|| self.extend(arena, size)).unwrap_or(largest))
    }
}

impl Manual for Mvff {
    #[inline]
    unsafe fn free(&mut self, arena: &Arena, block: Range) {
        // SAFETY: the caller's promise.
        let joined = unsafe { self.extents.add_free(arena, block) };
        // Only whole grains can go back, and no grain is smaller than a granule.
        let may_hold_a_grain = joined.size() >= GRANULE;
        if may_hold_a_grain && self.extents.free_share_exceeds(self.spare, 0) {
            self.release_excess(arena);
        }
    }
}

// SAFETY: the range that is found has room for the block at either end, whatever its base.
unsafe impl Direct for Mvff {
    fn alloc(&mut self, arena: &Arena, layout: Layout) -> Result<Range, Error> {
        let size = layout.size();
        let align = layout.align().max(self.alignment);
        // Any free range this long has room for the block at an aligned address.
        let padded_size = size + align - self.alignment;
        let found = if self.first_fit {
            self.extents.free.find_first(padded_size)
        } else {
            self.extents.free.find_last(padded_size)
        };
        let free = match found {
            Some(free) => free,
            None => self.extend(arena, padded_size)?,
        };
        let base = if self.slot_high {
            (free.limit - size) & !(align - 1)
        } else {
            align_up(free.base, align)
        };
        Ok(self.extents.free.take(Range::at(base, size)))
    }
}

// SAFETY: a region is at least `size`, and the land takes any aligned range.
unsafe impl Buffered for Mvff {
    type Buffer = FreeCache;
    const CAN_REFUSE_COMMIT: bool = false;

    fn new_buffer(&self) -> FreeCache {
        FreeCache::new(self.cache_limits)
    }

    fn fill(&mut self, arena: &Arena, cache: &mut FreeCache, size: usize) -> Result<Range, Error> {
        cache.set_list_capacity(self.list_capacity(arena));
        let free = self.find_range_to_fill_from(arena, cache, size)?;
        Ok(self.extents.free.take(free.head(size.max(self.buffer_size))))
    }

    unsafe fn empty(&mut self, arena: &Arena, _: &mut FreeCache, unused: Range) {
        if !unused.is_empty() {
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

impl CachedPool for Mvff {
    fn list_capacity(&self, arena: &Arena) -> usize {
        self.cache_limits.list_capacity(arena, &self.extents)
    }
}
