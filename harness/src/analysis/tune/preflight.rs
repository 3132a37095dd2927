//! Runs each input under the untuned allocator before a search begins. That shows what a run costs,
//! and whether the program fails, cannot be preloaded with the allocator, or varies between runs.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use super::schedule::{Costs, untimed_runs};
use super::trial::SteadyOutputs;
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::result::{Status, Trial};
use crate::model::suite::AllocatorSpec;
use crate::runner::{ProcessRunner, Runner, TrialSeed};

/// A program has at least this many timed runs, so that they can be compared…
const MIN_RUNS: usize = 2;
/// …and up to this many…
const MAX_RUNS: usize = 8;
/// …while they have taken less than this.
const TIME_FOR_EXTRA_RUNS: Duration = Duration::from_millis(400);
/// One stall of the machine can multiply the time of a job that is shorter than this…
const SHORT_JOB_NS: u64 = 100_000_000;
/// …so it has this many runs.
const SHORT_JOB_RUNS: usize = 3;
/// A first run of less than this may be a short job's that met a stall, so a second follows.
const STALLED_JOB_NS: u64 = 1_000_000_000;

/// What the runs of one allocator have shown.
#[derive(Default)]
pub(super) struct Preflight {
    pub costs: Costs,
    /// The fastest trial of each input, by name.
    pub trials: HashMap<String, Trial>,
    pub steady_outputs: SteadyOutputs,
    pub warnings: Vec<String>,
    /// Why the allocator cannot be tuned on these inputs.
    pub failure: Option<String>,
}

impl Preflight {
    /// A program whose first run is longer than `too_long` gets no second, since the budget is sure
    /// to be refused. The only error is an interruption.
    pub fn run(
        runner: &mut ProcessRunner,
        inputs: &[&Benchmark],
        start: &AllocatorSpec,
        too_long: Duration,
    ) -> Result<Self> {
        let mut preflight = Self::default();
        for benchmark in inputs {
            if preflight.failure.is_none() {
                preflight.check(runner, benchmark, start, too_long)?;
            }
        }
        Ok(preflight)
    }

    fn check(
        &mut self,
        runner: &mut ProcessRunner,
        benchmark: &Benchmark,
        start: &AllocatorSpec,
        too_long: Duration,
    ) -> Result<()> {
        let name = benchmark.name();
        let began = Instant::now();
        let mut trials = Vec::new();
        while wants_run(benchmark, &trials, began.elapsed()) {
            let trial_began = Instant::now();
            // The seeds of a search count from 1, so this is none of them.
            match runner.run_trial(benchmark, &[start], TrialSeed::new(0, 0))?.remove(0) {
                Ok(trial) => trials.push(trial),
                Err(fault) => {
                    self.failure = Some(describe_fault(&name, &start.name, &fault, trials.len()));
                    return Ok(());
                }
            }
            // A program's first trial has untimed runs before it, and so is no guide.
            if trials.len() > 1 || untimed_runs(benchmark) == 0 {
                self.costs.observe(benchmark, 1, trial_began.elapsed());
            } else if Duration::from_nanos(trials[0].wall_ns) > too_long {
                self.costs.observe(benchmark, 1 + untimed_runs(benchmark), trial_began.elapsed());
                break;
            }
        }
        self.compare(benchmark, &trials);
        let warnings = runner.findings(benchmark, start).warnings;
        self.warnings.extend(warnings.iter().map(|warning| format!("{name}: {warning}")));
        trials.sort_by_key(|trial| trial.wall_ns);
        self.trials.insert(name, trials.swap_remove(0));
        Ok(())
    }

    /// Sees whether a command's runs were alike.
    fn compare(&mut self, benchmark: &Benchmark, trials: &[Trial]) {
        let name = benchmark.name();
        let Some(first_status) = trials[0].wait_status else { return };
        let mut statuses = trials.iter().filter_map(|trial| trial.wait_status);
        if let Some(other) = statuses.find(|&status| status != first_status) {
            self.failure = Some(format!(
                "{name} is not repeatable: one run ended with {}, and another with {}",
                ExitStatus::from_raw(first_status),
                ExitStatus::from_raw(other)
            ));
        } else if trials.len() < MIN_RUNS || !benchmark.user_metrics().is_empty() {
            // There is nothing to compare, or the output has measurements that are meant to change.
        } else if trials.iter().all(|trial| trial.checksum == trials[0].checksum) {
            self.steady_outputs.insert(benchmark, &trials[0]);
        } else {
            self.warnings.push(format!(
                "{name} is not repeatable: its output differs from run to run. So a setting that \
                 changes the output goes unseen, and if the work differs too, gains are hard to prove"
            ));
        }
    }
}

fn wants_run(benchmark: &Benchmark, trials: &[Trial], spent: Duration) -> bool {
    let runs = trials.len();
    match benchmark.command() {
        // A pattern or a trace repeats itself by its nature, so only its time is of interest.
        None => match trials {
            [] => true,
            [only] => only.wall_ns < STALLED_JOB_NS,
            _ => runs < SHORT_JOB_RUNS && trials.iter().any(|trial| trial.wall_ns < SHORT_JOB_NS),
        },
        Some(_) => runs < MIN_RUNS || runs < MAX_RUNS && spent < TIME_FOR_EXTRA_RUNS,
    }
}

/// Says what is wrong with the program `name`, which failed after this many good runs.
fn describe_fault(name: &str, allocator: &str, fault: &Fault, good_runs: usize) -> String {
    let Fault { status, error } = fault;
    match status {
        _ if good_runs > 0 => {
            format!(
                "{name} is not repeatable: it succeeded under {allocator}, and then failed: {error}"
            )
        }
        Status::NotLoaded => format!("{name} cannot be preloaded with {allocator}: {error}"),
        Status::Unsupported => format!("{name} is unsupported under {allocator}: {error}"),
        _ => format!("{name} fails under {allocator}, untuned ({}): {error}", status.name()),
    }
}
