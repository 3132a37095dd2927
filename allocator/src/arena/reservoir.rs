//! The low-memory reservoir: committed memory that only a request with a permit may have.
//!
//! It lets a program that has run out of memory still report that, or save its work. Its pages are
//! really backed, so a withdrawal cannot fail in the kernel.

use super::grant::{Grant, grain, node_block};
use super::space::{Space, take_aligned};
use crate::error::{Checked, Error, ensure};
use crate::land::{Failover, Land};
use crate::os;
use crate::range::{Range, align_up};

/// An arena's reservoir. The arena's [`Space`] counts its memory as in use.
pub(super) struct Reservoir {
    pub land: Failover,
    /// The size that the program asked for, in whole grains.
    pub requested: usize,
    /// How many thread caches and mutator allocation points the arena has.
    pub mutator_buffers: usize,
    pub withdrawals: u64,
    /// Whether there was a withdrawal since it was last full.
    pub is_depleted: bool,
    /// All the bytes that were withdrawn for descriptors, and so have become metadata.
    pub descriptor_bytes: usize,
    /// Whether some of those were withdrawn since it was last full. If so, even a descriptor that
    /// needs no new memory is given only with a permit, or after the reservoir is filled.
    pub has_lent_descriptors: bool,
}

impl Reservoir {
    pub const fn new() -> Self {
        Self {
            land: Failover::new(),
            requested: 0,
            mutator_buffers: 0,
            withdrawals: 0,
            is_depleted: false,
            descriptor_bytes: 0,
            has_lent_descriptors: false,
        }
    }

    /// What it holds when it is full: the requested size, and a grain for each buffer, since each
    /// may waste the end of one. A request of 0 turns the reservoir off, including those grains.
    pub fn limit(&self) -> usize {
        if self.requested == 0 { 0 } else { self.requested + self.mutator_buffers * grain() }
    }

    /// The bytes that it lacks.
    pub fn missing(&self) -> usize {
        self.limit().saturating_sub(self.land.size())
    }

    /// # Safety
    /// The range is in use in `space`, and its user gives it up.
    unsafe fn add(&mut self, space: &mut Space, range: Range) {
        let tree = self.land.primary();
        // SAFETY: the caller's promise; and the block is unmapped only when the land is cleared.
        unsafe {
            if tree.is_low_on_nodes()
                && let Ok(block) = space.map_store(node_block(tree.node_bytes()))
            {
                tree.replenish(block);
            }
            // Even memory that was handed out may never have been touched.
            os::populate(range);
            self.land.put(range);
        }
        self.clear_depletion_if_full();
    }

    fn clear_depletion_if_full(&mut self) {
        if self.missing() == 0 {
            self.is_depleted = false;
            self.has_lent_descriptors = false;
        }
    }

    /// Takes what it lacks from `space`: in one piece if it can, and else in ever smaller ones.
    pub fn ensure_full(&mut self, space: &mut Space) -> Result<(), Error> {
        let mut piece = self.missing();
        while self.missing() > 0 {
            match space.take_now(piece.min(self.missing()), grain()) {
                // SAFETY: the range was just taken.
                Ok(grant) => unsafe { self.add(space, grant.range) },
                Err(error) if piece == grain() => return Err(error),
                Err(_) => piece = align_up(piece / 2, grain()),
            }
        }
        Ok(())
    }

    /// Keeps what it lacks of a range that is being freed, and returns the rest.
    ///
    /// # Safety
    /// The range is in use in `space`, and its user gives it up.
    pub unsafe fn deposit(&mut self, space: &mut Space, range: Range) -> Range {
        let kept = range.head(self.missing());
        if !kept.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.add(space, kept) };
        }
        Range::new(kept.limit, range.limit)
    }

    /// Gives `space` what it holds beyond `size`. Its largest range goes last, since that can serve
    /// the most requests.
    pub fn shrink_to(&mut self, space: &mut Space, size: usize) {
        while self.land.size() > size {
            let first = self.land.find_first(0);
            let is_largest = first == self.land.find_largest();
            let chosen = if is_largest { self.land.find_last(0) } else { first };
            let Some(chosen) = chosen else { break };
            let excess = self.land.take(chosen.tail(self.land.size() - size));
            // SAFETY: the range came from this space, and nobody else has it.
            unsafe { space.give(excess) };
        }
        self.clear_depletion_if_full();
    }

    /// Serves a request, if it holds enough in all.
    pub fn withdraw(&mut self, space: &mut Space, size: usize, align: usize) -> Option<Grant> {
        if size > self.land.size() {
            return None;
        }
        let grant = match take_aligned(&mut self.land, size, align) {
            Some(range) => Grant::all_dirty(range),
            None => self.exchange_for_one_range(space, size, align)?,
        };
        self.withdrawals += 1;
        self.is_depleted = self.missing() > 0;
        Some(grant)
    }

    /// Gives a grain for the descriptors of buffers and roots. It does not come back.
    pub fn withdraw_for_descriptors(&mut self, space: &mut Space) -> Option<Range> {
        let block = self.withdraw(space, grain(), grain())?.range;
        self.descriptor_bytes += block.size();
        self.has_lent_descriptors = self.is_depleted;
        Some(block)
    }

    /// Serves a request that none of its ranges can, since deposits come in scattered pieces. What is
    /// scarce is pages and not addresses, so giving the pieces back makes room for one range.
    fn exchange_for_one_range(
        &mut self,
        space: &mut Space,
        size: usize,
        align: usize,
    ) -> Option<Grant> {
        self.shrink_to(space, 0);
        let grant = space.take_now(size, align).ok();
        // Take back what the request has left. An error only means that the reservoir is not full.
        let _ = self.ensure_full(space);
        grant
    }

    pub fn check(&self) -> Checked {
        self.land.check()?;
        ensure(self.land.size().is_multiple_of(grain()), "the reservoir is not whole grains")?;
        ensure(self.land.size() <= self.limit(), "the reservoir is above its limit")
    }
}
