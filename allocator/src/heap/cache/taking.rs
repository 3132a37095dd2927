//! Taking the blocks out of other threads' caches, with no help from those threads.
//!
//! A claim keeps a cache's owner out of its slow paths, and closing the bins keeps it out of the fast
//! ones. `sync::protocol::claim` and `bins` say why each is safe. Both need a barrier on every
//! thread, which is costly, so many caches share each barrier.

use core::sync::atomic::Ordering::Relaxed;

use super::{Cache, blocks_in};
use crate::bins::SLOT;
use crate::heap::shards::{self, Origin};
use crate::os;

/// Caches that the calling thread has claimed, linked through their `next_claimed`.
#[derive(Default)]
pub(in crate::heap) struct ClaimedCaches {
    first: Option<&'static Cache>,
}

impl ClaimedCaches {
    /// Claims another thread's cache, unless that is claimed already. The caller holds the lock of
    /// the cache's list. From then on the claim keeps the cache from being destroyed.
    pub fn try_add(&mut self, cache: &'static Cache) {
        if cache.claim.try_claim() {
            self.push(cache);
        }
    }

    fn push(&mut self, cache: &'static Cache) {
        cache.next_claimed.set(self.first);
        self.first = Some(cache);
    }

    /// The claim on the cache that was just yielded may be ended.
    fn iter(&self) -> impl Iterator<Item = &'static Cache> + use<> {
        core::iter::successors(self.first, |cache| cache.next_claimed.get())
    }

    /// Gives the caches' blocks to their shards, and ends the claims. It leaves a cache whose owner
    /// is in a slow path. If the kernel refuses a barrier, it takes no blocks. It returns false if
    /// that was the first barrier, which shows the claims to the owners.
    pub fn empty_all(self) -> bool {
        let are_claims_seen = self.barrier();
        let mut closed = Self::default();
        for cache in self.iter() {
            if are_claims_seen && !cache.claim.is_in_use() && cache.has_open_bins() {
                cache.close_bins();
                closed.push(cache);
            } else {
                cache.claim.end_claim();
            }
        }

        // After this barrier no new pop or push succeeds, so the tops can be read. After the next,
        // the slot of a push that was under way can be read too.
        let are_closings_seen = closed.barrier();
        closed.iter().for_each(Cache::count_blocks_to_take);
        let are_slots_seen = are_closings_seen && closed.barrier();
        for cache in closed.iter() {
            if are_slots_seen {
                cache.take_counted_blocks();
            } else {
                cache.taken.iter().for_each(|count| count.set(0));
            }
            cache.claim.end_claim();
        }
        are_claims_seen
    }

    /// Runs a barrier on every thread, if there is a cache. False if the kernel refuses.
    fn barrier(&self) -> bool {
        self.first.is_none() || os::barrier_on_all_threads()
    }
}

impl Cache {
    /// The owner will find `was_closed`, and deal with the blocks that were not taken.
    fn close_bins(&self) {
        for class in self.classes_with_slots() {
            self.bins.get(class).close();
        }
        self.was_closed.set(true);
        self.has_open_bins.store(false, Relaxed);
        self.allowance.give_up();
    }

    fn count_blocks_to_take(&self) {
        for class in self.classes_with_slots() {
            // The top is beyond the end while the owner is inside a pop from an empty bin.
            let size = self.slots(class).limit.saturating_sub(self.bins.get(class).top());
            self.taken[class].set((size / SLOT) as u32);
        }
    }

    fn take_counted_blocks(&self) {
        for class in self.classes_with_slots() {
            let slots = self.slots(class).tail(self.taken[class].get() as usize * SLOT);
            // SAFETY: these slots hold free blocks of the class, which the owner cannot reach.
            unsafe { shards::give_blocks(class, blocks_in(slots), Origin::Cache) };
        }
    }
}
