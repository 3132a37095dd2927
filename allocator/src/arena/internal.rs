//! What this crate's pools and the process's heap ask of an arena, beyond its public interface.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::Arena;
use super::grant::{Grant, grain};
use super::retention::NEVER;
use super::state::State;
use super::stats::Counts;
use crate::error::Error;
use crate::os;
use crate::range::Range;

impl Arena {
    /// Whether some thread holds the arena's lock at this moment.
    #[inline]
    pub(crate) fn is_locked(&self) -> bool {
        self.state.is_held()
    }

    /// Whether spare memory could serve `size` bytes. It takes no lock, so the answer may be stale.
    #[inline]
    pub(crate) fn may_have_spare(&self, size: usize) -> bool {
        self.published.largest_spare.size.load(Relaxed) >= size
    }

    /// Gives whole grains only if that commits no more memory.
    pub(crate) fn grant_spare(&self, size: usize, align: usize) -> Option<Grant> {
        if !self.may_have_spare(size) {
            return None;
        }
        self.with_state(|state| {
            state.admit().ok()?;
            state.space.take_spare(size, align.max(grain()))
        })
    }

    /// Gives from `least` to `most` bytes in one range, only if that commits no more memory.
    pub(crate) fn grant_some_spare(&self, least: usize, most: usize) -> Option<Range> {
        if !self.may_have_spare(least) {
            return None;
        }
        self.with_state(|state| {
            state.admit().ok()?;
            state.space.take_some_spare(least, most)
        })
    }

    /// Maps whole pages apart from the grains, for a pool's tree nodes or the like.
    pub(crate) fn map_metadata(&self, size: usize) -> Option<Range> {
        let _pass = self.pass_gate();
        if !self.try_count_metadata(size) {
            return None;
        }
        let block = os::map(size, 1);
        if block.is_none() {
            self.uncount_metadata(size);
        }
        block
    }

    /// Counts memory apart from the grains toward the commit limit, if that leaves room for it.
    pub(crate) fn try_count_metadata(&self, size: usize) -> bool {
        self.with_state(|State { space, .. }| {
            let has_room = space.make_room(size).is_ok();
            if has_room {
                space.stores += size;
            }
            has_room
        })
    }

    pub(crate) fn uncount_metadata(&self, size: usize) {
        self.with_state(|state| state.space.stores -= size);
    }

    /// # Safety
    /// The block came from [`map_metadata`](Self::map_metadata), and is not used again.
    pub(crate) unsafe fn unmap_metadata(&self, block: Range) {
        // SAFETY: the caller's promise.
        unsafe { os::unmap(block) };
        self.uncount_metadata(block.size());
    }

    /// Takes back grains that were zero when it gave them, and have not been touched.
    ///
    /// # Safety
    /// As for [`free`](Self::free).
    pub(crate) unsafe fn free_unused(&self, range: Range) {
        // SAFETY: the caller's promise.
        self.with_state(|state| unsafe {
            let rest = state.reservoir.deposit(&mut state.space, range);
            state.space.give_unused(rest);
        });
    }

    /// Takes back ranges that have lain unused for the purge delay already, and purges as many
    /// bytes of spare memory, though not necessarily these.
    ///
    /// # Safety
    /// As for [`free_all`](Self::free_all).
    pub(crate) unsafe fn free_stale(&self, ranges: impl IntoIterator<Item = Range>) {
        self.with_state(|state| {
            for range in ranges {
                // SAFETY: the caller's promise.
                unsafe { state.give(range) };
                if !state.space.retention.keeps_everything {
                    state.space.request_purge(range.size());
                }
            }
        });
    }

    /// Whether some spare memory may have waited for the purge delay.
    #[inline]
    pub(crate) fn is_decay_due(&self) -> bool {
        let deadline = self.published.deadline.load(Relaxed);
        deadline != NEVER && os::now() >= deadline
    }

    /// Ends the period of decay if that is due, and purges the spare memory that has waited throughout.
    #[cold]
    pub(crate) fn decay(&self) {
        let now = os::now();
        self.with_state(|State { space, .. }| {
            if now >= space.retention.deadline {
                space.retention.note_quiet(space.spare_to_keep(), now);
                let stale = space.retention.decay(space.spare_to_keep(), now);
                space.request_purge(stale);
            }
        });
    }

    /// A count that changes whenever a period of decay ends. A free can end one too.
    #[inline]
    pub(crate) fn ended_periods(&self) -> u32 {
        self.published.ended_periods.load(Relaxed)
    }

