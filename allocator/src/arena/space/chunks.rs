//! Getting address space from the system. It comes in chunks that grow with the heap, so that
//! system calls and mappings are few.
//!
//! Mapping a chunk has three steps, so that the arena's lock is not held during the system calls:
//! [`Space::begin_chunk`] decides on it, [`ChunkOrder::run`] maps it, and [`Space::end_chunk`] adds it.

use super::Space;
use crate::arena::advice::PageSize;
use crate::arena::grant::grain;
use crate::arena::map;
use crate::arena::paging::{HUGE_PAGE, HugePages, SMALL_HEAP};
use crate::error::Error;
use crate::os;
use crate::range::{Range, align_up};

/// The size of the first mapping. `mlockall` counts all that is mapped, usually against 8 MiB.
const FIRST_STEP: usize = 128 << 10;
/// After the first area, a chunk is a quarter of what is mapped, within these bounds.
const MIN_CHUNK: usize = 32 << 20;
const MAX_CHUNK: usize = 1 << 30;

/// The addresses of the heap's first few MiB. They are mapped in steps that double, so that a small
/// program maps little, and each step follows the last, so that free ranges can join.
#[derive(Clone, Copy)]
pub(super) enum FirstArea {
    NotOpened,
    /// This part is not mapped yet. Nothing reserves it, so the program may take it.
    Open {
        unmapped: Range,
    },
    /// It is all mapped, or could not be, or a thread is mapping a step of it just now.
    Closed,
}

/// How much a new chunk is to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::arena) enum ChunkSize {
    /// Enough for the requests that will follow too.
    Ample,
    /// Only the request, since an ample chunk was refused.
    Exact,
}

/// A chunk that is to be mapped. It counts as mapped from the start, for the commit limit's sake.
#[derive(Clone, Copy)]
pub(in crate::arena) enum ChunkOrder {
    /// Find addresses for the first area, and map its first step.
    FirstStep,
    /// Map the next step at the start of what is unmapped of the first area.
    NextStep {
        unmapped: Range,
    },
    Anywhere {
        size: usize,
        align: usize,
    },
}

impl ChunkOrder {
    fn size(self) -> usize {
        match self {
            Self::FirstStep => FIRST_STEP,
            Self::NextStep { unmapped } => unmapped.size().min(SMALL_HEAP - unmapped.size()),
            Self::Anywhere { size, .. } => size,
        }
    }

    /// Whether it is a step of the first area. A step that fails is no error, since the request can
    /// still map elsewhere.
    pub fn is_step(self) -> bool {
        !matches!(self, Self::Anywhere { .. })
    }

    /// Makes the system calls. It needs no lock.
    pub fn run(self) -> Option<Range> {
        match self {
            Self::FirstStep => {
                let area = os::map(SMALL_HEAP, HUGE_PAGE)?;
                // The address map's own mappings are made first, or they would land in the area.
                let step = cover_or_unmap(area.head(FIRST_STEP));
                // SAFETY: nobody has seen the area. If the rest stays mapped, the next step fails.
                unsafe { os::unmap(area.tail(SMALL_HEAP - FIRST_STEP)) };
                step
            }
            Self::NextStep { unmapped } => map_and_cover_at(unmapped.head(self.size())),
            Self::Anywhere { size, align } => map_and_cover(size, align),
        }
    }
}

impl Space {
    /// Has the first few MiB mapped at once, so that no other mapping can come between them.
    pub fn skip_steps(&mut self) {
        self.first_area = FirstArea::Closed;
    }

    /// Decides on a chunk that helps to serve `size` bytes.
    pub fn begin_chunk(&mut self, size: usize, kind: ChunkSize) -> Result<ChunkOrder, Error> {
        let order = match (kind, self.next_step(size)) {
            (ChunkSize::Ample, Some(step)) => {
                self.first_area = FirstArea::Closed;
                step
            }
            (ChunkSize::Ample, None) => {
                ChunkOrder::Anywhere { size: self.ample_size(size), align: HUGE_PAGE }
            }
            (ChunkSize::Exact, _) => ChunkOrder::Anywhere { size, align: grain() },
        };
        // A chunk's part of the address map counts toward the commit limit, used or not.
        let map_cost = map::cost(order.size());
        if size + map_cost > self.room() {
            return Err(Error::CommitLimit);
        }
        self.make_room(map_cost)?;
        self.mapped += order.size();
        self.in_transit += order.size();
        Ok(order)
    }

    /// Whether the first area is mapped in steps. It is not under a commit limit, where each chunk
    /// is sized to what the limit leaves. Nor is it with `huge_pages: always`, since a huge page
    /// needs 2 MiB in one piece.
    fn uses_steps(&self) -> bool {
        self.commit_limit == usize::MAX && self.paging.choice != HugePages::Always
    }

