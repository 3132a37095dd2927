//! An arena's address space, and the accounts that keep it under the commit limit.
//!
//! Every mapped grain is in one of three states:
//!
//! ```text
//!         map            take              give              purge            unmap
//! system ─────> clean ─────────> in use ─────────> spare ─────────> clean ─────────> system
//!                                   ^──────take──────┘
//! ```
//!
//! This file hands memory out and takes it back. `chunks` maps it, `release` purges and unmaps it,
//! and `growth` enlarges a range by moving its pages.

mod chunks;
mod growth;
mod release;

pub(crate) use chunks::map_and_cover;

use super::grant::{Density, Grant, grain, node_block};
use super::map;
use super::paging::{HugePages, Paging, SMALL_HEAP};
use super::retention::Retention;
use crate::error::{Checked, Error, ensure};
use crate::land::{Failover, Land};
use crate::os;
use crate::range::{Range, align_up};

/// The address space of one arena. Sizes are in bytes.
pub(super) struct Space {
    /// Free, and still backed by the system.
    pub spare: Failover,
    /// Free, zero, and not backed.
    pub clean: Failover,
    pub in_use: usize,
    pub mapped: usize,
    /// Tree nodes and buffer descriptors, which have mappings of their own.
    pub stores: usize,
    /// Blocks that were mapped apart from the arena, and count toward its commit limit.
    pub outside: usize,
    pub commit_limit: usize,
    /// What [`os::address_space_limit`] last said. A program can change it at any time.
    address_limit: Option<usize>,
    /// Where the heap's first few MiB are to be mapped. `None` before the first chunk.
    first_area: Option<chunks::FirstArea>,
    pub paging: Paging,
    pub retention: Retention,
}

/// Takes an aligned piece from a land, low in the address space.
pub(super) fn take_aligned(land: &mut Failover, size: usize, align: usize) -> Option<Range> {
    // The first range of that size is tried too, although it is not sure to hold an aligned piece.
    // It may be one such piece that was freed, and has no room to spare for aligning.
    let first = land.find_first(size)?;
    let is_aligned = first.base & (align - 1) == 0;
    let found = if is_aligned { first } else { land.find_first(size + align - grain())? };
    Some(land.take(Range::at(align_up(found.base, align), size)))
}

impl Space {
    pub const fn new() -> Self {
        Self {
            spare: Failover::new(),
            clean: Failover::new(),
            in_use: 0,
            mapped: 0,
            stores: 0,
            outside: 0,
            commit_limit: usize::MAX,
            address_limit: None,
            first_area: None,
            paging: Paging::new(),
            retention: Retention::new(),
        }
    }

    pub fn metadata(&self) -> usize {
        self.stores + map::cost(self.mapped)
    }

    pub fn committed(&self) -> usize {
        self.in_use + self.outside + self.spare.size() + self.metadata()
    }

    /// What could be committed if all spare memory were purged.
    pub fn room(&self) -> usize {
        self.commit_limit.saturating_sub(self.committed() - self.spare.size())
    }

    /// Maps a block for a store of nodes or descriptors. It uses no land, so a land can ask for it.
    pub fn map_store(&mut self, size: usize) -> Result<Range, Error> {
        if self.committed() + size > self.commit_limit {
            return Err(Error::CommitLimit);
        }
        let block = os::map(size, 1).ok_or(Error::System)?;
        self.stores += size;
        Ok(block)
    }

    /// Gives a land's tree more nodes if it is low on them. If that fails, the land fails over.
    fn replenish(&mut self, land: impl Fn(&mut Self) -> &mut Failover) {
        let tree = land(self).primary();
        if !tree.is_low_on_nodes() {
            return;
        }
        let size = node_block(tree.node_bytes());
        if let Ok(block) = self.map_store(size) {
            // SAFETY: the block is new, and is unmapped only when the land is cleared.
            unsafe { land(self).primary().replenish(block) };
        }
    }

    /// Takes memory that is backed already.
    pub fn take_spare(&mut self, size: usize, align: usize) -> Option<Grant> {
        let range = take_aligned(&mut self.spare, size, align)?;
        self.count_use(size);
        Some(Grant::all_dirty(range))
    }

