//! Measures a comparison: a benchmark under each of its allocators.
//!
//! The result is a [`Case`] for each allocator. The timed trials come first, then the simulated counts
//! and the passes of `--detail` if they are wanted. An allocator that fails is left out of the later
//! steps, and the others go on.

use std::time::{Duration, Instant};

use weir_workloads::Job;

use super::warnings;
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::streams::warn;
use crate::base::units::fine_percent;
use crate::model::plan::{Benchmark, Comparison};
use crate::model::protocol::Fault;
use crate::model::result::{Case, Detail, MemoryDetail, Results, Status};
use crate::model::suite::{AllocatorSpec, Family};
use crate::runner::{ProcessRunner, Runner, TrialSeed, derive_seed};
use crate::system::counters::CounterSource;

/// How many trials get simulated counts. Few are needed, since such counts hardly vary, and each
/// run takes some fifty times as long as a real one.
const SIMULATED_TRIALS: usize = 2;

/// Comparisons that are being measured together. There are several only if they are compared with
/// each other. They then take their trials in turn, so that the machine's drift falls on all alike.
pub(super) struct Measurement<'a> {
    runs: Vec<ComparisonRun<'a>>,
    /// How many trials each has had, and the time that those took.
    pub trials: usize,
    pub spent: Duration,
}

impl<'a> Measurement<'a> {
    /// `seed` is the suite's.
    pub fn new(runner: &mut ProcessRunner, comparisons: &[&'a Comparison], seed: u64) -> Self {
        let runs = comparisons.iter().map(|it| ComparisonRun::new(runner, it, seed)).collect();
        Self { runs, trials: 0, spent: Duration::ZERO }
    }

    /// Adds a trial to each comparison. `on_start` is told each one's name before it runs.
    pub fn add_trial(&mut self, runner: &mut ProcessRunner, on_start: impl Fn(&str)) -> Result<()> {
        let start = Instant::now();
        let run_count = self.runs.len();
        for place in 0..run_count {
            // The comparison that goes first rotates from trial to trial.
            let run = &mut self.runs[(self.trials + place) % run_count];
            on_start(&run.comparison.benchmark.name());
            run.add_trial(runner, self.trials as u64)?;
        }
        self.trials += 1;
        self.spent += start.elapsed();
        Ok(())
    }

    /// Whether every case is precise by the trials so far. See [`Case::is_precise`].
    pub fn is_precise(&self, precision: f64) -> bool {
        let mut all_cases = Vec::new();
        for run in &self.runs {
            let mut cases = run.cases.clone();
            Case::compare_all(&mut cases);
            all_cases.extend(cases);
        }
        Case::compare_scaling(&mut all_cases);
        all_cases.iter().all(|case| case.is_precise(precision))
    }

    /// Returns the cases with their ratios. `so_far` is the unfinished result, whose settings say
    /// which extra passes are wanted.
    pub fn finish(self, runner: &mut ProcessRunner, so_far: &Results) -> Result<Vec<Case>> {
        let mut cases = Vec::new();
        for run in self.runs {
            cases.extend(run.finish(runner, so_far)?);
        }
        Case::compare_scaling(&mut cases);
        if let Some(precision) = so_far.run.precision {
            warn_of_imprecision(&mut cases, precision);
        }
        Ok(cases)
    }
}

/// Gives a warning to each case that the budget left short of `precision`, and prints it.
fn warn_of_imprecision(cases: &mut [Case], precision: f64) {
    for case in cases {
        if let Some((name, margin)) = case.widest_interval()
            && margin > precision
        {
            let warning = format!(
                "after {} trials its {name} ratio is within only ±{}, not ±{}; raise --budget",
                case.trials.len(),
                fine_percent(margin),
                fine_percent(precision)
            );
            warn(format_args!("{} under {}: {warning}", case.benchmark_name(), case.allocator));
            case.warnings.push(warning);
        }
    }
}

/// A comparison that is being measured.
struct ComparisonRun<'a> {
    comparison: &'a Comparison,
    /// The suite's seed.
    seed: u64,
    /// A case for each of the comparison's allocators, in the same order.
    cases: Vec<Case>,
}

impl<'a> ComparisonRun<'a> {
    fn new(runner: &mut ProcessRunner, comparison: &'a Comparison, seed: u64) -> Self {
        let cases = comparison
            .allocators
            .iter()
            .map(|allocator| empty_case(runner, comparison, allocator))
            .collect();
        Self { comparison, seed, cases }
    }

    /// Runs the passes that follow the timed trials, and works out the ratios to the baseline.
    fn finish(mut self, runner: &mut ProcessRunner, so_far: &Results) -> Result<Vec<Case>> {
        let benchmark = &self.comparison.benchmark;
        // The simulator and `--detail` each watch a single process.
        let is_one_process = benchmark.process_count().is_none();
        if so_far.counters.source == CounterSource::Simulated && is_one_process {
            self.add_simulated_counts(runner)?;
        }
        if let Some(waits_ms) = &so_far.run.detail_waits_ms
            && let Some(job) = benchmark.job()
            && !has_memory_limit(benchmark)
            && is_one_process
        {
            self.add_detail(runner, job, waits_ms);
        }
        interrupt::check()?;
        self.add_findings(runner);

        let mut cases = self.cases;
        Case::compare_all(&mut cases);
        warnings::add_to_cases(benchmark, &mut cases);
        let by_allocator = cases.iter().map(|case| (case.allocator.as_str(), &case.warnings[..]));
        warnings::summarize(&benchmark.name(), by_allocator).iter().for_each(warn);
        warnings::add_those_of_job(benchmark, &mut cases);
        Ok(cases)
    }

