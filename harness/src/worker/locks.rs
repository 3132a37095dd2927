//! Adds up what an allocator's lock totals grow by during the timed work, and at no other time.

use crate::model::result::LockTotals;

/// Reads an allocator's totals so far.
pub(crate) type ReadLocks = fn() -> LockTotals;

pub(super) struct LockMeter {
    read: ReadLocks,
    /// The reading at the latest start.
    at_start: LockTotals,
    /// The growth between each start and its stop.
    pub timed: LockTotals,
}

impl LockMeter {
    pub fn new(read: ReadLocks) -> Self {
        Self { read, at_start: LockTotals::default(), timed: LockTotals::default() }
    }

    pub fn start(&mut self) {
        self.at_start = (self.read)();
    }

    pub fn stop(&mut self) {
        self.timed.add_growth(self.at_start, (self.read)());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use super::*;

    fn totals(holdings: u64) -> LockTotals {
        LockTotals {
            holdings,
            held_ns: 2 * holdings,
            waited_ns: 3 * holdings,
            shards_waited_ns: 4 * holdings,
        }
    }

    #[test]
    fn only_growth_between_a_start_and_a_stop_counts() {
        static HOLDINGS: AtomicU64 = AtomicU64::new(1000);
        let mut meter = LockMeter::new(|| totals(HOLDINGS.load(Relaxed)));
        for timed in [5, 6] {
            meter.start();
            HOLDINGS.fetch_add(timed, Relaxed);
            meter.stop();
            HOLDINGS.fetch_add(100, Relaxed);
        }
        assert_eq!(meter.timed, totals(11));
    }
}
