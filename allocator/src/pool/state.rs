//! What a pool's lock guards, and the statistics that are read from it.

use super::PoolClass;
use crate::buffer::{Buffer, BufferList};
use crate::{Arena, Counts};

/// A busy pool reports its counts each time its buffers have been filled with this many bytes. A
/// report takes the arena's lock, which all pools share, so reports must be rare.
const BYTES_BETWEEN_REPORTS: u64 = 16 << 20;

/// A pool at one moment. Sizes are in bytes. See [`Pool`](super::Pool) for an example.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolStats {
    /// What it has from the arena.
    pub total_size: usize,
    /// The part of that which is in no block and no buffer.
    pub free_size: usize,
    /// Free ranges that went to a freelist, for lack of a tree node.
    pub failed_over: u64,
    /// The traffic through its buffers.
    pub counts: Counts,
}

/// The part of a pool that is under its lock.
pub(crate) struct PoolState<C> {
    pub class: C,
    pub buffers: BufferList,
    /// The traffic through its buffers so far.
    pub counts: Counts,
    /// `counts` at the time of the last report to the arena.
    reported: Counts,
}

impl<C: PoolClass> PoolState<C> {
    /// Writes a new state field by field, so that the class is not copied on the way.
    ///
    /// # Safety
    /// The place is writable, and has a state's layout.
    #[inline(always)]
    pub(super) unsafe fn create_in(place: *mut Self, class: C) {
        // SAFETY: the caller's promise.
        unsafe {
            (&raw mut (*place).class).write(class);
            (&raw mut (*place).buffers).write(BufferList::new());
            (&raw mut (*place).counts).write(Counts::ZERO);
            (&raw mut (*place).reported).write(Counts::ZERO);
        }
    }

    pub(super) fn stats(&self) -> PoolStats {
        PoolStats {
            total_size: self.class.total_size(),
            free_size: self.class.free_size(),
            failed_over: self.class.failed_over(),
            counts: self.counts,
        }
    }

    /// Traps every buffer if the reservoir is depleted. It is called before a block leaves the pool.
    /// That block may be the reservoir's memory, and may be freed into any buffer, which must then
    /// not give it to a request that has no permit.
    #[inline]
    pub(super) fn trap_buffers_if_depleted(&self, arena: &Arena) {
        // A collected pool's buffers get no freed blocks.
        if C::COLLECTOR.is_none() && arena.is_reservoir_depleted() {
            core::hint::cold_path();
            self.buffers.iter().for_each(Buffer::trap);
        }
    }

    /// Adds the traffic since the last report to the arena's sums over all its pools.
    pub fn report(&mut self, arena: &Arena) {
        if self.counts != self.reported {
            arena.add_counts(&self.reported, &self.counts);
            self.reported = self.counts;
        }
    }

    /// Reports if there has been much traffic since the last report.
    #[inline]
    pub fn report_if_due(&mut self, arena: &Arena) {
        let filled = |counts: &Counts| counts.fill_mutator + counts.fill_internal;
        if filled(&self.counts) - filled(&self.reported) >= BYTES_BETWEEN_REPORTS {
            self.report(arena);
        }
    }
}
