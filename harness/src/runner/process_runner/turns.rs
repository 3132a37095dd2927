//! Runs one timed trial of each allocator, with the allocators taking turns.
//!
//! A machine's speed drifts. So each worker's work is cut into slices of a few milliseconds, and the
//! workers run one slice each in turn: the drift then affects all alike, and cancels in their ratios.
//! That needs all workers in memory together. If they do not fit, they run in groups, or one by one.

use std::collections::BTreeMap;
use std::time::Duration;

use weir_workloads::Job;

use super::{ProbedAllocator, ProcessRunner, request_for, workers_that_fit};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::model::plan::{Benchmark, BenchmarkKind};
use crate::model::protocol::{Fault, Pass, RequestKind, ThreadSpec};
use crate::model::result::{Interleave, Status, Trial};
use crate::model::suite::AllocatorSpec;
use crate::runner::launch_config::LaunchConfig;
use crate::runner::worker_group::{Processes, WorkerGroup};
use crate::runner::worker_process::SliceProgress;
use crate::runner::{Runner, Shortcuts, TrialSeed};
use crate::system::barrier::Barrier;
use crate::system::machine;

/// The intended length of a slice. Waking up and refilling the caches are a small part of it.
const SLICE: Duration = Duration::from_millis(3);
/// The fewest slices in a trial, so that even short trials are interleaved.
const MIN_SLICES: f64 = 4.0;
/// The most slices in a trial, which bounds the time spent on switching between workers.
const MAX_SLICES: f64 = 1000.0;
/// A guess at the time of one allocation, to size the slices until a trial has been timed.
const GUESSED_NS_PER_OP: u64 = 10;

/// The trial or the fault of each allocator, in the order in which the allocators were given.
type Outcomes = Vec<Result<Trial, Fault>>;

impl Runner for ProcessRunner {
    fn run_trial(
        &mut self,
        benchmark: &Benchmark,
        specs: &[&AllocatorSpec],
        trial_seed: TrialSeed,
    ) -> Result<Outcomes> {
        let outcomes = match &benchmark.kind {
            BenchmarkKind::Job(job) => self.run_job_trial(benchmark, job, specs, trial_seed),
            BenchmarkKind::Command(plan) => {
                self.run_program_trial(benchmark, plan, specs, trial_seed)
            }
        };
        interrupt::check()?;
        Ok(outcomes)
    }

    fn set_shortcuts(&mut self, shortcuts: Shortcuts) {
        self.shortcuts = shortcuts;
    }
}

impl ProcessRunner {
    fn run_job_trial(
        &mut self,
        benchmark: &Benchmark,
        job: &Job,
        specs: &[&AllocatorSpec],
        trial_seed: TrialSeed,
    ) -> Outcomes {
        let allocators: Vec<_> =
            specs.iter().map(|spec| self.checked(benchmark, job, spec)).collect();
        // Only allocators that passed their checks run.
        let mut configs: Vec<_> =
            allocators.iter().flatten().map(|allocator| &allocator.config).collect();
        // A trace is also replayed on the null allocator, to show what the replay itself costs.
        let null_allocator =
            if job.is_replay() { LaunchConfig::null_allocator().ok() } else { None };
        configs.extend(&null_allocator);

        let trial = TimedTrial {
            runner: self,
            benchmark,
            job,
            seed: trial_seed,
            slices: self.slice_count(benchmark),
            first_is_baseline: allocators.first().is_some_and(Result::is_ok),
        };
        let mut outcomes = trial.run(&configs);

        let null_outcome = if null_allocator.is_some() { outcomes.pop() } else { None };
        let replay_ns = null_outcome.and_then(Result::ok).map(|trial| trial.wall_ns);
        if let Some(shortest_ns) = outcomes.iter().flatten().map(|trial| trial.wall_ns).min() {
            self.shortest_times.insert(benchmark.name(), Duration::from_nanos(shortest_ns));
        }
        complete_outcomes(benchmark, allocators, outcomes, replay_ns)
    }

    /// How many slices make the fastest allocator's slices about [`SLICE`] long.
    fn slice_count(&self, benchmark: &Benchmark) -> u32 {
        let ops = benchmark.job().and_then(|job| job.ops()).unwrap_or(0);
        let guess = Duration::from_nanos(ops.saturating_mul(GUESSED_NS_PER_OP));
        let expected = self.shortest_times.get(&benchmark.name()).unwrap_or(&guess);
        expected.div_duration_f64(slice_length(benchmark)).clamp(MIN_SLICES, MAX_SLICES) as u32
    }
}

