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
//! This file hands memory out and takes it back. `chunks` maps it, and `release` purges and unmaps
//! it. During such a system call a range is in none of the states, but in transit.

mod chunks;
mod holes;
mod release;
mod unmapping;

pub(crate) use chunks::map_and_cover;
pub(super) use chunks::{ChunkSize, cover_or_unmap, map_and_cover_at};
pub(super) use release::Outcome;

use super::grant::{Density, Grant, grain, node_block};
use super::headroom::Headroom;
use super::map;
use super::paging::{HUGE_PAGE, HugePages, Paging, SMALL_HEAP, Splitting};
use super::retention::Retention;
use crate::error::{Checked, Error, ensure};
use crate::land::{Cbs, Failover, Land};
use crate::os;
use crate::range::{Range, align_up};

/// A smaller request does not search for room across spare and clean memory, which takes long.
const MIN_SIZE_FOR_RUNS: usize = 1 << 20;
/// A range as large as the limit on address space, divided by this, may soon be too large to copy.
pub(super) const NEAR_LIMIT_DIVISOR: usize = 16;

/// Under a limit on memory or address space, one pool's free memory is at most that limit divided
/// by this.
const LEASES_PER_LIMIT: usize = 256;
/// The same for what a soft limit allows to be kept. That shrinks as the pools' holdings grow.
const LEASES_PER_ALLOWANCE: usize = 4;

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
    pub address_limit: Option<usize>,
    first_area: chunks::FirstArea,
    /// What counts as mapped while a thread is mapping, purging or unmapping it without the lock.
    in_transit: usize,
    /// The part of that which was spare, and so is still committed.
    spare_in_transit: usize,
    /// How many releases (purges or unmappings of one range) have ended. It wraps.
    pub ended_releases: u32,
    /// The spare memory that is due to be purged.
    to_purge: usize,
    /// The ranges that are mapped, whatever their state. It serves only to find their edges.
    pub mappings: Cbs,
    unmap_goal: Option<unmapping::UnmapGoal>,
    edges: unmapping::Edges,
    /// The free address space that the latest round of unmapping left, or the least since.
    free_after_unmapping: usize,
    /// Whether the holder of the lock must release memory once it has unlocked.
    pub wants_release: bool,
    pub paging: Paging,
    pub retention: Retention,
    pub headroom: Headroom,
}

/// What a request lacks before it can be served.
pub(super) enum Shortage {
    /// A clean range of this size, which must be mapped.
    Clean(usize),
    /// The process's count of page faults, which decides on huge pages.
    PageFaults,
    Refused(Error),
}

/// Takes an aligned piece from a land, low in the address space.
pub(crate) fn take_aligned(land: &mut Failover, size: usize, align: usize) -> Option<Range> {
    // Only a range with room for padding is sure to hold an aligned piece. But the first range of
    // `size` bytes is tried before that, since it may be an aligned piece that was freed.
    let first = land.find_first(size)?;
    let is_aligned = first.base & (align - 1) == 0;
    let found = if is_aligned { first } else { land.find_first(size + align - grain())? };
    Some(land.take(Range::at(align_up(found.base, align), size)))
}

