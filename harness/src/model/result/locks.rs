//! What a build with the feature `lock-stats` records of weir's locks, and what follows from that.

use super::{Case, Trial};
use crate::stats;

/// What is appended to weir's version string in a build that times its locks.
pub(crate) const LOCK_STATS_MARK: &str = " lock-stats";

const HOLDINGS: &str = "arena_lock_holdings";
const HELD_NS: &str = "arena_lock_held_ns";
const WAITED_NS: &str = "arena_lock_waited_ns";
const SHARDS_WAITED_NS: &str = "shard_locks_waited_ns";

/// Totals over all threads. All but the last are of the arena's lock, which all threads share.
/// A *holding* is one taking of the lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LockTotals {
    pub holdings: u64,
    pub held_ns: u64,
    pub waited_ns: u64,
    pub shards_waited_ns: u64,
}

impl LockTotals {
    /// Adds what the totals grew by between two readings.
    pub fn add_growth(&mut self, before: Self, after: Self) {
        self.holdings += after.holdings - before.holdings;
        self.held_ns += after.held_ns - before.held_ns;
        self.waited_ns += after.waited_ns - before.waited_ns;
        self.shards_waited_ns += after.shards_waited_ns - before.shards_waited_ns;
    }

    /// Records them as metrics of the trial.
    pub fn note_in(self, trial: &mut Trial) {
        trial.note(HOLDINGS, self.holdings as f64);
        trial.note(HELD_NS, self.held_ns as f64);
        trial.note(WAITED_NS, self.waited_ns as f64);
        trial.note(SHARDS_WAITED_NS, self.shards_waited_ns as f64);
    }
}

/// A case's use of locks, as medians over its trials. A share is of one thread's time, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LockUse {
    pub holdings: f64,
    pub held_share: f64,
    pub waited_share: f64,
    pub shards_waited_share: f64,
}

impl Case {
    /// Whether its allocator was slowed by timing its locks. That is so even where the case has no
    /// figures on them, as for another pool class.
    pub fn has_timed_locks(&self) -> bool {
        self.version.as_ref().is_some_and(|version| version.ends_with(LOCK_STATS_MARK))
    }

    /// `None` unless its locks were timed.
    pub fn lock_use(&self) -> Option<LockUse> {
        let threads = self.threads? as f64;
        let share = |name| {
            let of_trial =
                |trial: &Trial| Some(trial.metric(name)? / (threads * trial.wall_ns as f64));
            stats::median(self.trials.iter().filter_map(of_trial))
        };
        Some(LockUse {
            holdings: self.metric(HOLDINGS)?,
            held_share: share(HELD_NS)?,
            waited_share: share(WAITED_NS)?,
            shards_waited_share: share(SHARDS_WAITED_NS)?,
        })
    }

    /// The most that any number of threads could speed this work up, since only one at a time can
    /// hold the lock. It is infinite if the lock was never held.
    ///
    /// Only a case of one thread has it. With more, waiting makes the share that is held look small.
    pub fn speed_up_bound(&self) -> Option<f64> {
        if self.threads != Some(1) {
            return None;
        }
        Some(1.0 / self.lock_use()?.held_share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn case(threads: usize) -> Case {
        let mut trial = Trial { wall_ns: 1000, ..Trial::default() };
        LockTotals { holdings: 7, held_ns: 125, waited_ns: 250, shards_waited_ns: 500 }
            .note_in(&mut trial);
        Case { threads: Some(threads), trials: vec![trial], ..Case::default() }
    }

    #[test]
    fn a_lock_that_is_held_for_an_eighth_bounds_the_speed_up_at_eight() {
        assert_eq!(case(1).speed_up_bound(), Some(8.0));
        assert_eq!(case(2).speed_up_bound(), None);
    }

    #[test]
    fn shares_are_of_one_threads_time() {
        let expected = LockUse {
            holdings: 7.0,
            held_share: 0.0625,
            waited_share: 0.125,
            shards_waited_share: 0.25,
        };
        assert_eq!(case(2).lock_use(), Some(expected));
    }
}