/// The intended length of the benchmark's slices.
///
/// In a workload that measures scaling, the slice grows with the number of threads that share a
/// core, so that each gets [`SLICE`]. Otherwise the cost of waking them would pass for poor
/// scaling.
fn slice_length(benchmark: &Benchmark) -> Duration {
    match benchmark.job() {
        Some(job) if benchmark.scaling.is_some() => {
            SLICE * job.threads().div_ceil(machine::cores()) as u32
        }
        _ => SLICE,
    }
}

/// What all the workers of one trial have in common.
struct TimedTrial<'a> {
    runner: &'a ProcessRunner,
    benchmark: &'a Benchmark,
    job: &'a Job,
    seed: TrialSeed,
    slices: u32,
    /// False if the baseline failed its checks, so that the first worker is another allocator's.
    first_is_baseline: bool,
}

impl TimedTrial<'_> {
    /// Runs a worker for each configuration, as finely interleaved as settings and memory allow.
    fn run(&self, configs: &[&LaunchConfig]) -> Outcomes {
        // How many allocators' workers fit in memory together.
        let capacity = workers_that_fit(self.benchmark);
        if self.runner.interleave(self.benchmark) == Interleave::Runs {
            self.run_one_by_one(configs)
        } else if capacity >= configs.len() {
            self.run_in_slices(configs)
        } else if capacity == 1 {
            self.run_one_by_one(configs)
        } else {
            self.run_in_groups(configs, capacity)
        }
    }

    /// Starts one allocator's worker. For a benchmark with `processes`, starts one for each.
    fn start(&self, config: &LaunchConfig) -> Result<WorkerGroup, Fault> {
        let Some(count) = self.benchmark.process_count() else {
            let pass = Pass::Timed { slices: self.slices };
            let request = request_for(self.job, config, self.seed.seed, pass);
            return Ok(WorkerGroup::Threads(self.runner.start(config, request, None)?));
        };
        let barrier_file = Barrier::create_file()?;
        let mut workers = Vec::new();
        for index in 0..count {
            let job = self.job.clone().with_seed(self.seed.seed);
            let spec =
                ThreadSpec { index, slices: self.slices, barrier: barrier_file.path().into() };
            let request = RequestKind::Thread(config.allocator.clone(), job.into(), spec);
            workers.push(self.runner.start(config, request, None)?);
        }
        Ok(WorkerGroup::Processes(Processes::new(workers, barrier_file)))
    }

    /// Starts all the workers, and runs rounds of one slice each, in a new order every round.
    fn run_in_slices(&self, configs: &[&LaunchConfig]) -> Outcomes {
        // On a large heap, being started first changed a worker's time by 2%. So that place
        // rotates from trial to trial.
        let rotation = (self.seed.number % configs.len().max(1) as u64) as usize;
        let mut configs = configs.to_vec();
        configs.rotate_left(rotation);
        let mut workers: Vec<_> = configs.iter().map(|config| self.start(config)).collect();

        // The indices of the workers that have slices left, in the order of the latest round.
        let mut active = run_round(&mut workers, 0..configs.len(), |worker| {
            worker.await_ready()?;
            Ok(SliceProgress::More)
        });
        let mut rng = fastrand::Rng::with_seed(self.seed.seed);
        while let Some(&ran_last) = active.last() {
            rng.shuffle(&mut active);
            // A worker with two turns in a row would find its data still in the caches.
            if active[0] == ran_last {
                active.rotate_left(1);
            }
            active = run_round(&mut workers, active, WorkerGroup::run_slice);
        }

        let mut outcomes: Outcomes = workers.into_iter().map(|worker| worker?.finish()).collect();
        outcomes.rotate_right(rotation);
        outcomes
    }

    /// Runs groups of `capacity` workers, one group after another.
    ///
    /// The baseline runs again in each group, and each trial records the baseline's time in its own
    /// group. The baseline's own outcome is that of the first group.
    fn run_in_groups(&self, configs: &[&LaunchConfig], capacity: usize) -> Outcomes {
        let (baseline, others) = configs.split_at(1);
        let mut outcomes = Vec::new();
        for group in others.chunks(capacity - 1) {
            let mut group_outcomes = self.run_in_slices(&[baseline, group].concat());
            let baseline_outcome = group_outcomes.remove(0);
            if let Ok(baseline_trial) = &baseline_outcome
                && self.first_is_baseline
            {
                for trial in group_outcomes.iter_mut().flatten() {
                    trial.baseline_wall_ns = Some(baseline_trial.wall_ns);
                    trial.baseline_warm_ns = baseline_trial.warm_ns;
                }
            }
            if outcomes.is_empty() {
                outcomes.push(baseline_outcome);
            }
            outcomes.extend(group_outcomes);
        }
        outcomes
    }

    /// Runs each worker from start to end, in a shuffled order.
    fn run_one_by_one(&self, configs: &[&LaunchConfig]) -> Outcomes {
        let mut order: Vec<_> = configs.iter().enumerate().collect();
        fastrand::Rng::with_seed(self.seed.seed).shuffle(&mut order);
        let mut outcomes_by_index = BTreeMap::new();
        for (index, config) in order {
            let outcome = self.start(config).and_then(WorkerGroup::run_alone);
            outcomes_by_index.insert(index, outcome);
        }
        outcomes_by_index.into_values().collect()
    }
}

