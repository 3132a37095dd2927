//! `mvff`: manual, variable sizes, first fit.

use core::alloc::Layout;

use super::extents::{Extents, FreeBatch};
use super::{ALIGNMENT, EXTEND_BY};
use crate::land::Land;
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{Buffered, Direct, Manual, PoolClass};
use crate::range::{Range, align_up};
use crate::{Arena, Checked, Error};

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

/// Address-ordered first fit. Blocks have no header and no rounding beyond the alignment, and free
/// neighbours coalesce. A buffer is filled from the largest free range.
#[derive(Debug)]
pub struct Mvff {
    extents: Extents,
    alignment: usize,
    extend_by: usize,
    buffer_size: usize,
    spare: f64,
    first_fit: bool,
    slot_high: bool,
}

// SAFETY: a range is handed out only as it leaves the land, or comes from the arena.
unsafe impl PoolClass for Mvff {
    const NAME: &str = "mvff";
    const SUMMARY: &str = "First fit, coalescing: any sizes, tightly packed";
    const PARAMS: &[&Param] = &[&EXTEND_BY, &ALIGNMENT, &SPARE, &FIRST_FIT, &SLOT_HIGH];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        let alignment = config.size(&ALIGNMENT);
        Ok(Self {
            extents: Extents::new(),
            alignment,
            extend_by: config.size(&EXTEND_BY),
            buffer_size: align_up(config.size(&BUFFER_SIZE), alignment),
            spare: config.ratio(&SPARE),
            first_fit: config.flag(&FIRST_FIT),
            slot_high: config.flag(&SLOT_HIGH),
        })
    }

    fn alignment(&self) -> usize {
        self.alignment
    }

    fn total_size(&self) -> usize {
        self.extents.total()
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
    /// Adds memory, and returns the free range that it is part of.
    fn extend(&mut self, arena: &Arena, size: usize) -> Result<Range, Error> {
        let new = self.extents.extend(arena, size, self.extend_by)?;
        // SAFETY: the range is new.
        Ok(unsafe { self.extents.put(arena, new) })
    }

    /// Gives back what is free beyond the spare share, but keeps one extension's worth.
    #[cold]
    fn reduce(&mut self, arena: &Arena) {
        let used = self.total_size() - self.free_size();
        let kept = ((used as f64 * self.spare / (1.0 - self.spare)) as usize).max(self.extend_by);
        while let Some(largest) = self.extents.free.find_largest() {
            if !self.extents.release(arena, largest, self.free_size().saturating_sub(kept)) {
                break;
            }
        }
    }
}

impl Manual for Mvff {
    #[inline]
    unsafe fn free(&mut self, arena: &Arena, block: Range) {
        // SAFETY: the caller's promise.
        let joined = unsafe { self.extents.put(arena, block) };
        if joined.size() >= crate::arena::map::GRANULE && self.extents.is_freer_than(self.spare) {
            self.reduce(arena);
        }
    }
}

// SAFETY: the range that is found has room for the block at either end, whatever its base.
unsafe impl Direct for Mvff {
    fn alloc(&mut self, arena: &Arena, layout: Layout) -> Result<Range, Error> {
        let (size, align) = (layout.size(), layout.align().max(self.alignment));
        let (land, padded) = (&mut self.extents.free, size + align - self.alignment);
        let found =
            match if self.first_fit { land.find_first(padded) } else { land.find_last(padded) } {
                Some(found) => found,
                None => self.extend(arena, padded)?,
            };
        let base = if self.slot_high {
            (found.limit - size) & !(align - 1)
        } else {
            align_up(found.base, align)
        };
        Ok(self.extents.free.take(Range::at(base, size)))
    }
}

// SAFETY: a region is at least `size`, and the land takes any aligned range.
unsafe impl Buffered for Mvff {
    type Buffer = FreeBatch;

    fn new_buffer(&self) -> FreeBatch {
        FreeBatch::new(self.buffer_size)
    }

    fn fill(&mut self, arena: &Arena, _: &mut FreeBatch, size: usize) -> Result<Range, Error> {
        let largest = self.extents.free.find_largest().filter(|range| range.size() >= size);
        // A fill for every block or two costs more than no buffer at all. So while little is free,
        // the pool grows, and short ranges get the time to join.
        let is_worth_it = |range: &Range| {
            range.size() >= (16 * size).min(self.buffer_size)
                || self.extents.is_freer_than(self.spare * 2.0 / 3.0)
        };
        let found = match largest {
            Some(range) if is_worth_it(&range) => range,
            Some(range) => {
                crate::arena::without_permit(|| self.extend(arena, size)).unwrap_or(range)
            }
            None => self.extend(arena, size)?,
        };
        Ok(self.extents.free.take(found.head(size.max(self.buffer_size))))
    }

    unsafe fn empty(&mut self, arena: &Arena, _: &mut FreeBatch, unused: Range) {
        if !unused.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.free(arena, unused) }
        }
    }

    fn drain(&mut self, arena: &Arena, batch: &mut FreeBatch) -> usize {
        // SAFETY: the batch holds only blocks that were freed.
        batch.drain(|block| unsafe { self.free(arena, block) })
    }
}