    /// Runs one timed trial of each allocator that has not failed.
    fn add_trial(&mut self, runner: &mut ProcessRunner, number: u64) -> Result<()> {
        let (cases, allocators) = still_running(&mut self.cases, self.comparison);
        let trial_seed = TrialSeed::new(self.seed, number);
        let outcomes = runner.run_trial(&self.comparison.benchmark, &allocators, trial_seed)?;
        for (case, outcome) in cases.into_iter().zip(outcomes) {
            match outcome {
                Ok(trial) => case.trials.push(trial),
                Err(fault) => mark_failed(case, fault),
            }
        }
        Ok(())
    }

    /// Adds what the runs of a command or a service have shown beside their figures.
    fn add_findings(&mut self, runner: &mut ProcessRunner) {
        for (case, allocator) in self.cases.iter_mut().zip(&self.comparison.allocators) {
            let findings = runner.findings(&self.comparison.benchmark, allocator);
            case.processes = findings.processes;
            let Some(first_trial) = case.trials.first() else { continue };
            case.warnings = findings.warnings;
            if !findings.samples.is_empty() {
                let memory = MemoryDetail {
                    samples: findings.samples,
                    peak_rss_bytes: first_trial.peak_total_bytes.unwrap_or(0),
                    ..MemoryDetail::default()
                };
                case.detail = Some(Detail { memory: Some(memory), latency: None });
            }
        }
    }

    /// Repeats the first trials under the simulator, and adds its counts to them. A failure is only
    /// a warning, because the times are still good.
    fn add_simulated_counts(&mut self, runner: &mut ProcessRunner) -> Result<()> {
        let benchmark = &self.comparison.benchmark;
        let (cases, allocators) = still_running(&mut self.cases, self.comparison);
        for (case, allocator) in cases.into_iter().zip(allocators) {
            for (number, trial) in case.trials.iter_mut().take(SIMULATED_TRIALS).enumerate() {
                let seed = derive_seed(self.seed, number as u64);
                match runner.simulate(benchmark, allocator, seed) {
                    Ok(counts) => trial.counters.fill_from(&counts),
                    Err(fault) => {
                        interrupt::check()?;
                        warn(format_args!(
                            "{} has no simulated counts under {}: {}",
                            benchmark.name(),
                            allocator.name,
                            fault.error
                        ));
                    }
                }
            }
        }
        Ok(())
    }

    /// Runs the passes of `--detail` on the work of the first trial.
    fn add_detail(&mut self, runner: &mut ProcessRunner, job: &Job, waits_ms: &[u64]) {
        let (cases, allocators) = still_running(&mut self.cases, self.comparison);
        let seed = derive_seed(self.seed, 0);
        let outcomes = runner.detail(&self.comparison.benchmark, job, &allocators, seed, waits_ms);
        for (case, outcome) in cases.into_iter().zip(outcomes) {
            match outcome {
                Ok(detail) => case.detail = Some(detail),
                Err(fault) => mark_failed(case, fault),
            }
        }
    }
}

/// Whether the benchmark runs with limited memory, as the pattern `low-memory` does.
fn has_memory_limit(benchmark: &Benchmark) -> bool {
    benchmark.job().is_some_and(|job| job.memory_limit().is_some())
}

/// The case of one allocator, with its description and no trials yet.
fn empty_case(
    runner: &mut ProcessRunner,
    comparison: &Comparison,
    allocator: &AllocatorSpec,
) -> Case {
    let benchmark = &comparison.benchmark;
    let baseline = &comparison.allocators[0];
    let identity = runner.identify(benchmark, allocator);
    let limit_kind =
        if allocator.family() == Family::Weir { "commit limit" } else { "resource limit" };
    Case {
        workload: benchmark.workload.clone(),
        allocator: allocator.name.clone(),
        threads: benchmark.threads,
        baseline: baseline.name.clone(),
        definition: benchmark.definition(allocator, baseline),
        linkage: identity.linkage,
        version: identity.version,
        limited_by: has_memory_limit(benchmark).then(|| limit_kind.into()),
        user_metrics: benchmark.user_metrics(),
        scaling: benchmark.scaling.clone(),
        ..Case::default()
    }
}

/// Records the fault, and drops the earlier trials: a failed case reports no figures.
fn mark_failed(case: &mut Case, fault: Fault) {
    case.status = fault.status;
    case.error = Some(fault.error);
    case.trials.clear();
}

/// The cases that have not failed, and their allocators in the same order.
fn still_running<'a>(
    cases: &'a mut [Case],
    comparison: &'a Comparison,
) -> (Vec<&'a mut Case>, Vec<&'a AllocatorSpec>) {
    cases
        .iter_mut()
        .zip(&comparison.allocators)
        .filter(|(case, _)| case.status == Status::Ok)
        .unzip()
}