/// Lets each worker in `order` take one `turn`, and pauses it afterwards. A worker that fails is
/// replaced by its fault. Returns the indices of those that have more to do, in the same order.
fn run_round(
    workers: &mut [Result<WorkerGroup, Fault>],
    order: impl IntoIterator<Item = usize>,
    turn: fn(&mut WorkerGroup) -> Result<SliceProgress, Fault>,
) -> Vec<usize> {
    let mut active = Vec::new();
    for index in order {
        let Ok(worker) = &mut workers[index] else { continue };
        match turn(worker) {
            Ok(progress) => {
                worker.pause();
                if progress == SliceProgress::More {
                    active.push(index);
                }
            }
            Err(fault) => workers[index] = Err(fault),
        }
    }
    active
}

/// Gives every allocator an outcome, and adds to each trial what its worker could not know.
///
/// `measured` has outcomes only for the allocators that passed their checks. `replay_ns` is the null
/// allocator's time, for a trace.
fn complete_outcomes(
    benchmark: &Benchmark,
    allocators: Vec<Result<ProbedAllocator, Fault>>,
    measured: Outcomes,
    replay_ns: Option<u64>,
) -> Outcomes {
    let mut measured = measured.into_iter();
    let mut outcomes = Vec::new();
    for allocator in allocators {
        let start_bytes = match allocator {
            Ok(allocator) => allocator.start_bytes,
            Err(fault) => {
                outcomes.push(Err(fault));
                continue;
            }
        };
        let mut outcome = measured.next().expect("each allocator has a trial");
        if let Ok(trial) = &mut outcome {
            // A worker measures only its growth from `main` on. `start_bytes` is what a preloaded
            // library took before that, in each process.
            if let Some(peak) = &mut trial.peak_rss_bytes {
                *peak += start_bytes * benchmark.process_count().unwrap_or(1) as u64;
            }
            if let Some(replay_ns) = replay_ns {
                trial.note("replay_ns", replay_ns as f64);
            }
        }
        outcomes.push(outcome);
    }
    fail_odd_checksums(&mut outcomes);
    outcomes
}

/// Fails each trial whose checksum differs from the commonest, since all did the same work. Of
/// equally common checksums, the first is taken to be right.
fn fail_odd_checksums(outcomes: &mut [Result<Trial, Fault>]) {
    let checksums: Vec<_> = outcomes.iter().flatten().map(|trial| trial.checksum.clone()).collect();
    // `max_by_key` picks the last of equals, so the search runs backwards.
    let commonest = checksums
        .iter()
        .rev()
        .max_by_key(|checksum| checksums.iter().filter(|other| other == checksum).count());
    for outcome in outcomes {
        if outcome.as_ref().is_ok_and(|trial| Some(&trial.checksum) != commonest) {
            let cause = "its checksum differs from the other allocators'";
            *outcome = Err(Fault::new(Status::Corrupt, cause));
        }
    }
}
