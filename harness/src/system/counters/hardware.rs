//! Counts one hardware event with `perf_event_open`, over all threads and all kinds of core.
//!
//! The counters are in the processor's performance monitoring unit, *unit* for short. A hybrid
//! processor has one unit for each kind of core. When there are more events than counters, the
//! kernel *multiplexes* them: they take turns, and each count must be scaled up.
//!
//! Events are opened singly, not as a group: a group that new threads inherit cannot be read, and a
//! group that is too large for the unit never runs.

use std::io;
use std::os::fd::AsRawFd;

use perf_event::{Builder, CountAndTime, Counter};

use super::event::Event;
use super::known_work;
use super::units::{Selector, Unit};
use crate::system::sysfs::real_root;

/// A count that covers less of the time than this is marked as multiplexed. It is not 1 because
/// the units of a hybrid processor are switched on one after the other.
const FULL_COVERAGE: f64 = 0.99;

/// Whose work is counted. Threads and processes that it starts later are included.
#[derive(Clone, Copy)]
pub(super) enum Target {
    /// A thread, while the counter is enabled.
    Thread(libc::pid_t),
    /// The calling thread's children, each from its `exec`.
    Children,
}

impl Target {
    pub const CALLING_THREAD: Self = Self::Thread(0);
}

/// The kernel's counters for one event.
pub(super) struct EventCounter {
    /// For each target, one counter on each unit.
    targets: Vec<Vec<Counter>>,
    /// Set once enabling or disabling has failed, after which the count covers the wrong work.
    is_invalid: bool,
}

/// A count, and whether it had to be scaled up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Estimate {
    pub count: u64,
    pub multiplexed: bool,
}

impl EventCounter {
    /// Opens the counters, disabled. `includes_kernel` adds the kernel's work for the targets.
    ///
    /// Fails unless every unit has the event: a count from some cores only would be too low.
    pub fn open(event: Event, targets: &[Target], includes_kernel: bool) -> io::Result<Self> {
        let units = Unit::all(real_root());
        let selectors: Option<Vec<_>> = units.iter().map(|unit| unit.selector(event)).collect();
        // This is the kernel's own error for an event that a unit lacks.
        let selectors = selectors.ok_or(io::Error::from_raw_os_error(libc::ENOENT))?;
        let mut opened = Vec::new();
        for &target in targets {
            match selectors.iter().map(|&it| open_one(it, target, includes_kernel)).collect() {
                Ok(counters) => opened.push(counters),
                // The thread has exited since it was listed.
                Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self { targets: opened, is_invalid: false })
    }

    pub fn enable(&mut self) {
        self.apply_to_all(Counter::enable);
    }

    pub fn disable(&mut self) {
        self.apply_to_all(Counter::disable);
    }

    fn apply_to_all(&mut self, action: impl Fn(&mut Counter) -> io::Result<()>) {
        for counter in self.targets.iter_mut().flatten() {
            if action(counter).is_err() {
                self.is_invalid = true;
            }
        }
    }

    /// The count over all targets, or `None` if any part of it cannot be trusted.
    pub fn read(&mut self) -> Option<Estimate> {
        if self.is_invalid {
            return None;
        }
        let mut readings = Vec::new();
        for counters in &mut self.targets {
            let by_unit: io::Result<Vec<_>> =
                counters.iter_mut().map(Counter::read_count_and_time).collect();
            readings.push(by_unit.ok()?);
        }
        estimate(&readings)
    }
}

/// Opens `event`, and gives what it counts during work that is known to cause it.
pub(super) fn probe(event: Event, includes_kernel: bool) -> io::Result<u64> {
    let mut counter = EventCounter::open(event, &[Target::CALLING_THREAD], includes_kernel)?;
    if !known_work::SUPPORTED {
        // With no work to try it on, a counter that opens is trusted.
        return Ok(known_work::least_count(event));
    }
    counter.enable();
    known_work::cause(event);
    counter.disable();
    Ok(counter.read().map_or(0, |estimate| estimate.count))
}

/// Adds up the readings of each target on each unit, and scales the sum by time enabled over time
/// running. `None` if the event never had a counter.
///
/// Each unit of a hybrid processor is enabled all the time but runs only while the thread is on its
/// kind of core. So the units' running times are added before scaling: to scale each by itself
/// would count the same work once for each kind of core.
pub(super) fn estimate(targets: &[Vec<CountAndTime>]) -> Option<Estimate> {
    let mut count = 0u128;
    let mut enabled = 0u128;
    let mut running = 0u128;
    for units in targets {
        enabled += u128::from(units.iter().map(|unit| unit.time_enabled).max()?);
        running += units.iter().map(|unit| u128::from(unit.time_running)).sum::<u128>();
        count += units.iter().map(|unit| u128::from(unit.count)).sum::<u128>();
    }
    // The units are read one after another, so `running` can exceed `enabled`. That is no reason to
    // scale down.
    let full_time = enabled.max(running);
    // An event that never ran has no estimate.
    let scaled = (count * full_time).checked_div(running)?;
    Some(Estimate {
        count: scaled.try_into().ok()?,
        multiplexed: (running as f64) < enabled as f64 * FULL_COVERAGE,
    })
}

fn open_one(selector: Selector, target: Target, includes_kernel: bool) -> io::Result<Counter> {
    let mut builder = Builder::new();
    builder.attrs_mut().type_ = selector.type_number;
    builder.attrs_mut().config = selector.config;
    builder.inherit(true).exclude_kernel(!includes_kernel);
    match target {
        Target::Thread(id) => builder = builder.observe_pid(id),
        Target::Children => {
            builder.enable_on_exec(true);
        }
    }
    let counter = builder.build()?;
    // The crate leaves the descriptor open across `exec`, where a measured command would see it.
    // SAFETY: setting a flag of an open descriptor touches no memory.
    if unsafe { libc::fcntl(counter.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(counter)
}
