//! What an arena's lock guards, and the rules that tie its space to its reservoir.

use super::grant::node_block;
use super::reservoir::Reservoir;
use super::space::Space;
use super::stats::{ArenaStats, Counts};
use crate::arch::CacheLine;
use crate::error::Error;
use crate::land::{Land, Store};
use crate::os;
use crate::range::Range;
use crate::thread::Flag;

/// The bytes for the descriptor of a buffer or a root. They leave room to give a buffer's
/// descriptor a cache line of its own.
pub(crate) const CONTROL_SLOT: usize = 2 * align_of::<CacheLine>();

pub(super) struct State {
    /// Keeps these fields, which are written often, apart from the arena's that are only read.
    _line: CacheLine,
    pub space: Space,
    pub reservoir: Reservoir,
    /// Slots for the descriptors of buffers and roots.
    pub control: Store<CONTROL_SLOT>,
    pub counts: Counts,
}

impl State {
    pub const fn new() -> Self {
        Self {
            _line: CacheLine,
            space: Space::new(),
            reservoir: Reservoir::new(),
            control: Store::new(),
            counts: Counts::ZERO,
        }
    }

    /// Decides whether a request may go ahead. One without a permit must first fill the reservoir.
    pub fn admit(&mut self) -> Result<(), Error> {
        if self.reservoir.missing() == 0 || Flag::PERMIT.is_set() {
            return Ok(());
        }
        self.reservoir.ensure_full(&mut self.space)
    }

    /// Takes a range back. The reservoir gets what it lacks, and the rest becomes spare.
    ///
    /// # Safety
    /// The range is whole grains that are in use, and is not used again.
    pub unsafe fn give(&mut self, range: Range) {
        // SAFETY: the caller's promise.
        unsafe {
            let rest = self.reservoir.deposit(&mut self.space, range);
            self.space.give(rest);
        }
    }

    /// Gives the system what the retention policy does not keep, after memory was freed.
    pub fn release_excess(&mut self, now: u64) {
        let space = &mut self.space;
        let excess = space.retention.after_free(space.in_use, space.spare_to_keep(), now);
        space.request_purge(excess);
        space.keep_to_soft_limit(0);
        space.request_unmap_if_limited();
    }

    /// Brings the reservoir to its limit, after its size or the number of buffers has changed.
    pub fn resize_reservoir(&mut self, mutator_buffers: isize) -> Result<(), Error> {
        self.reservoir.mutator_buffers = mutator_buffers.max(0) as usize;
        self.reservoir.shrink_to(&mut self.space, self.reservoir.limit());
        self.reservoir.ensure_full(&mut self.space)
    }

    /// Gives [`CONTROL_SLOT`] bytes for a descriptor. The reservoir's rules hold for these too.
    pub fn take_control(&mut self) -> Result<usize, Error> {
        let needs_memory = self.control.available() == 0;
        // A slot that is at hand may have come from the reservoir, and must then be admitted too.
        if needs_memory || self.reservoir.has_lent_descriptors {
            self.admit()?;
        }
        if needs_memory {
            let block = match self.map_control_block() {
                Err(error) if Flag::PERMIT.is_set() => {
                    self.reservoir.withdraw_for_descriptors(&mut self.space).ok_or(error)?
                }
                result => result?,
            };
            // SAFETY: the block has no other use, and is unmapped only when the store is drained.
            unsafe { self.control.replenish(block) };
        }
        self.control.take().ok_or(Error::System)
    }

    fn map_control_block(&mut self) -> Result<Range, Error> {
        let size = node_block(self.control.block_bytes());
        self.space.make_room(size)?;
        self.space.map_store(size)
    }

    pub fn stats(&self) -> ArenaStats {
        let Self { space, reservoir, counts, .. } = self;
        let lands = [&space.spare, &space.clean, &reservoir.land];
        ArenaStats {
            mapped: space.mapped + space.outside,
            committed: space.committed(),
            in_use: space.in_use + space.outside
                - reservoir.land.size()
                - reservoir.descriptor_bytes,
            spare: space.backed_free(),
            lazily_freed: space.retention.lazily_freed(),
            metadata: space.metadata() + reservoir.descriptor_bytes,
            reservoir_size: reservoir.land.size(),
            reservoir_limit: reservoir.limit(),
            reservoir_withdrawals: reservoir.withdrawals,
            failed_over: lands.iter().map(|land| land.failed_over()).sum(),
            counts: *counts,
        }
    }

    /// Unmaps all but the grains that were never freed.
    ///
    /// # Safety
    /// The arena is not used again, and nor is any descriptor from `take_control`.
    pub unsafe fn unmap_all(&mut self) {
        let Self { space, reservoir, control, .. } = self;
        reservoir.shrink_to(space, 0);
        space.unmap_all_free();
        let unmap_store_block = |block| {
            // SAFETY: the block is whole pages that only its store had, and that is gone.
            unsafe { os::unmap(block) };
        };
        for land in [&mut space.spare, &mut space.clean, &mut reservoir.land] {
            land.primary().clear(unmap_store_block);
        }
        space.mappings.clear(unmap_store_block);
        control.drain(unmap_store_block);
    }
}