    /// The next step of the first area, if it could help to serve `size` bytes.
    fn next_step(&self, size: usize) -> Option<ChunkOrder> {
        match self.first_area {
            _ if size > SMALL_HEAP || !self.uses_steps() => None,
            FirstArea::NotOpened => Some(ChunkOrder::FirstStep),
            FirstArea::Open { unmapped } => Some(ChunkOrder::NextStep { unmapped }),
            FirstArea::Closed => None,
        }
    }

    /// Whether `range` ends in the part of the first area that is not mapped yet.
    pub fn needs_next_step(&self, range: Range) -> bool {
        let FirstArea::Open { unmapped } = self.first_area else { return false };
        unmapped.base < range.limit && range.limit <= unmapped.limit
    }

    /// The size of a chunk that serves `size` bytes and the requests that will follow.
    fn ample_size(&self, size: usize) -> usize {
        // The program has taken the rest of the first area, as a thread's stack often does. The heap
        // gets as much elsewhere, so that it stays in small pages for as long.
        let rest_of_small_heap = SMALL_HEAP.saturating_sub(self.mapped);
        if self.mapped > 0 && size <= rest_of_small_heap && self.uses_steps() {
            return rest_of_small_heap;
        }
        let usual = match self.mapped {
            0 => SMALL_HEAP,
            mapped => (mapped / 4).clamp(MIN_CHUNK, MAX_CHUNK),
        };
        let affordable = usual.min(self.room() / 2).min(self.free_space_allowance() / 2);
        align_up(size.max(affordable), HUGE_PAGE)
    }

    /// Adds the chunk that [`ChunkOrder::run`] has mapped, or stops counting it if that failed.
    pub fn end_chunk(&mut self, order: ChunkOrder, chunk: Option<Range>) {
        self.in_transit -= order.size();
        let Some(chunk) = chunk else {
            self.mapped -= order.size();
            return;
        };
        let area_limit = match order {
            ChunkOrder::FirstStep => chunk.base + SMALL_HEAP,
            ChunkOrder::NextStep { unmapped } => unmapped.limit,
            ChunkOrder::Anywhere { .. } => chunk.limit,
        };
        if chunk.limit < area_limit {
            self.first_area = FirstArea::Open { unmapped: Range::new(chunk.limit, area_limit) };
        }
        // SAFETY: the chunk is new.
        unsafe { self.add_chunk(chunk) };
    }

    /// Advises on a new mapping, and makes it clean.
    ///
    /// # Safety
    /// The chunk is untouched, is counted as mapped, and the address map covers it.
    pub unsafe fn add_chunk(&mut self, chunk: Range) {
        // With `auto`, a small heap gets no advice. A larger one gets huge pages, unless it has a
        // commit limit: a huge page would be backed beyond what that counts.
        let page_size = match self.paging.choice {
            HugePages::Auto if self.mapped <= SMALL_HEAP => None,
            HugePages::Auto if self.chooses_pages() => Some(PageSize::Huge),
            HugePages::Always => Some(PageSize::Huge),
            HugePages::Auto | HugePages::Never => Some(PageSize::Small),
        };
        if let Some(page_size) = page_size {
            self.paging.advice.push(chunk, page_size);
        }
        self.note_mapped(chunk);
        // SAFETY: the caller's promise.
        unsafe { self.put_clean(chunk) };
    }

    /// Maps a chunk for `size` bytes with the lock held. It is for the reservoir, so that no other
    /// thread can take the memory first.
    pub(super) fn map_chunk_now(&mut self, size: usize, kind: ChunkSize) -> Result<(), Error> {
        let order = self.begin_chunk(size, kind)?;
        let chunk = order.run();
        self.end_chunk(order, chunk);
        if chunk.is_some() || order.is_step() { Ok(()) } else { Err(Error::System) }
    }

    /// As [`map_chunk_now`](Self::map_chunk_now), for exactly `size` bytes. If need be, it unmaps all
    /// free memory first, which counts toward the same limits.
    pub(super) fn map_exact_chunk_now(&mut self, size: usize) -> Result<(), Error> {
        self.map_chunk_now(size, ChunkSize::Exact).or_else(|_| {
            self.unmap_all_free();
            self.map_chunk_now(size, ChunkSize::Exact)
        })
    }
}

/// Maps memory and gives it entries in the address map, or does neither.
pub(crate) fn map_and_cover(size: usize, align: usize) -> Option<Range> {
    cover_or_unmap(os::map(size, align)?)
}

/// As [`map_and_cover`], at exactly this range.
pub(in crate::arena) fn map_and_cover_at(range: Range) -> Option<Range> {
    if os::map_at(range) { cover_or_unmap(range) } else { None }
}

/// Gives a mapping that the caller has just made entries in the address map, or else unmaps it.
pub(in crate::arena) fn cover_or_unmap(mapping: Range) -> Option<Range> {
    if map::cover(mapping) {
        return Some(mapping);
    }
    // SAFETY: nobody has seen the mapping.
    unsafe { os::unmap(mapping) };
    None
}