    /// Takes spare memory if some fits, or else clean memory, which it maps if need be. The size and
    /// the alignment are whole grains.
    pub fn take(&mut self, size: usize, align: usize, density: Density) -> Result<Grant, Error> {
        if let Some(grant) = self.take_spare(size, align) {
            return Ok(grant);
        }
        if size > self.room() {
            return Err(Error::CommitLimit);
        }
        let clean = self.find_or_map_clean(size + align - grain())?;
        // Starting in spare memory just below the clean saves as many page faults.
        let spare_below = self.spare.find_at(clean.base - 1);
        match spare_below.filter(|spare| align == grain() && spare.size() < size) {
            Some(spare) => self.take_range(Range::at(spare.base, size), spare.size(), density),
            None => self.take_range(Range::at(align_up(clean.base, align), size), 0, density),
        }
    }

    /// Takes exactly this range, if it is free.
    pub fn take_at(&mut self, range: Range) -> Option<Grant> {
        self.map_first_area_for(range);
        let spare = self.spare.find_at(range.base);
        let dirty = spare.map_or(0, |spare| spare.limit.min(range.limit) - range.base);
        let rest = range.tail(range.size() - dirty);
        if !rest.is_empty() && !self.clean.find_at(rest.base)?.contains(rest) {
            return None;
        }
        // It is for a block that grows, and such a block is being filled.
        self.take_range(range, dirty, Density::Dense).ok()
    }

    /// Takes a range whose first `dirty` bytes are spare, and whose others are clean.
    fn take_range(&mut self, range: Range, dirty: usize, density: Density) -> Result<Grant, Error> {
        let reused = range.head(dirty);
        let fresh = range.tail(range.size() - dirty);
        if !reused.is_empty() {
            self.spare.take(reused);
            self.count_use(dirty);
        }
        if !fresh.is_empty() {
            if let Err(error) = self.make_room(fresh.size()) {
                // SAFETY: nobody has seen the range.
                unsafe { self.give(reused) };
                return Err(error);
            }
            if self.chooses_pages()
                && let Some(clean) = self.clean.find_at(fresh.base)
            {
                self.paging.before_use(fresh, clean, density, self.in_use);
            }
            self.clean.take(fresh);
            self.count_use(fresh.size());
        }
        Ok(Grant { range, dirty })
    }

    /// Whether huge pages are asked for by how memory is used. Under a commit limit they never are:
    /// one would be backed beyond what the limit counts.
    fn chooses_pages(&self) -> bool {
        self.paging.choice == HugePages::Auto
            && self.mapped > SMALL_HEAP
            && self.commit_limit == usize::MAX
    }

    /// Keeps huge pages from a range that is in use, unless the user has chosen the page size.
    pub fn prefer_small_pages(&mut self, range: Range) {
        if self.paging.choice == HugePages::Auto {
            let clean_after = self.clean.find_at(range.limit);
            let furthest = clean_after.map_or(range.limit, |clean| clean.limit);
            self.paging.prefer_small(range, furthest, self.in_use);
        }
    }

    fn count_use(&mut self, size: usize) {
        self.in_use += size;
        self.retention.note_use(self.in_use, self.spare.size());
    }

    /// Takes a range back as spare memory.
    ///
    /// # Safety
    /// The range was taken from this space, and is not used again.
    pub unsafe fn give(&mut self, range: Range) {
        if !range.is_empty() {
            self.replenish(|space| &mut space.spare);
            // SAFETY: the caller's promise.
            unsafe { self.spare.put(range) };
            self.in_use -= range.size();
        }
    }

    /// Adds a range to the clean land.
    ///
    /// # Safety
    /// The range is this space's, reads as zeros, and is in no land and not in use.
    unsafe fn put_clean(&mut self, range: Range) -> Range {
        self.replenish(|space| &mut space.clean);
        // SAFETY: the caller's promise.
        unsafe { self.clean.put(range) }
    }

    pub fn check(&self) -> Checked {
        let mut is_in_grains = true;
        for land in [&self.spare, &self.clean] {
            land.check()?;
            land.for_each(&mut |range| is_in_grains &= range.aligned_part(grain()) == range);
        }
        ensure(is_in_grains, "a free range is not whole grains")?;
        let accounted = self.in_use + self.spare.size() + self.clean.size();
        ensure(accounted == self.mapped, "mapped memory is unaccounted for")?;
        ensure(self.committed() - self.outside <= self.commit_limit, "the commit limit is passed")
    }
}
