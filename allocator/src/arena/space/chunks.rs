//! Getting address space from the system. It comes in chunks that grow with the heap, so that
//! system calls and mappings are few.

use super::Space;
use crate::arena::grant::grain;
use crate::arena::map;
use crate::arena::paging::{HUGE_PAGE, HugePages, SMALL_HEAP};
use crate::error::Error;
use crate::land::Land;
use crate::os;
use crate::range::{Range, align_up};

/// The size of the first mapping. `mlockall` counts all that is mapped, usually against 8 MiB.
const FIRST_STEP: usize = 512 << 10;
/// After the first area, a chunk is a quarter of what is mapped, within these bounds.
const MIN_CHUNK: usize = 32 << 20;
const MAX_CHUNK: usize = 1 << 30;

/// The addresses of the heap's first few MiB. They are mapped in steps that double, so that a small
/// program maps little, and each step follows the last, so that free ranges can join.
#[derive(Clone, Copy)]
pub(super) struct FirstArea {
    /// The part that is not mapped yet. Nothing reserves it, so the program may take it.
    unmapped: Range,
}

impl Space {
    /// Gives a clean range of at least `size` bytes.
    pub(super) fn find_or_map_clean(&mut self, size: usize) -> Result<Range, Error> {
        loop {
            if let Some(found) = self.clean.find_first(size) {
                return Ok(found);
            }
            if !self.extend_first_area(size) {
                return self.map_chunk(size);
            }
        }
    }

    /// If `range` ends in the part of the first area that is not mapped yet, maps up to there.
    pub(super) fn map_first_area_for(&mut self, range: Range) {
        while let Some(FirstArea { unmapped }) = self.first_area
            && unmapped.base < range.limit
            && range.limit <= unmapped.limit
        {
            if !self.extend_first_area(range.size()) {
                return;
            }
        }
    }

    /// Maps the next step of the first area, if that could help to serve `size` bytes.
    fn extend_first_area(&mut self, size: usize) -> bool {
        // Under a commit limit, each chunk is sized to what the limit leaves.
        if size > SMALL_HEAP || self.commit_limit != usize::MAX {
            return false;
        }
        let step = match self.first_area {
            None => self.open_first_area(),
            Some(area) => self.map_next_step(area),
        };
        let Some(step) = step else {
            self.first_area = Some(FirstArea { unmapped: Range::EMPTY });
            return false;
        };
        self.mapped += step.size();
        // SAFETY: the step is new.
        unsafe { self.add_chunk(step) };
        true
    }

    /// Finds addresses for the whole first area by mapping it, and keeps only the first step.
    fn open_first_area(&mut self) -> Option<Range> {
        let area = map_and_cover(SMALL_HEAP, HUGE_PAGE)?;
        let rest = area.tail(SMALL_HEAP - FIRST_STEP);
        // With `huge_pages: always` it all stays, since a huge page needs 2 MiB in one piece.
        // SAFETY: nobody has seen the area.
        let is_cut = self.paging.choice != HugePages::Always && unsafe { os::unmap(rest) };
        self.first_area = Some(FirstArea { unmapped: if is_cut { rest } else { Range::EMPTY } });
        Some(if is_cut { area.head(FIRST_STEP) } else { area })
    }

    fn map_next_step(&mut self, area: FirstArea) -> Option<Range> {
        let size_so_far = SMALL_HEAP - area.unmapped.size();
        let step = area.unmapped.head(size_so_far);
        if step.is_empty() || !os::map_at(step) {
            return None;
        }
        // Its table may have gone, if another arena has had these addresses meanwhile.
        let step = cover_or_unmap(step)?;
        self.first_area = Some(FirstArea { unmapped: Range::new(step.limit, area.unmapped.limit) });
        Some(step)
    }

    /// Maps a chunk, and returns a clean range of at least `size` bytes.
    fn map_chunk(&mut self, size: usize) -> Result<Range, Error> {
        self.address_limit = os::address_space_limit();
        let mut chunk = self.try_map(self.ample_size(size), size, HUGE_PAGE);
        if chunk.is_err() {
            chunk = self.try_map(size, size, grain());
        }
        if chunk.is_err() && self.unmap_before_refusal(size) {
            chunk = self.try_map(size, size, grain());
        }
        // SAFETY: the chunk is new.
        Ok(unsafe { self.add_chunk(chunk?) })
    }

    /// The size of a chunk that serves `size` bytes and the requests that will follow.
    fn ample_size(&self, size: usize) -> usize {
        let usual = match self.mapped {
            0 => SMALL_HEAP,
            mapped => (mapped / 4).clamp(MIN_CHUNK, MAX_CHUNK),
        };
        // A chunk's part of the address map counts toward the commit limit, used or not.
        let affordable = usual.min(self.room() / 2).min(self.free_space_allowance() / 2);
        align_up(size.max(affordable), HUGE_PAGE)
    }

    /// Maps `size` bytes, if that leaves room to commit `needed` of them.
    fn try_map(&mut self, size: usize, needed: usize, align: usize) -> Result<Range, Error> {
        if needed + map::cost(size) > self.room() {
            return Err(Error::CommitLimit);
        }
        self.make_room(map::cost(size))?;
        let chunk = map_and_cover(size, align).ok_or(Error::System)?;
        self.mapped += size;
        Ok(chunk)
    }

    /// Advises on a new mapping, and makes it clean. Returns it with the neighbours that it joined.
    ///
    /// # Safety
    /// The chunk is untouched, is counted as mapped, and the address map covers it.
    pub(super) unsafe fn add_chunk(&mut self, chunk: Range) -> Range {
        match self.paging.choice {
            HugePages::Auto if self.mapped <= SMALL_HEAP => {}
            HugePages::Auto if self.chooses_pages() => os::prefer_huge_pages(chunk),
            HugePages::Always => os::prefer_huge_pages(chunk),
            HugePages::Auto | HugePages::Never => os::prefer_small_pages(chunk),
        }
        // SAFETY: the caller's promise.
        unsafe { self.put_clean(chunk) }
    }
}

/// Maps memory and gives it entries in the address map, or does neither.
pub(crate) fn map_and_cover(size: usize, align: usize) -> Option<Range> {
    cover_or_unmap(os::map(size, align)?)
}

/// For a mapping that the caller has just made.
pub(super) fn cover_or_unmap(mapping: Range) -> Option<Range> {
    if map::cover(mapping) {
        return Some(mapping);
    }
    // SAFETY: nobody has seen the mapping.
    unsafe { os::unmap(mapping) };
    None
}
