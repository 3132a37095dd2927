//! Runs every comparison of a plan, and writes the result file.
//!
//! After each benchmark the results so far are saved as a checkpoint, from which `--resume` goes on.
//! The checkpoint is the result file itself, unless that holds a finished run. Then it is a file
//! beside it, with `.partial` added to the name.
//!
//! With `--precision`, a benchmark whose intervals are too wide after its first trials stays
//! unfinished. Once all have had their first trials, the unfinished ones share the rest of the budget.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::ProcessRunner;
use super::checkpoint::{self, partial_path};
use super::measure::Measurement;
use crate::base::error::Result;
use crate::base::files;
use crate::base::streams::{Progress, say, warn};
use crate::model::plan::{Comparison, Plan};
use crate::model::result::{Case, FORMAT, Results, RunInfo};
use crate::model::suite::{MAX_TRIALS, Suite};
use crate::stats;

/// The fewest trials that give an interval.
const MIN_INTERVAL_TRIALS: usize = 2;

fn is_case_of(comparison: &Comparison, case: &Case) -> bool {
    let benchmark = &comparison.benchmark;
    case.workload == benchmark.workload && case.threads == benchmark.threads
}

/// One run of a suite.
pub(crate) struct SuiteRun<'a> {
    pub suite: &'a Suite,
    pub plan: &'a Plan,
    /// The result file, if one is wanted.
    pub out: Option<&'a Path>,
    /// Whether to go on from the cases that an interrupted run left there.
    pub resume: bool,
    /// With `--precision`: the time after which no trials are added for it.
    pub budget: Duration,
}

impl SuiteRun<'_> {
    /// The result file, unless it is a pipe or a device, which cannot hold an unfinished run.
    fn regular_out(&self) -> Option<&Path> {
        self.out.filter(|out| !files::is_stream(out))
    }

    /// Where the unfinished run is saved. A finished result is never overwritten by an unfinished one.
    fn checkpoint_path(&self) -> Option<PathBuf> {
        let out = self.regular_out()?;
        let is_unfinished = || Results::read(out).is_ok_and(|stored| stored.run.is_interrupted);
        let may_overwrite = !out.exists() || is_unfinished();
        Some(if may_overwrite { out.into() } else { partial_path(out) })
    }

    /// Measures every case that has no figures yet, and saves a checkpoint after each benchmark.
    pub fn measure(&self, runner: &mut ProcessRunner, run: RunInfo) -> Result<Results> {
        let mut results = Results {
            format: FORMAT,
            suite: self.suite.to_value(),
            machine: runner.machine(),
            counters: runner.counters().clone(),
            run: RunInfo { is_interrupted: true, ..run },
            builds: None,
            cases: Vec::new(),
        };
        if let Some(out) = self.regular_out() {
            results.builds = Some(checkpoint::builds(runner, self.plan)?);
            if self.resume {
                results = checkpoint::load(out, results)?;
            }
        }

        let checkpoint = self.checkpoint_path();
        let mut ongoing = Ongoing { run: self, runner, results, checkpoint, start: Instant::now() };
        match ongoing.measure_remaining() {
            Ok(()) => {
                ongoing.results.run.is_interrupted = false;
                Ok(ongoing.results)
            }
            Err(error) if ongoing.checkpoint.is_some() => {
                Err(error.help("add --resume to go on from the last finished workload"))
            }
            Err(error) => Err(error),
        }
    }

    /// Writes the finished result file, and removes any checkpoint beside it.
    pub fn save(&self, results: &Results) -> Result<()> {
        let Some(out) = self.out else { return Ok(()) };
        files::write(out, &files::json(results))?;
        if let Some(out) = self.regular_out() {
            let _ = std::fs::remove_file(partial_path(out));
        }
        Ok(())
    }
}

/// A run while it is being measured.
struct Ongoing<'a> {
    run: &'a SuiteRun<'a>,
    runner: &'a mut ProcessRunner,
    /// The finished cases, in the plan's order.
    results: Results,
    checkpoint: Option<PathBuf>,
    start: Instant,
}

impl<'a> Ongoing<'a> {
    fn measure_remaining(&mut self) -> Result<()> {
        let is_measured =
            |it: &Comparison| self.results.cases.iter().any(|case| is_case_of(it, case));
        let remaining: Vec<_> =
            self.run.plan.comparisons.iter().filter(|it| !is_measured(it)).collect();
        if remaining.is_empty() && !self.results.cases.is_empty() {
            say("note: the stored run has every case of these builds, so nothing was measured");
        }
        let unfinished = self.run_first_trials(&remaining)?;
        self.spend_budget(unfinished)
    }

    /// Gives each comparison the suite's trials. Returns those that need more for `--precision`.
    fn run_first_trials(&mut self, comparisons: &[&'a Comparison]) -> Result<Vec<Measurement<'a>>> {
        let suite = self.run.suite;
        let trials = match self.results.run.precision {
            // Even with no budget, there must be an interval to report.
            Some(_) => suite.trials.max(MIN_INTERVAL_TRIALS),
            None => suite.trials,
        };
        let progress = Progress::new(comparisons.len() * trials);
        let is_same_group =
            |left: &&Comparison, right: &&Comparison| left.benchmark.scales_with(&right.benchmark);
        let mut unfinished = Vec::new();
        for group in comparisons.chunk_by(is_same_group) {
            let mut measurement = Measurement::new(self.runner, group, suite.seed);
            for _ in 0..trials {
                measurement.add_trial(self.runner, |name| progress.step(name))?;
            }
            if self.needs_trials(&measurement) {
                unfinished.push(measurement);
            } else {
                self.finish(measurement)?;
            }
        }
        Ok(unfinished)
    }

    /// Shares the rest of the budget evenly among the measurements, and finishes each.
    fn spend_budget(&mut self, mut unfinished: Vec<Measurement>) -> Result<()> {
        let progress = Progress::new(100);
        while let Some(index) = (0..unfinished.len()).min_by_key(|&index| unfinished[index].spent) {
            let measurement = &mut unfinished[index];
            let next_look = stats::next_look(measurement.trials).min(MAX_TRIALS as usize);
            while measurement.trials < next_look && self.has_time() {
                let spent = self.start.elapsed().div_duration_f64(self.run.budget);
                let percent = (100.0 * spent) as usize;
                measurement.add_trial(self.runner, |name| progress.show(percent, name))?;
            }
            if !self.needs_trials(measurement) {
                self.finish(unfinished.remove(index))?;
            }
        }
        Ok(())
    }

    fn has_time(&self) -> bool {
        self.start.elapsed() < self.run.budget
    }

    /// Whether `--precision` asks for more trials, and there is room for them.
    fn needs_trials(&self, measurement: &Measurement) -> bool {
        let Some(precision) = self.results.run.precision else { return false };
        let has_room = self.has_time() && measurement.trials < MAX_TRIALS as usize;
        has_room && !measurement.is_precise(precision)
    }

    /// Adds its cases to the results, and saves a checkpoint.
    fn finish(&mut self, measurement: Measurement) -> Result<()> {
        let cases = measurement.finish(self.runner, &self.results)?;
        self.results.cases.extend(cases);
        let comparisons = &self.run.plan.comparisons;
        let place = |case: &Case| comparisons.iter().position(|it| is_case_of(it, case));
        self.results.cases.sort_by_cached_key(place);
        if let Some(path) = &self.checkpoint {
            // The figures are still printed at the end, so a failure here is no reason to stop.
            files::write(path, &files::json(&self.results)).unwrap_or_else(warn);
        }
        Ok(())
    }
}
