//! Address space: mapping it, handing it out under the commit limit, and purging it.

use super::map::{self, BYTES_PER_GRANULE, GRANULE};
use super::paging::{Density, HUGE_PAGE, HugePages, Paging, SMALL_HEAP};
use super::retention::Retention;
use super::{Grant, grain};
use crate::error::{Checked, Error, ensure};
use crate::land::{Failover, Land};
use crate::os;
use crate::range::{Range, align_up};

/// Later chunks are a quarter of what is mapped, within these bounds.
const CHUNK: (usize, usize) = (32 << 20, 1 << 30);

/// Every mapped grain is in use, spare or clean.
pub(super) struct Space {
    /// Free, and still backed by the system.
    pub spare: Failover,
    /// Free, zero, and not backed.
    pub clean: Failover,
    pub in_use: usize,
    pub mapped: usize,
    /// Tree nodes and buffer descriptors, which have mappings of their own.
    pub stores: usize,
    pub limit: usize,
    pub paging: Paging,
    pub retention: Retention,
}

/// Takes an aligned piece of the first range that is sure to have one.
pub(super) fn take_from(land: &mut Failover, size: usize, align: usize) -> Option<Range> {
    // Where one such piece was freed there is no room to spare for aligning another.
    let exact = land.find_first(size)?;
    let found = if exact.base & (align - 1) == 0 {
        exact
    } else {
        land.find_first(size + align - grain())?
    };
    Some(land.take(Range::at(align_up(found.base, align), size)))
}

fn map_cost(mapped: usize) -> usize {
    mapped / GRANULE * BYTES_PER_GRANULE
}

impl Space {
    pub const fn new() -> Self {
        Self {
            spare: Failover::new(),
            clean: Failover::new(),
            in_use: 0,
            mapped: 0,
            stores: 0,
            limit: usize::MAX,
            paging: Paging::new(),
            retention: Retention::new(),
        }
    }

    pub fn metadata(&self) -> usize {
        self.stores + map_cost(self.mapped)
    }

    pub fn committed(&self) -> usize {
        self.in_use + self.spare.size() + self.metadata()
    }

    /// What could be committed if all spare memory were purged.
    fn room(&self) -> usize {
        self.limit.saturating_sub(self.in_use + self.metadata())
    }

    /// Maps a block for a store, with no use of any land.
    pub fn map_store(&mut self, size: usize) -> Result<Range, Error> {
        if self.committed() + size > self.limit {
            return Err(Error::CommitLimit);
        }
        let block = os::map(size, 1).ok_or(Error::System)?;
        self.stores += size;
        Ok(block)
    }

    /// Feeds a land's tree if it is hungry. If that fails, the land fails over.
    pub fn replenish(&mut self, land: impl Fn(&mut Self) -> &mut Failover) {
        let tree = land(self).primary();
        if tree.is_low_on_nodes() {
            let size = node_block(tree.node_bytes());
            if let Ok(block) = self.map_store(size) {
                // SAFETY: the block is new, and is unmapped only when the land is cleared.
                unsafe { land(self).primary().replenish(block) };
            }
        }
    }

    /// Takes memory that is backed already.
    pub fn take_spare(&mut self, size: usize, align: usize) -> Option<Grant> {
        let range = take_from(&mut self.spare, size, align)?;
        self.count_use(size);
        Some(Grant { range, dirty: size })
    }

    pub fn take(&mut self, size: usize, align: usize, fill: Density) -> Result<Grant, Error> {
        if let Some(grant) = self.take_spare(size, align) {
            return Ok(grant);
        }
        if size > self.room() {
            return Err(Error::CommitLimit);
        }
        let padded = size + align - grain();
        let found = match self.clean.find_first(padded) {
            Some(found) => found,
            None => self.map_chunk(padded)?,
        };
        // Spare memory just below saves as many page faults.
        let below =
            self.spare.find_at(found.base - 1).filter(|it| align == grain() && it.size() < size);
        let range = Range::at(below.map_or(align_up(found.base, align), |below| below.base), size);
        self.take_across(range, below.map_or(0, Range::size), fill)
    }

    /// Takes exactly this range, if it is free.
    pub fn take_at(&mut self, range: Range) -> Option<Grant> {
        let dirty =
            self.spare.find_at(range.base).map_or(0, |it| it.limit.min(range.limit) - range.base);
        let rest = range.tail(range.size() - dirty);
        let is_free =
            rest.is_empty() || self.clean.find_at(rest.base).is_some_and(|it| it.contains(rest));
        // A block that grows is being filled.
        is_free.then(|| self.take_across(range, dirty, Density::Dense).ok())?
    }

