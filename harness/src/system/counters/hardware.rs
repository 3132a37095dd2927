//! One hardware event, counted over threads and over the kinds of core.
//!
//! Events are opened singly, not as a group: an inherited group cannot be read, and a group that
//! is too large for the unit never runs, whereas single events take turns.

use std::os::fd::AsRawFd;
use std::path::Path;
use std::{fs, io};

use perf_event::events::{self, Cache, CacheOp, CacheResult, Hardware, WhichCache};
use perf_event::{Builder, CountAndTime, Counter};

use super::event::Event;

/// Where `perf_event_attr::config` names the unit of a generic event (`PERF_PMU_TYPE_SHIFT`).
const UNIT_SHIFT: u32 = 32;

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

/// The kernel's counters for one event: for each target, one on each unit.
pub(super) struct EventCounter {
    targets: Vec<Vec<Counter>>,
    /// Set once a switch has failed, after which the count covers the wrong work.
    spoiled: bool,
}

/// A count, and whether it had to be scaled up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Estimate {
    pub count: u64,
    pub multiplexed: bool,
}

impl EventCounter {
    /// Fails unless every unit has the event: a count from some cores only would be too low.
    pub fn open(event: Event, targets: &[Target], kernel: bool) -> io::Result<Self> {
        let units = core_units(Path::new("/sys/bus/event_source/devices"));
        let mut opened = Vec::new();
        for &target in targets {
            match units.iter().map(|&unit| open_one(event, target, unit, kernel)).collect() {
                Ok(counters) => opened.push(counters),
                // The thread has exited since it was listed.
                Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self { targets: opened, spoiled: false })
    }

    pub fn switch(&mut self, on: bool) {
        for counter in self.targets.iter_mut().flatten() {
            self.spoiled |= if on { counter.enable() } else { counter.disable() }.is_err();
        }
    }

    pub fn read(&mut self) -> Option<Estimate> {
        let read_units = |units: &mut Vec<Counter>| {
            units.iter_mut().map(|unit| unit.read_count_and_time().ok()).collect::<Option<_>>()
        };
        let readings: Vec<_> = self.targets.iter_mut().map(read_units).collect::<Option<_>>()?;
        estimate(&readings).filter(|_| !self.spoiled)
    }
}

/// Whether `event` can be counted here.
pub(super) fn probe(event: Event, kernel: bool) -> io::Result<()> {
    EventCounter::open(event, &[Target::Thread(0)], kernel).map(drop)
}

/// Scales by time enabled over time running. `None` if the event never had a counter.
///
/// Each unit of a hybrid processor is enabled all the time but runs only while the thread is on its
/// kind of core. So the units' running times are added before scaling: to scale each by itself
/// would count the same work once for each kind of core.
pub(super) fn estimate(targets: &[Vec<CountAndTime>]) -> Option<Estimate> {
    let (mut count, mut enabled, mut running) = (0u128, 0u128, 0u128);
    for units in targets {
        enabled += u128::from(units.iter().map(|unit| unit.time_enabled).max()?);
        running += units.iter().map(|unit| u128::from(unit.time_running)).sum::<u128>();
        count += units.iter().map(|unit| u128::from(unit.count)).sum::<u128>();
    }
    let scaled = (count * enabled.max(running)).checked_div(running)?;
    Some(Estimate {
        count: scaled.try_into().ok()?,
        multiplexed: (running as f64) < enabled as f64 * FULL_COVERAGE,
    })
}

/// The type of each unit of a hybrid processor; else just 0, which leaves the choice to the kernel.
pub(super) fn core_units(devices: &Path) -> Vec<u32> {
    // A core's unit lists its processors in `cpus`; other units have `cpumask` or nothing.
    let mut units: Vec<u32> = fs::read_dir(devices)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|device| {
            fs::read_to_string(device.path().join("cpus")).is_ok_and(|cpus| !cpus.trim().is_empty())
        })
        .filter_map(|device| fs::read_to_string(device.path().join("type")).ok())
        .filter_map(|kind| kind.trim().parse().ok())
        .collect();
    units.sort_unstable();
    if units.len() > 1 { units } else { vec![0] }
}

fn open_one(event: Event, target: Target, unit: u32, kernel: bool) -> io::Result<Counter> {
    let mut builder = Builder::new().kind(perf_kind(event).ok_or(io::ErrorKind::Unsupported)?);
    builder.attrs_mut().config |= u64::from(unit) << UNIT_SHIFT;
    builder.inherit(true).exclude_kernel(!kernel);
    match target {
        Target::Thread(id) => builder = builder.observe_pid(id),
        Target::Children => _ = builder.enable_on_exec(true),
    }
    let counter = builder.build()?;
    // The crate leaves the descriptor open across `exec`, where a measured command would see it.
    // SAFETY: setting a flag of an open descriptor touches no memory.
    if unsafe { libc::fcntl(counter.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(counter)
}

fn perf_kind(event: Event) -> Option<events::Event> {
    let read_misses =
        |which| Cache { which, operation: CacheOp::READ, result: CacheResult::MISS }.into();
    Some(match event {
        Event::Instructions => Hardware::INSTRUCTIONS.into(),
        Event::Cycles => Hardware::CPU_CYCLES.into(),
        Event::CacheMisses => Hardware::CACHE_MISSES.into(),
        Event::BranchMisses => Hardware::BRANCH_MISSES.into(),
        Event::Branches => Hardware::BRANCH_INSTRUCTIONS.into(),
        Event::DtlbMisses => read_misses(WhichCache::DTLB),
        Event::L1dMisses => read_misses(WhichCache::L1D),
        Event::L1iMisses => read_misses(WhichCache::L1I),
        Event::PageFaults | Event::ContextSwitches => return None,
    })
}
