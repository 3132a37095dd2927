//! How long a thread waits at the closed fork gate before it gives up, and is served without the heap.
//!
//! It must give up if the `fork` is waiting for it. The sign of that is a forking thread that uses no
//! processor time. But one that is waiting for a core looks the same, and calls that are served
//! without the heap are slow and wasteful. So a stall lets only a few calls give up, and each further
//! stall of the same `fork` lets more. A thread that holds what the `fork` needs gets through any
//! number of calls soon, and a false alarm costs little.

use core::ops::ControlFlow;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI32, AtomicU32, AtomicUsize};
use core::time::Duration;

use super::protocol::gate::CLOSED;
use crate::os;

/// A `fork` has stalled when its thread has not run for this long. So a `fork` that really waits
/// for another thread is delayed by this much.
const PERIOD: Duration = Duration::from_millis(4);
/// This many periods count as a stall anyway, since a fork handler may be spinning on a lock.
const MAX_PERIODS: usize = 12;
/// How many calls the first stall of a `fork` lets give up, and by what factor that grows.
const FIRST_ALLOWANCE: usize = 16;
const ALLOWANCE_FACTOR: usize = 4;

/// What waiting threads know of the `fork` that has closed the gate.
struct Watch {
    /// The clock of the forking thread's processor time, or [`NOT_WATCHING`].
    clock: AtomicI32,
    /// Counts the forks that have ended.
    ended_forks: AtomicU32,
    /// How many calls the latest stall has let give up, or 0 before the first.
    allowance: AtomicUsize,
    /// How many of those are left.
    calls_left: AtomicUsize,
}

/// No thread's clock has this id, since theirs are negative.
const NOT_WATCHING: i32 = 0;

static WATCH: Watch = Watch {
    clock: AtomicI32::new(NOT_WATCHING),
    ended_forks: AtomicU32::new(0),
    allowance: AtomicUsize::new(0),
    calls_left: AtomicUsize::new(0),
};

/// The forking thread calls this once nobody is inside the gate. Before that, its sleeping is no
/// stall, since it waits only for threads that are sure to leave.
pub(super) fn begin_watching() {
    WATCH.allowance.store(0, Relaxed);
    WATCH.calls_left.store(0, Relaxed);
    WATCH.clock.store(os::processor_clock(), Relaxed);
}

/// The forking thread calls this before it opens the gate.
pub(super) fn end_watching() {
    WATCH.clock.store(NOT_WATCHING, Relaxed);
    WATCH.calls_left.store(0, Relaxed);
    WATCH.ended_forks.fetch_add(1, Relaxed);
}

/// Waits until the `fork` is over, or breaks if this call is to give up. `state` is the gate's.
#[cold]
pub(super) fn wait_or_give_up(state: &AtomicU32) -> ControlFlow<()> {
    let ended_forks = WATCH.ended_forks.load(Relaxed);
    let is_same_fork =
        || state.load(Relaxed) == CLOSED && WATCH.ended_forks.load(Relaxed) == ended_forks;
    let mut periods = 0;
    while is_same_fork() {
        if WATCH.calls_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return ControlFlow::Break(());
        }
        let clock = WATCH.clock.load(Relaxed);
        let allowance = WATCH.allowance.load(Relaxed);
        let time_before = os::processor_time(clock);
        os::wait_at_most(state, CLOSED, PERIOD);
        if clock == NOT_WATCHING || !is_same_fork() {
            continue;
        }
        periods += 1;
        if periods >= MAX_PERIODS || os::processor_time(clock) == time_before {
            raise_allowance(allowance);
        }
    }
    ControlFlow::Continue(())
}

/// Lets more calls give up. If several threads have seen the same stall, only the first raises the
/// allowance.
fn raise_allowance(old: usize) {
    let new = old.saturating_mul(ALLOWANCE_FACTOR).max(FIRST_ALLOWANCE);
    if WATCH.allowance.compare_exchange(old, new, Relaxed, Relaxed).is_ok() {
        WATCH.calls_left.store(new, Relaxed);
    }
}