    /// Makes sure that a period of decay is under way, for the sake of memory that a pool holds.
    #[inline]
    pub(crate) fn request_decay(&self) {
        if self.published.deadline.load(Relaxed) == NEVER {
            let now = os::now();
            self.with_state(|State { space, .. }| {
                space.retention.begin_period(space.spare_to_keep(), now);
            });
        }
    }

    /// The most free memory that one pool may hold, for the sake of the limits on memory.
    #[inline]
    pub(crate) fn max_lease(&self) -> usize {
        self.published.max_lease.load(Relaxed)
    }

    /// How long its lock has been held and waited for.
    #[cfg(feature = "lock-stats")]
    pub(crate) fn lock_times(&self) -> crate::sync::LockTimes {
        self.state.times.read()
    }

    /// A count that changes whenever so much is freed that some is purged before the delay.
    #[inline]
    pub(crate) fn early_purges(&self) -> u32 {
        self.published.early_purges.load(Relaxed)
    }

    /// Sets whether free memory stays until [`trim`](Self::trim) or the commit limit needs it.
    pub(crate) fn set_keeps_everything(&self, keeps_everything: bool) {
        self.with_state(|state| state.space.retention.keeps_everything = keeps_everything);
    }

    /// Sets the function that [`reclaim`](Self::reclaim) calls.
    pub(crate) fn set_reclaim_hook(&self, hook: fn()) {
        if self.reclaim_hook.load(Relaxed).is_null() {
            self.reclaim_hook.store(hook as *mut (), Release);
        }
    }

    /// Takes back what its pools can spare, and what the thread caches hold if it has any. No lock
    /// may be held.
    pub(crate) fn reclaim(&self) {
        self.trim_pools();
        let hook = self.reclaim_hook.load(Acquire);
        if !hook.is_null() {
            // SAFETY: `set_reclaim_hook` stored a function of this type.
            let hook = unsafe { core::mem::transmute::<*mut (), fn()>(hook) };
            hook();
        }
    }

    /// Whether memory that was withdrawn is still owed to the reservoir.
    #[inline]
    pub(crate) fn is_reservoir_depleted(&self) -> bool {
        self.published.is_reservoir_depleted.load(Relaxed)
    }

    /// Decides whether a request may go ahead. Pools ask before they hand out memory that they hold
    /// already, since it may have been withdrawn under a permit.
    #[inline]
    pub(crate) fn admit(&self) -> Result<(), Error> {
        if self.is_reservoir_depleted() { self.with_state(State::admit) } else { Ok(()) }
    }

    /// Changes the number of mutator buffers, for each of which the reservoir keeps a grain.
    pub(crate) fn count_mutator_buffer(&self, change: isize) {
        // Either this sees a new reservoir, or the thread that sets it up sees the new count.
        self.buffers.count.fetch_add(change, SeqCst);
        if self.buffers.affects_reservoir.load(SeqCst) {
            // What is missing now is made up by the next request or free.
            let _ =
                self.with_state(|state| state.resize_reservoir(self.buffers.count.load(SeqCst)));
        }
    }

    /// The bytes that can be committed with no purge. It first purges to make that `wanted`, if it can.
    pub(crate) fn room_without_purge(&self, wanted: usize) -> usize {
        self.with_state(|State { space, reservoir, .. }| {
            if space.commit_limit != usize::MAX {
                let _ = space.make_room(wanted.min(space.room()));
            }
            space.commit_limit.saturating_sub(space.committed() + reservoir.missing())
        })
    }

    /// The most bytes that were ever in use.
    pub(crate) fn peak_use(&self) -> usize {
        self.with_state(|state| state.space.retention.peak_use)
    }

    /// Sets how many bytes that were mapped apart from the arena count toward its commit limit.
    /// `size` is called under the lock, so that a slow thread cannot store an outdated figure.
    pub(crate) fn count_outside(&self, size: impl FnOnce() -> usize) {
        self.with_state(|State { space, .. }| {
            space.outside = size();
            // This purges spare memory, if the total is now above the limit.
            let _ = space.make_room(0);
        });
    }

    /// Gives [`CONTROL_SLOT`](super::CONTROL_SLOT) bytes for a descriptor.
    pub(crate) fn take_control(&self) -> Result<usize, Error> {
        self.with_state(State::take_control)
    }

    /// # Safety
    /// The slot came from `take_control`, and is not used again.
    pub(crate) unsafe fn give_control(&self, slot: usize) {
        // SAFETY: the caller's promise.
        self.with_state(|state| unsafe { state.control.give(slot) });
    }

    /// Adds what a pool's counts have grown by since it last reported them.
    pub(crate) fn add_counts(&self, old: &Counts, new: &Counts) {
        self.with_state(|state| state.counts.add_change(old, new));
    }
}
