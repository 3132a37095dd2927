//! The feature `lock-stats`: how long a lock has been held and waited for.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// The totals of one lock, over all threads. Each holding includes one reading of the clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct LockTimes {
    /// How often it was held.
    pub holdings: u64,
    /// For how many nanoseconds it was held.
    pub held_ns: u64,
    /// For how many nanoseconds threads waited for it.
    pub waited_ns: u64,
}

/// The running totals of one lock.
pub(crate) struct Counters {
    holdings: AtomicU64,
    held_ns: AtomicU64,
    waited_ns: AtomicU64,
}

/// Adds the time until it is dropped to a total.
pub(crate) struct Timer<'a> {
    start: Instant,
    total_ns: &'a AtomicU64,
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.total_ns.fetch_add(self.start.elapsed().as_nanos() as u64, Relaxed);
    }
}

impl Counters {
    pub const fn new() -> Self {
        Self {
            holdings: AtomicU64::new(0),
            held_ns: AtomicU64::new(0),
            waited_ns: AtomicU64::new(0),
        }
    }

    pub fn time_holding(&self) -> Timer<'_> {
        self.holdings.fetch_add(1, Relaxed);
        Timer { start: Instant::now(), total_ns: &self.held_ns }
    }

    pub fn time_waiting(&self) -> Timer<'_> {
        Timer { start: Instant::now(), total_ns: &self.waited_ns }
    }

    pub fn read(&self) -> LockTimes {
        LockTimes {
            holdings: self.holdings.load(Relaxed),
            held_ns: self.held_ns.load(Relaxed),
            waited_ns: self.waited_ns.load(Relaxed),
        }
    }
}
