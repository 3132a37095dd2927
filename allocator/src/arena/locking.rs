//! How an arena's lock is taken, and how system calls are kept outside it.
//!
//! All threads share the lock, so the time for which it is held bounds how well a program scales.
//! Code under the lock therefore only decides on system calls. They are made here, after the
//! unlocking and before the call that caused them returns.
//!
//! Three rare kinds are made under the lock all the same, since a guarantee depends on them: those
//! that fill the reservoir, those that keep the commit limit, and those that map tree nodes.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use core::time::Duration;

use super::Arena;
use super::advice::AdviceQueue;
use super::grant::{Density, Grant};
use super::retention::{NEVER, Purger};
use super::space::{ChunkSize, Outcome, Shortage};
use super::state::State;
use crate::arch::CacheLine;
use crate::error::Error;
use crate::os;
use crate::range::Range;
use crate::sync::gate::{self, Pass};

/// The pause between two looks at whether other threads' system calls have returned.
const POLL_INTERVAL: Duration = Duration::from_micros(50);
/// How many such looks a request takes before it is refused. That is time enough to purge a
/// gigabyte.
const MAX_POLLS: usize = 2000;

/// A heap that has never had this much in use has too little to give back to be worth a thread.
const LARGE_HEAP: usize = 4 << 20;

/// Copies of some fields of the locked state, which can be read without the lock. Slow paths read
/// them all the time, and they seldom change.
pub(super) struct Published {
    pub is_reservoir_depleted: AtomicBool,
    /// When the current period of decay ends, or `NEVER`.
    pub deadline: AtomicU64,
    pub early_purges: AtomicU32,
    pub ended_periods: AtomicU32,
    /// A [`Purger`], as a number.
    pub purger: AtomicU8,
    /// The word that the purge thread sleeps on.
    pub wake_ups: AtomicU32,
    pub has_been_large: AtomicBool,
    /// Whether zeroing has read pages that were probably not backed. It is set without the lock.
    pub has_read_unbacked: AtomicBool,
    pub is_lazy_free_due: AtomicBool,
    pub is_limit_reading_due: AtomicBool,
    /// The most free memory that one pool may hold, for the sake of the limits.
    pub max_lease: AtomicUsize,
    /// The limit on address space, or `usize::MAX`.
    pub address_limit: AtomicUsize,
    pub largest_spare: LargestSpare,
}

/// The size of the largest spare range. It changes often, and so has a line of its own.
pub(super) struct LargestSpare {
    pub size: AtomicUsize,
    _line: CacheLine,
}

/// Stores a value only if it differs, since a store takes the line from every reader.
macro_rules! store_if_changed {
    ($word:expr, $value:expr) => {
        let value = $value;
        if $word.load(Relaxed) != value {
            $word.store(value, Relaxed);
        }
    };
}

impl Published {
    pub const fn new() -> Self {
        Self {
            is_reservoir_depleted: AtomicBool::new(false),
            deadline: AtomicU64::new(NEVER),
            early_purges: AtomicU32::new(0),
            ended_periods: AtomicU32::new(0),
            purger: AtomicU8::new(Purger::OtherThreads as u8),
            wake_ups: AtomicU32::new(0),
            has_been_large: AtomicBool::new(false),
            has_read_unbacked: AtomicBool::new(false),
            is_lazy_free_due: AtomicBool::new(false),
            is_limit_reading_due: AtomicBool::new(false),
            max_lease: AtomicUsize::new(usize::MAX),
            address_limit: AtomicUsize::new(usize::MAX),
            largest_spare: LargestSpare { size: AtomicUsize::new(0), _line: CacheLine },
        }
    }

    #[inline]
    fn update(&self, State { space, reservoir, .. }: &mut State) {
        store_if_changed!(self.is_reservoir_depleted, reservoir.is_depleted);
        store_if_changed!(self.deadline, space.retention.deadline);
        store_if_changed!(self.early_purges, space.retention.early_purges);
        store_if_changed!(self.ended_periods, space.retention.ended_periods);
        store_if_changed!(self.purger, space.retention.purger as u8);
        store_if_changed!(self.has_been_large, space.retention.peak_use > LARGE_HEAP);
        let is_lazy_free_due =
            space.retention.is_lazy_free_due(space.in_use, space.spare_to_keep());
        store_if_changed!(self.is_lazy_free_due, is_lazy_free_due);
        store_if_changed!(self.is_limit_reading_due, space.headroom.is_reading_due(space.in_use));
        store_if_changed!(self.max_lease, space.max_lease());
        store_if_changed!(self.address_limit, space.address_limit.unwrap_or(usize::MAX));
        store_if_changed!(self.largest_spare.size, space.largest_spare());
    }
}

/// The system calls that one holding of the lock has decided on.
struct DeferredCalls {
    advice: AdviceQueue,
    wants_release: bool,
    wakes_purger: bool,
}

impl Arena {
    /// For the process's arena: enters the fork gate, so that no child finds work half done.
    #[inline]
    pub(super) fn pass_gate(&self) -> Option<Pass> {
        self.is_behind_gate.then(gate::enter)
    }

