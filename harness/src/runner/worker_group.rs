//! The workers that run one timed trial of one allocator.
//!
//! Usually that is one worker. A job that runs as processes has a worker for each of its threads.
//! They start each slice together, and the slice is timed as for threads: from the first one's start
//! to the last one's finish.

use std::ops::Range;

use tempfile::NamedTempFile;

use super::worker_process::{SliceProgress, WorkerProcess};
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::system::counters::Event;

pub(super) enum WorkerGroup {
    /// One process runs all the job's threads.
    Threads(WorkerProcess),
    Processes(Processes),
}

/// A worker for each of a job's threads.
pub(super) struct Processes {
    workers: Vec<WorkerProcess>,
    /// The file of their barrier, until all have opened it.
    barrier_file: Option<NamedTempFile>,
    /// The time of the slices so far.
    wall_ns: u64,
}

impl Processes {
    pub fn new(workers: Vec<WorkerProcess>, barrier_file: NamedTempFile) -> Self {
        Self { workers, barrier_file: Some(barrier_file), wall_ns: 0 }
    }

    fn await_ready(&mut self) -> Result<(), Fault> {
        for worker in &mut self.workers {
            worker.await_ready()?;
        }
        self.barrier_file = None;
        Ok(())
    }

    fn run_slice(&mut self) -> Result<SliceProgress, Fault> {
        // Give every worker its order before waiting for any reply. They meet at a barrier, so none
        // replies until all have started.
        self.workers.iter_mut().for_each(WorkerProcess::order_slice);
        let mut intervals = Vec::new();
        let mut progress = SliceProgress::Finished;
        for worker in &mut self.workers {
            let slice = worker.await_slice_in_step()?;
            intervals.push(slice.interval_ns);
            // All were given the same number of slices, so the last one speaks for all.
            progress = slice.progress;
        }
        self.wall_ns += covering_ns(&intervals);
        Ok(progress)
    }

    fn finish(&mut self) -> Result<Trial, Fault> {
        let mut trials = Vec::new();
        for worker in &mut self.workers {
            trials.push(worker.finish()?.trial);
        }
        Ok(sum_of(&trials, self.wall_ns))
    }
}

impl WorkerGroup {
    /// Waits until every worker has set up its allocator and its work.
    pub fn await_ready(&mut self) -> Result<(), Fault> {
        match self {
            Self::Threads(worker) => worker.await_ready().map(drop),
            Self::Processes(processes) => processes.await_ready(),
        }
    }

    pub fn run_slice(&mut self) -> Result<SliceProgress, Fault> {
        match self {
            Self::Threads(worker) => worker.run_slice(),
            Self::Processes(processes) => processes.run_slice(),
        }
    }

    /// Stops every worker until its next order.
    pub fn pause(&mut self) {
        match self {
            Self::Threads(worker) => worker.pause(),
            Self::Processes(processes) => {
                processes.workers.iter_mut().for_each(WorkerProcess::pause)
            }
        }
    }

    /// Collects the trial, after the last slice.
    pub fn finish(&mut self) -> Result<Trial, Fault> {
        match self {
            Self::Threads(worker) => Ok(worker.finish()?.trial),
            Self::Processes(processes) => processes.finish(),
        }
    }

    /// Runs the trial from start to end, with no pause.
    pub fn run_alone(mut self) -> Result<Trial, Fault> {
        self.await_ready()?;
        while self.run_slice()? == SliceProgress::More {}
        self.finish()
    }
}

/// The time from the earliest start to the latest end.
fn covering_ns(intervals: &[Range<u64>]) -> u64 {
    let start = intervals.iter().map(|interval| interval.start).min().unwrap_or(0);
    let end = intervals.iter().map(|interval| interval.end).max().unwrap_or(0);
    end - start
}

/// The trial of several processes together. A figure that one of them lacks is left out, and so
/// are the metrics, of which not all can be added up. So is the warm time, since the processes do
/// not wait for each other where it begins.
fn sum_of(trials: &[Trial], wall_ns: u64) -> Trial {
    let mut sum = Trial {
        wall_ns,
        ops: trials.iter().map(|trial| trial.ops).sum(),
        peak_rss_bytes: trials.iter().map(|trial| trial.peak_rss_bytes).sum(),
        checksum: sum_of_checksums(trials),
        ..Trial::default()
    };
    for &event in Event::ALL {
        let total: Option<u64> = trials.iter().map(|trial| trial.counters.get(event)).sum();
        if total.is_some() {
            sum.counters.set(event, total);
        }
        if trials.iter().any(|trial| trial.multiplexed.contains(&event)) {
            sum.multiplexed.push(event);
        }
    }
    sum
}

/// A job's checksum is the sum of its threads', so this is the checksum of the same job in threads.
fn sum_of_checksums(trials: &[Trial]) -> Option<String> {
    let mut sum = 0u64;
    for trial in trials {
        let checksum = u64::from_str_radix(trial.checksum.as_ref()?, 16).ok()?;
        sum = sum.wrapping_add(checksum);
    }
    Some(format!("{sum:016x}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_lasts_from_the_first_start_to_the_last_end() {
        assert_eq!(covering_ns(&[105..130, 100..120, 110..125]), 30);
        // Processes that did not run at the same time get no credit for it.
        assert_eq!(covering_ns(&[0..10, 10..20]), 20);
    }

    #[test]
    fn the_figures_of_processes_are_added_up() {
        let trial = |checksum: &str, cycles| {
            let mut trial = Trial {
                wall_ns: 1000,
                ops: Some(5),
                peak_rss_bytes: Some(70),
                checksum: Some(checksum.into()),
                ..Trial::default()
            };
            trial.counters.set(Event::Instructions, Some(11));
            trial.counters.set(Event::Cycles, cycles);
            trial
        };
        let sum = sum_of(&[trial("ffffffffffffffff", Some(3)), trial("11", None)], 1200);
        assert_eq!((sum.wall_ns, sum.ops, sum.peak_rss_bytes), (1200, Some(10), Some(140)));
        assert_eq!(sum.checksum.unwrap(), "0000000000000010");
        assert_eq!(sum.counters.get(Event::Instructions), Some(22));
        assert_eq!(sum.counters.get(Event::Cycles), None);
    }
}