/// Whether a huge page starts in a range. Only the first use of one can decide on its size, so other
/// requests need no count of page faults.
fn reaches_new_huge_page(range: Range) -> bool {
    align_up(range.base, HUGE_PAGE) < range.limit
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
            first_area: chunks::FirstArea::NotOpened,
            in_transit: 0,
            spare_in_transit: 0,
            ended_releases: 0,
            to_purge: 0,
            mappings: Cbs::new(),
            unmap_goal: None,
            edges: unmapping::Edges::NONE,
            free_after_unmapping: 0,
            wants_release: false,
            paging: Paging::new(),
            retention: Retention::new(),
            headroom: Headroom::new(),
        }
    }

    pub fn metadata(&self) -> usize {
        self.stores + map::cost(self.mapped)
    }

    pub fn committed(&self) -> usize {
        self.in_use + self.outside + self.backed_free() + self.metadata()
    }

    /// The free memory that the system still backs.
    pub fn backed_free(&self) -> usize {
        self.spare.size() + self.spare_in_transit
    }

    /// Whether memory is in transit, or some has gone back to the system since `ended_releases` was read.
    pub fn has_changed_since(&self, ended_releases: u32) -> bool {
        self.in_transit > 0 || self.ended_releases != ended_releases
    }

    /// The lower of the commit limit and the limit on address space.
    #[inline]
    pub fn lowest_limit(&self) -> usize {
        self.commit_limit.min(self.address_limit.unwrap_or(usize::MAX))
    }

    /// The most free memory that one pool may hold. The soft limit's part is a power of two, so that
    /// it seldom changes.
    #[inline]
    pub fn max_lease(&self) -> usize {
        let share = self.headroom.allowance(self.in_use) / LEASES_PER_ALLOWANCE;
        let rounded_share = share.checked_ilog2().map_or(0, |power| 1 << power);
        rounded_share.min(self.lowest_limit() / LEASES_PER_LIMIT)
    }

    /// The size of the largest spare range, or more.
    #[inline]
    pub fn largest_spare(&mut self) -> usize {
        // What has failed over to the freelist is not worth a search.
        let in_freelist = self.spare.size() - self.spare.primary().size();
        self.spare.primary().largest().max(in_freelist)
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

    /// Takes the start of the first spare range that has `least` bytes, and up to `most` of them.
    pub fn take_some_spare(&mut self, least: usize, most: usize) -> Option<Range> {
        let range = self.spare.find_first(least)?.head(most);
        self.spare.take(range);
        self.count_use(range.size());
        Some(range)
    }

    /// Takes spare memory if some fits, or else clean memory. The size and the alignment are whole
    /// grains. What needs a system call is left to the caller, who then tries again.
    pub fn try_take(
        &mut self,
        size: usize,
        align: usize,
        density: Density,
        page_faults: Option<usize>,
    ) -> Result<Grant, Shortage> {
        if let Some(grant) = self.take_spare(size, align) {
            return Ok(grant);
        }
        if size > self.room() {
            return Err(Shortage::Refused(Error::CommitLimit));
        }
        let padded_size = size + align - grain();
        let Some(clean) = self.clean.find_first(padded_size) else {
            let run = self.find_free_run(padded_size).ok_or(Shortage::Clean(padded_size))?;
            self.note_page_faults(page_faults)?;
            let range = Range::at(align_up(run.base, align), size);
            return self.take_range(range, density).map_err(Shortage::Refused);
        };
        if reaches_new_huge_page(Range::at(clean.base, padded_size)) {
            self.note_page_faults(page_faults)?;
        }
        // Starting in spare memory just below the clean saves as many page faults.
        let spare_below = self.spare.find_at(clean.base - 1);
        let base = match spare_below.filter(|spare| align == grain() && spare.size() < size) {
            Some(spare) => spare.base,
            None => align_up(clean.base, align),
        };
        self.take_range(Range::at(base, size), density).map_err(Shortage::Refused)
    }

    /// Finds `size` free bytes in a row that are partly spare and partly clean. The two lands do not
    /// coalesce with each other, and without this a heap could map more while it has room.
    fn find_free_run(&mut self, size: usize) -> Option<Range> {
        let Self { spare, clean, .. } = self;
        if size < MIN_SIZE_FOR_RUNS || spare.size() + clean.size() < size {
            return None;
        }
        let mut run = Range::EMPTY;
        spare.for_each(&mut |range| {
            if run.size() >= size {
                return;
            }
            if run.limit != range.base {
                run.base = clean.find_at(range.base - 1).map_or(range.base, |below| below.base);
            }
            run.limit = clean.find_at(range.limit).map_or(range.limit, |above| above.limit);
        });
        (run.size() >= size).then_some(run)
    }

    /// As [`try_take`](Self::try_take), but it makes the system calls itself, with the lock held.
    pub fn take_now(&mut self, size: usize, align: usize) -> Result<Grant, Error> {
        let mut page_faults = None;
        loop {
            match self.try_take(size, align, Density::Dense, page_faults) {
                Ok(grant) => return Ok(grant),
                Err(Shortage::Refused(error)) => return Err(error),
                Err(Shortage::PageFaults) => page_faults = Some(os::page_faults_of_process()),
                Err(Shortage::Clean(needed)) => {
                    if self.map_chunk_now(needed, ChunkSize::Ample).is_err() {
                        self.map_exact_chunk_now(needed)?;
                    }
                }
            }
        }
    }

    /// Takes exactly this range, if it is free. Otherwise as [`try_take`](Self::try_take).
    pub fn try_take_at(
        &mut self,
        range: Range,
        page_faults: Option<usize>,
    ) -> Result<Grant, Shortage> {
        if self.needs_next_step(range) {
            return Err(Shortage::Clean(grain()));
        }
        let mut rest = range;
        while !rest.is_empty() {
            let free = self.spare.find_at(rest.base).or_else(|| self.clean.find_at(rest.base));
            let free = free.ok_or(Shortage::Refused(Error::System))?;
            rest.base = free.limit.min(rest.limit);
        }
        let is_spare = self.spare.find_at(range.base).is_some_and(|spare| spare.contains(range));
        if !is_spare && reaches_new_huge_page(range) {
            self.note_page_faults(page_faults)?;
        }
        // It is for a block that grows, and such a block is being filled.
        self.take_range(range, Density::Dense).map_err(Shortage::Refused)
    }

    /// Passes the count of page faults on, if the choice of pages needs it now.
    fn note_page_faults(&mut self, page_faults: Option<usize>) -> Result<(), Shortage> {
        if self.chooses_pages() && self.paging.needs_page_faults() {
            self.paging.page_faults = page_faults.ok_or(Shortage::PageFaults)?;
        }
        Ok(())
    }

    /// Takes a range that is all free, piece by piece from the two lands.
    fn take_range(&mut self, range: Range, density: Density) -> Result<Grant, Error> {
        let mut dirty = 0;
        let mut rest = range;
        while !rest.is_empty() {
            if let Some(spare) = self.spare.find_at(rest.base) {
                let piece = self.spare.take(rest.head(spare.limit - rest.base));
                self.count_use(piece.size());
                dirty = piece.limit - range.base;
                rest.base = piece.limit;
                continue;
            }
            match self.take_clean_start(rest, density) {
                Ok(piece) => rest.base = piece.limit,
                Err(error) => {
                    // SAFETY: nobody has seen this part.
                    unsafe { self.give(Range::new(range.base, rest.base)) };
                    return Err(error);
                }
            }
        }
        Ok(Grant { range, dirty })
    }

    /// Takes as much of the start of `range` as is clean.
    fn take_clean_start(&mut self, range: Range, density: Density) -> Result<Range, Error> {
        let clean = self.clean.find_at(range.base).ok_or(Error::System)?;
        let piece = range.head(clean.limit - range.base);
        // This splits the range. With no node for that, a freelist would write into the clean memory.
        if piece.base != clean.base {
            self.replenish(|space| &mut space.clean);
        }
        self.make_room(piece.size())?;
        if self.chooses_pages() {
            let is_near_limit =
                self.address_limit.is_some_and(|limit| piece.size() >= limit / NEAR_LIMIT_DIVISOR);
            let splitting = if is_near_limit { Splitting::Forbidden } else { Splitting::Allowed };
            self.paging.before_use(piece, clean, density, splitting, self.in_use);
            self.paging.keep_to_limit(piece, clean, splitting, self.in_use + self.spare_to_keep());
        }
        self.clean.take(piece);
        self.count_use(piece.size());
        Ok(piece)
    }

    /// Whether huge pages are asked for by how memory is used. Under a commit limit they never are:
    /// one would be backed beyond what the limit counts.
    fn chooses_pages(&self) -> bool {
        self.paging.choice == HugePages::Auto
            && self.mapped > SMALL_HEAP
            && self.commit_limit == usize::MAX
    }

    /// Turns huge pages off for a range that is in use, unless the user has chosen the page size.
    pub fn prefer_small_pages(&mut self, range: Range) {
        if self.paging.choice == HugePages::Auto {
            let clean_after = self.clean.find_at(range.limit);
            let furthest = clean_after.map_or(range.limit, |clean| clean.limit);
            self.paging.prefer_small(range, furthest, self.in_use);
        }
    }

    /// Advises on a range that is about to grow, since the added part inherits its advice. The program
    /// is filling it, so it gets huge pages unless the grown heap is beyond their limit.
    pub fn advise_growing(&mut self, range: Range) {
        if !self.chooses_pages() {
            return;
        }
        if self.paging.is_beyond_limit(self.in_use + self.spare_to_keep()) {
            self.paging.prefer_small_exactly(range);
        } else {
            self.paging.prefer_huge_again(range);
        }
    }

    /// Counts `size` more bytes as mapped and in use, before the kernel is asked for them.
    pub fn count_growth(&mut self, size: usize) -> Result<(), Error> {
        self.make_room(size + map::cost(size))?;
        self.mapped += size;
        self.in_use += size;
        Ok(())
    }

    /// Stops counting `size` bytes that were in use, and are not this space's any more.
    pub fn forget(&mut self, size: usize) {
        self.mapped -= size;
        self.in_use -= size;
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
            self.headroom.note_fall(self.in_use);
        }
    }

    /// Takes a range back as clean memory.
    ///
    /// # Safety
    /// As for [`give`](Self::give); and the range is still zero and untouched.
    pub unsafe fn give_unused(&mut self, range: Range) {
        if !range.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.put_clean(range) };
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
        let accounted = self.in_use + self.spare.size() + self.clean.size() + self.in_transit;
        ensure(accounted == self.mapped, "mapped memory is unaccounted for")?;
        ensure(self.committed() - self.outside <= self.commit_limit, "the commit limit is passed")
    }
}