    /// Runs `work` under the lock, and then makes the system calls that it has decided on.
    #[inline]
    pub(super) fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let _pass = self.pass_gate();
        let mut deferred = None;
        let result = self.locked(|state| {
            let had_deadline = state.space.retention.deadline != NEVER;
            let result = work(state);
            let space = &mut state.space;
            let has_begun_period = !had_deadline && space.retention.deadline != NEVER;
            let wakes_purger = has_begun_period && space.retention.purger == Purger::PurgeThread;
            if space.wants_release || !space.paging.advice.is_empty() || wakes_purger {
                deferred = Some(DeferredCalls {
                    advice: core::mem::replace(&mut space.paging.advice, AdviceQueue::EMPTY),
                    wants_release: core::mem::take(&mut space.wants_release),
                    wakes_purger,
                });
            }
            result
        });
        if let Some(calls) = &mut deferred {
            self.make_calls(calls);
        }
        result
    }

    #[inline]
    fn locked<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        #[cfg(feature = "lock-stats")]
        let _timer = self.state.times.time_holding();
        let result = work(&mut state);
        self.published.update(&mut state);
        result
    }

    #[inline(never)]
    fn make_calls(&self, calls: &mut DeferredCalls) {
        calls.advice.give_all();
        if calls.wakes_purger {
            self.wake_purger();
        }
        if !calls.wants_release {
            return;
        }
        let address_limit = os::address_space_limit();
        let mut next = self.locked(|State { space, .. }| {
            space.address_limit = address_limit;
            space.begin_release()
        });
        while let Some(release) = next {
            let outcome = release.run();
            next = self.locked(|State { space, .. }| {
                space.end_release(release, outcome);
                core::mem::swap(&mut calls.advice, &mut space.paging.advice);
                if matches!(outcome, Outcome::Unchanged) { None } else { space.begin_release() }
            });
            calls.advice.give_all();
        }
    }

    /// Serves a request without the reservoir. Each try under the lock may name something that it
    /// lacks, which is then fetched without the lock. If no ample chunk can be mapped, it tries one
    /// of the exact size, and then again after unmapping free memory. The size and the alignment
    /// are whole grains.
    pub(super) fn grant_from_space(
        &self,
        size: usize,
        align: usize,
        density: Density,
    ) -> Result<Grant, Error> {
        let _pass = self.pass_gate();
        let mut page_faults = None;
        let mut chunk_size = ChunkSize::Ample;
        let mut has_unmapped = false;
        let mut polls = 0;
        loop {
            let mut ended_releases = 0;
            let taken = self.with_state(|state| {
                ended_releases = state.space.ended_releases;
                state.admit().map_err(Shortage::Refused)?;
                if page_faults.is_some() && self.published.has_read_unbacked.swap(false, Relaxed) {
                    state.space.paging.discard_probe();
                }
                state.space.try_take(size, align, density, page_faults)
            });
            let refusal = match taken {
                Ok(grant) => return Ok(grant),
                Err(Shortage::Refused(error)) => error,
                Err(Shortage::PageFaults) => {
                    page_faults = Some(os::page_faults_of_process());
                    continue;
                }
                Err(Shortage::Clean(needed)) => match self.map_chunk(needed, chunk_size) {
                    Ok(()) => continue,
                    Err(_) if chunk_size == ChunkSize::Ample => {
                        chunk_size = ChunkSize::Exact;
                        continue;
                    }
                    Err(_) if !has_unmapped => {
                        self.with_state(|state| state.space.request_unmap_for(needed));
                        has_unmapped = true;
                        continue;
                    }
                    Err(error) => error,
                },
            };
            // Memory that another thread is purging or unmapping may be just what is lacking.
            let is_worth_a_retry = self.with_state(|State { space, .. }| {
                size <= space.lowest_limit() && space.has_changed_since(ended_releases)
            });
            if polls == MAX_POLLS || !is_worth_a_retry {
                return Err(refusal);
            }
            polls += 1;
            os::sleep(POLL_INTERVAL);
            has_unmapped = false;
        }
    }

    /// Maps a chunk that helps to serve `size` bytes.
    fn map_chunk(&self, size: usize, kind: ChunkSize) -> Result<(), Error> {
        let address_limit = os::address_space_limit();
        let order = self.with_state(|State { space, .. }| {
            space.address_limit = address_limit;
            space.begin_chunk(size, kind)
        })?;
        let chunk = order.run();
        self.with_state(|state| state.space.end_chunk(order, chunk));
        // A step is one of the small mappings that a heap starts with. If one fails, the next try
        // maps elsewhere, so that is no error.
        if chunk.is_some() || order.is_step() { Ok(()) } else { Err(Error::System) }
    }

    /// Gives exactly these grains, if they are free.
    pub(crate) fn grant_at(&self, range: Range) -> Option<Grant> {
        let _pass = self.pass_gate();
        let mut page_faults = None;
        loop {
            let taken = self.with_state(|state| {
                state.admit().map_err(Shortage::Refused)?;
                state.space.try_take_at(range, page_faults)
            });
            match taken {
                Ok(grant) => return Some(grant),
                Err(Shortage::Refused(_)) => return None,
                Err(Shortage::PageFaults) => page_faults = Some(os::page_faults_of_process()),
                Err(Shortage::Clean(needed)) => self.map_chunk(needed, ChunkSize::Ample).ok()?,
            }
        }
    }
}
