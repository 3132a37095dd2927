//! What the process's heap asks of its arena in order to give memory back: waking the purge thread,
//! doing without one, keeping to a soft limit, and purging holes in spans.

use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use super::Arena;
use super::retention::{NEVER, Purger};
use super::state::State;
use crate::os::{self, MemoryLimit};
use crate::range::Range;
use crate::sync::protocol::wake_ups;

impl Arena {
    /// Who purges while the program makes no call.
    #[inline]
    pub(crate) fn purger(&self) -> Purger {
        Purger::ALL[usize::from(self.published.purger.load(Relaxed))]
    }

    pub(crate) fn set_purger(&self, purger: Purger) {
        if self.purger() != purger {
            self.with_state(|state| state.space.retention.purger = purger);
            self.request_visit();
        }
    }

    /// Whether the heap has ever been large enough to be worth a purge thread.
    #[inline]
    pub(crate) fn has_been_large(&self) -> bool {
        self.published.has_been_large.load(Relaxed)
    }

    /// Makes sure that the purge thread, if there is one, will look at the heap again.
    pub(crate) fn request_visit(&self) {
        if self.purger() == Purger::PurgeThread {
            self.request_decay();
        }
    }

    /// How long the current period of decay has yet to last, if one is under way.
    pub(crate) fn time_until_decay(&self) -> Option<Duration> {
        let deadline = self.published.deadline.load(Relaxed);
        (deadline != NEVER).then(|| Duration::from_millis(deadline.saturating_sub(os::now())))
    }

    /// Whether the current period of decay should have ended `grace` milliseconds ago.
    pub(crate) fn is_decay_overdue(&self, grace: u64) -> bool {
        os::now() >= self.published.deadline.load(Relaxed).saturating_add(grace)
    }

    /// A count that changes when a period of decay begins. Read it before looking for work.
    pub(crate) fn wake_ups(&self) -> u32 {
        wake_ups::read(&self.published.wake_ups)
    }

    /// Sleeps if [`wake_ups`](Self::wake_ups) is still `seen`. It may wake for no reason.
    pub(crate) fn sleep_until_woken(&self, seen: u32, timeout: Option<Duration>) {
        match timeout {
            Some(timeout) => os::wait_at_most(&self.published.wake_ups, seen, timeout),
            None => os::wait(&self.published.wake_ups, seen),
        }
    }

    pub(crate) fn wake_purger(&self) {
        wake_ups::add(&self.published.wake_ups);
        os::wake_one(&self.published.wake_ups);
    }

    /// Whether the arena wants a [lazy free](Self::free_spare_lazily) or a reading of the soft limit.
    #[inline]
    pub(crate) fn has_requests(&self) -> bool {
        self.is_lazy_free_due() || self.is_limit_reading_due()
    }

    #[inline]
    pub(crate) fn is_lazy_free_due(&self) -> bool {
        self.published.is_lazy_free_due.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_limit_reading_due(&self) -> bool {
        self.published.is_limit_reading_due.load(Relaxed)
    }

    /// Lets the system take the spare memory when it runs short. The system calls are made under the
    /// lock, since only a process with one thread needs them.
    pub(crate) fn free_spare_lazily(&self) {
        self.with_state(|state| state.space.free_lazily());
    }

    pub(crate) fn has_soft_limit(&self) -> bool {
        self.with_state(|state| state.space.headroom.has_limit())
    }

    /// Takes a reading of the soft limit, and purges what it may then not keep. Says whether the
    /// process is near the limit.
    pub(crate) fn set_soft_limit(&self, reading: Option<MemoryLimit>) -> bool {
        self.with_state(|State { space, .. }| {
            let is_near = space.headroom.update(reading, space.in_use, space.spare_to_keep());
            space.keep_to_soft_limit(0);
            is_near && !space.retention.keeps_everything
        })
    }

    /// Whether the program has asked that nothing is purged unless it says so.
    pub(crate) fn keeps_everything(&self) -> bool {
        self.with_state(|state| state.space.retention.keeps_everything)
    }

    /// Purges `size` bytes of spare memory, which a pool has just given back after it lay unused.
    pub(crate) fn purge_stale(&self, size: usize) {
        self.with_state(|State { space, .. }| {
            if !space.retention.keeps_everything {
                space.request_purge(size);
            }
        });
    }

    /// Takes back a very large block, and at once purges as many bytes of spare memory.
    ///
    /// # Safety
    /// As for [`free`](Self::free).
    pub(crate) unsafe fn free_and_purge(&self, range: Range) {
        let now = os::now();
        self.with_state(|state| {
            // SAFETY: the caller's promise.
            unsafe { state.give(range) };
            if !state.space.retention.keeps_everything {
                state.space.request_purge(range.size());
                state.space.retention.note_early_purge(range.size(), now);
            }
            state.release_excess(now);
        });
    }

    /// Turns huge pages off around a range that is in use, and is about to get holes. Otherwise the
    /// kernel would make huge pages there, and so back the holes again.
    pub(crate) fn keep_holes_in(&self, range: Range) {
        self.with_state(|state| state.space.prefer_small_pages_around(range));
    }
}
