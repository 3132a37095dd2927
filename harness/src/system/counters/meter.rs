//! Meters, which count all of a run's events together: [`Meter`] over a worker's timed slices, and
//! [`ChildMeter`] over an external command.

use std::fs;

use super::client_request;
use super::event::{Event, Reading};
use super::hardware::{EventCounter, Target};
use super::setup::{CounterSource, Setup};
use super::software::Usage;

/// Counts all the threads of this process, present and future, between `start` and `stop`.
///
/// Neither of those allocates. Call them from any one thread, before and after the stretch that is
/// timed, so that their own cost is not in the time.
pub struct Meter {
    counters: Counters,
    /// The kernel's totals when the current slice began. `None` between slices.
    slice_start: Option<Usage>,
}

impl Meter {
    /// Opens the counters, switched off. An event that cannot be opened reads as missing.
    ///
    /// Best called before the workload starts its threads: each thread that exists by now takes
    /// descriptors of its own, and one that is being started just now could be missed.
    pub fn open(setup: &Setup) -> Meter {
        Meter { counters: Counters::open(setup, own_threads), slice_start: None }
    }

    /// Begins a timed slice.
    pub fn start(&mut self) {
        if self.slice_start.is_some() {
            return;
        }
        self.slice_start = Some(Usage::of_process());
        // Instructions and cycles come first in the list. Enabling them last keeps the work of
        // enabling the others out of their counts.
        for (_, counter) in self.counters.hardware.iter_mut().rev() {
            counter.enable();
        }
        client_request::begin_slice();
    }

    /// Ends a timed slice.
    pub fn stop(&mut self) {
        let Some(start) = self.slice_start.take() else { return };
        client_request::end_slice();
        for (_, counter) in &mut self.counters.hardware {
            counter.disable();
        }
        self.counters.usage.add_difference(start, Usage::of_process());
    }

    /// The sums over all slices.
    pub fn finish(mut self) -> Reading {
        self.stop();
        self.counters.read()
    }
}

/// Counts a command from its `exec`, with its threads and descendants, and none of the caller.
///
/// Open it, start the command **from the same thread**, wait for it, and call `finish`. The process
/// must start and reap no other child meanwhile, so this belongs in a launcher.
pub struct ChildMeter {
    counters: Counters,
    /// The kernel's totals for children, from before the command started.
    before: Usage,
}

impl ChildMeter {
    /// Opens the counters. An event that cannot be opened reads as missing.
    pub fn open(setup: &Setup) -> ChildMeter {
        let counters = Counters::open(setup, || vec![Target::Children]);
        ChildMeter { counters, before: Usage::of_children() }
    }

    /// The counts of the command, once it has been waited for.
    pub fn finish(mut self) -> Reading {
        self.counters.usage.add_difference(self.before, Usage::of_children());
        self.counters.read()
    }
}

/// What both kinds of meter hold.
struct Counters {
    /// Every event that is to be reported.
    events: Vec<Event>,
    /// The hardware events that could be opened.
    hardware: Vec<(Event, EventCounter)>,
    /// The software events so far.
    usage: Usage,
}

impl Counters {
    /// `targets` is called only if there are hardware counters to open.
    fn open(setup: &Setup, targets: impl FnOnce() -> Vec<Target>) -> Counters {
        let mut hardware = Vec::new();
        if setup.source == CounterSource::Hardware {
            let targets = targets();
            for &event in setup.events.iter().filter(|event| !event.is_software()) {
                if let Ok(counter) = EventCounter::open(event, &targets, setup.includes_kernel) {
                    hardware.push((event, counter));
                }
            }
        }
        Counters { events: setup.events.clone(), hardware, usage: Usage::default() }
    }

    fn read(self) -> Reading {
        let mut reading = Reading::default();
        // This leaves each hardware event as missing, until its counter is read below.
        for event in self.events {
            reading.counts.set(event, self.usage.get(event));
        }
        for (event, mut counter) in self.hardware {
            let Some(estimate) = counter.read() else { continue };
            // All work causes such an event, so the counter is faulty. Leave the count missing.
            if estimate.count == 0 && event.is_never_zero() {
                continue;
            }
            reading.counts.set(event, Some(estimate.count));
            if estimate.multiplexed {
                reading.multiplexed.push(event);
            }
        }
        reading
    }
}

/// Every thread of this process. A preloaded allocator may have started threads before `main`, and
/// those would inherit no counter from the calling thread.
fn own_threads() -> Vec<Target> {
    let Ok(tasks) = fs::read_dir("/proc/self/task") else { return vec![Target::CALLING_THREAD] };
    tasks
        .flatten()
        .filter_map(|task| task.file_name().to_str()?.parse().ok())
        .map(Target::Thread)
        .collect()
}
