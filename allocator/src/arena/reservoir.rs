//! The low-memory reservoir: committed memory that only a request with a permit may have.

use super::space::{Space, node_block, take_from};
use super::{Density, Grant, grain};
use crate::error::{Checked, Error, ensure};
use crate::land::{Failover, Land};
use crate::os;
use crate::range::{Range, align_up};

/// Its memory is in use as far as the space knows.
pub(super) struct Reservoir {
    pub land: Failover,
    /// What the client asked for, in whole grains.
    pub requested: usize,
    pub mutator_buffers: usize,
    pub withdrawals: u64,
    /// Whether there was a withdrawal since it was last full.
    pub is_depleted: bool,
}

impl Reservoir {
    pub const fn new() -> Self {
        Self {
            land: Failover::new(),
            requested: 0,
            mutator_buffers: 0,
            withdrawals: 0,
            is_depleted: false,
        }
    }

    /// Each buffer may waste the end of a grain. But who wants no reservoir wants no allowance.
    pub fn limit(&self) -> usize {
        if self.requested == 0 { 0 } else { self.requested + self.mutator_buffers * grain() }
    }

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
        self.is_depleted &= self.missing() > 0;
    }

    pub fn ensure_full(&mut self, space: &mut Space) -> Result<(), Error> {
        let mut piece = self.missing();
        while self.missing() > 0 {
            match space.take(piece.min(self.missing()), grain(), Density::Dense) {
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

    /// Gives back what it has beyond `size`, and spares its largest range if it can.
    pub fn shrink_to(&mut self, space: &mut Space, size: usize) {
        while let Some(excess @ 1..) = self.land.size().checked_sub(size) {
            let (first, last) = (self.land.find_first(0), self.land.find_last(0));
            let Some(victim) = (if first == self.land.find_largest() { last } else { first })
            else {
                break;
            };
            // SAFETY: the range came from this space, and nobody else has it.
            unsafe { space.give(self.land.take(victim.tail(excess))) };
        }
        self.is_depleted &= self.missing() > 0;
    }

    pub fn withdraw(&mut self, space: &mut Space, size: usize, align: usize) -> Option<Grant> {
        if size > self.land.size() {
            return None;
        }
        let grant =
            take_from(&mut self.land, size, align).map(|range| Grant { range, dirty: size });
        let grant = grant.or_else(|| self.trade(space, size, align))?;
        self.withdrawals += 1;
        self.is_depleted = self.missing() > 0;
        Some(grant)
    }

    /// Deposits come in scattered pieces. What is scarce is pages and not addresses, so giving the
    /// pieces back makes room for one range.
    fn trade(&mut self, space: &mut Space, size: usize, align: usize) -> Option<Grant> {
        self.shrink_to(space, 0);
        let grant = space.take(size, align, Density::Dense).ok();
        // Takes back all that is left.
        let _ = self.ensure_full(space);
        grant
    }

    pub fn check(&self) -> Checked {
        self.land.check()?;
        ensure(self.land.size().is_multiple_of(grain()), "the reservoir is not whole grains")?;
        ensure(self.land.size() <= self.limit(), "the reservoir is above its limit")
    }
}
