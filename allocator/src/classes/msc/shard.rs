//! What the process's heap needs of an `msc` pool beyond the traits: a lease, moving free memory
//! between pools, and memory for the thread caches themselves.

use super::Msc;
use super::class_use::ClassUse;
use super::lease::LeaseTerms;
use crate::arena::{Density, grain};
use crate::params::Config;
use crate::pool::PoolClass;
use crate::range::align_up;
use crate::size_class::block_size;
use crate::{Arena, Error, Range};

impl Msc {
    /// One of several pools whose blocks mix in the thread caches. The owner number marks its
    /// spans, so that each block finds its way back.
    #[inline(always)]
    pub(crate) fn with_lease(config: &Config, terms: LeaseTerms) -> Self {
        Self::create(config, Some(terms))
    }

    /// A number that changes whenever the pool takes or gives back a span.
    #[inline]
    pub(crate) fn activity(&self) -> usize {
        self.spans.activity
    }

    /// The free bytes that [`lend`](Self::lend) draws on.
    #[inline]
    pub(crate) fn lendable_size(&self) -> usize {
        self.spans.lease.lendable_size()
    }

    /// Its empty spans, and the free memory in its lease.
    pub(crate) fn spare_size(&self) -> usize {
        self.spans.empty_size + self.spans.lease.size()
    }

    /// The bytes in its slabs that have been purged.
    pub(crate) fn purged_size(&self) -> usize {
        self.purged
    }

    pub(crate) fn use_of(&self, class: usize) -> ClassUse {
        self.class_uses[class]
    }

    /// The bytes in the slabs of a class.
    pub(crate) fn slab_size_of(&self, class: usize) -> usize {
        self.class_uses[class].slabs as usize * self.layouts[class].span_size as usize
    }

    /// Records the size of a request that a class serves.
    #[inline]
    pub(crate) fn note_request(&mut self, class: usize, size: usize) {
        self.class_uses[class].note_rounding(block_size(class) - size);
    }

    /// Gives up a free range of `least` to `most` bytes for another pool of the same arena.
    pub(crate) fn lend(&mut self, arena: &Arena, least: usize, most: usize) -> Option<Range> {
        self.spans.trim_overflow(arena);
        self.spans.lease.lend(least, most)
    }

    /// Gives the arena the free memory in the lease.
    pub(crate) fn return_lease(&mut self, arena: &Arena) {
        self.spans.lease.return_all(arena);
    }

    /// Passes the empty spans on to the lease, from which other pools can borrow them.
    pub(crate) fn release_empty_spans(&mut self, arena: &Arena) {
        self.spans.trim(arena, 0);
    }

    /// Notes whether the pool was used during the period of decay that is ending.
    pub(crate) fn prepare_decay(&mut self) {
        self.size_if_unused = (!self.was_used).then(|| self.total_size());
    }

    /// Ends a period of decay. What has lain unused in the lease throughout it is purged. The empty
    /// spans then move to the lease, to be purged after the next period. If the pool was not used
    /// at all, they are purged at once.
    pub(crate) fn decay(&mut self, arena: &Arena) {
        if let Some(size_before) = self.size_if_unused {
            self.spans.trim(arena, 0);
            self.spans.lease.return_all(arena);
            self.spans.lease.decay(arena);
            let returned = size_before.saturating_sub(self.total_size());
            if returned > 0 {
                arena.purge_stale(returned);
            }
        } else {
            self.spans.trim_overflow(arena);
            self.spans.lease.decay(arena);
            self.spans.trim(arena, 0);
        }
        self.period = self.period.wrapping_add(1);
        self.was_used = false;
    }

    /// Gives whole grains that are no block, and do not count toward the pool's sizes.
    pub(crate) fn take_grains(&mut self, arena: &Arena, size: usize) -> Result<Range, Error> {
        let grant = self.spans.lease.grant(arena, align_up(size, grain()), 1, Density::Dense)?;
        Ok(grant.range)
    }

    /// # Safety
    /// The range came from [`take_grains`](Self::take_grains), and is not used again.
    pub(crate) unsafe fn give_grains(&mut self, arena: &Arena, range: Range) {
        // SAFETY: the caller's promise.
        unsafe { self.spans.lease.free(arena, range) }
    }
}