    /// Takes a range whose first `dirty` bytes are spare, and whose others are clean.
    fn take_across(&mut self, range: Range, dirty: usize, fill: Density) -> Result<Grant, Error> {
        let (old, fresh) = (range.head(dirty), range.tail(range.size() - dirty));
        if !old.is_empty() {
            self.spare.take(old);
            self.count_use(dirty);
        }
        if !fresh.is_empty() {
            if let Err(error) = self.make_room(fresh.size()) {
                // SAFETY: nobody has seen the range.
                unsafe { self.give(old) };
                return Err(error);
            }
            if self.chooses_pages()
                && let Some(clean) = self.clean.find_at(fresh.base)
            {
                self.paging.before_use(fresh, clean, fill, self.in_use);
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
            && self.limit == usize::MAX
    }

    fn count_use(&mut self, size: usize) {
        self.in_use += size;
        self.retention.note_use(self.in_use, self.spare.size());
    }

    /// Purges what it must before `size` more bytes are committed.
    pub fn make_room(&mut self, size: usize) -> Result<(), Error> {
        if size > self.room() {
            return Err(Error::CommitLimit);
        }
        let tolerated = self.retention.before_growth(self.in_use, size);
        self.purge(self.spare.size().saturating_sub(tolerated));
        // A purge may itself commit memory for nodes.
        while let Some(excess @ 1..) = (self.committed() + size).checked_sub(self.limit) {
            let spare = self.spare.size();
            self.purge(excess);
            if self.spare.size() == spare {
                return Err(Error::CommitLimit);
            }
        }
        Ok(())
    }

    /// Maps a chunk, and returns a clean range of at least `size` bytes.
    fn map_chunk(&mut self, size: usize) -> Result<Range, Error> {
        let usual =
            if self.mapped == 0 { SMALL_HEAP } else { (self.mapped / 4).clamp(CHUNK.0, CHUNK.1) };
        // Its part of the map counts toward the limit, whether the chunk is used or not.
        let ample = align_up(size.max(usual.min(self.room() / 2)), HUGE_PAGE);
        let chunk = self
            .map(ample, size, HUGE_PAGE)
            .or_else(|_| self.map(size, size, grain()))
            .or_else(|_| {
                // Free addresses are of no use in pieces, and they count toward resource limits.
                self.unmap_free();
                self.map(size, size, grain())
            })?;
        match self.paging.choice {
            HugePages::Auto if self.mapped <= SMALL_HEAP => {}
            HugePages::Auto => os::prefer_huge_pages(chunk, self.chooses_pages()),
            choice => os::prefer_huge_pages(chunk, choice == HugePages::Always),
        }
        self.replenish(|space| &mut space.clean);
        // SAFETY: the chunk is new.
        Ok(unsafe { self.clean.put(chunk) })
    }

    /// Maps `size` bytes, if that leaves room to commit `needed` of them.
    fn map(&mut self, size: usize, needed: usize, align: usize) -> Result<Range, Error> {
        if needed + map_cost(size) > self.room() {
            return Err(Error::CommitLimit);
        }
        self.make_room(map_cost(size))?;
        let chunk = os::map(size, align).ok_or(Error::System)?;
        if !map::cover(chunk) {
            // SAFETY: nobody has seen the chunk.
            unsafe { os::unmap(chunk) };
            return Err(Error::System);
        }
        self.mapped += size;
        Ok(chunk)
    }

    /// Grows a range that is in use by moving its pages.
    ///
    /// # Safety
    /// The caller owns the range, and uses the result in its place.
    pub unsafe fn remap(&mut self, old: Range, size: usize) -> Option<Range> {
        let added = size - old.size();
        self.make_room(added + map_cost(added)).ok()?;
        if self.chooses_pages() {
            // It is being filled, and what it grows by takes on its advice.
            self.paging.restore(old);
        }
        // SAFETY: the caller's promise.
        let new = unsafe { os::remap(old, size, HUGE_PAGE, map::cover) }?;
        self.mapped += added;
        self.count_use(added);
        Some(new)
    }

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

    /// Gives up to `size` bytes of spare memory back to the system, in as few calls as it can.
    pub fn purge(&mut self, size: usize) {
        let mut left = align_up(size.min(self.spare.size()), grain());
        while left > 0
            && let Some(found) = self.spare.find_largest()
        {
            // First fit prefers the low end.
            let range = self.spare.take(found.tail(left));
            // SAFETY: the range was free, and is in no land for now.
            unsafe {
                if !os::purge(range) {
                    self.spare.put(range);
                    return;
                }
                self.replenish(|space| &mut space.clean);
                self.clean.put(range);
            }
            left -= range.size();
        }
    }

    pub fn unmap_free(&mut self) {
        for land in [&mut self.spare, &mut self.clean] {
            while let Some(range) = land.find_first(0) {
                // SAFETY: the range is free.
                unsafe {
                    if !os::unmap(land.take(range)) {
                        land.put(range);
                        break;
                    }
                }
                self.mapped -= range.size();
            }
        }
    }

    pub fn check(&self) -> Checked {
        let mut in_grains = true;
        for land in [&self.spare, &self.clean] {
            land.check()?;
            land.for_each(&mut |range| in_grains &= range.aligned_part(grain()) == range);
        }
        ensure(in_grains, "a free range is not whole grains")?;
        let accounted = self.in_use + self.spare.size() + self.clean.size();
        ensure(accounted == self.mapped, "mapped memory is unaccounted for")?;
        ensure(self.committed() <= self.limit, "the commit limit is passed")
    }
}

/// How much to feed a tree that has had `fed` bytes, so that feeding is rare.
pub(crate) fn node_block(fed: usize) -> usize {
    align_up((fed / 4).max(1), grain())
}
