//! One search: the tuning of one allocator for one group of inputs. This file has the order of its
//! steps, and runs the trials that they ask for.

use std::time::Duration;

use super::inputs::Inputs;
use super::objective::Objective;
use super::schedule::{Budget, Schedule, Step};
use super::scoring::Noise;
use super::space::{Point, spec_at};
use super::state::{Candidate, Finding};
use super::trial::{InputTrial, SteadyOutputs};
use crate::base::error::{Error, Result};
use crate::model::plan::Benchmark;
use crate::model::result::{Measure, Status};
use crate::model::suite::{AllocatorSpec, Axis, Goal};
use crate::runner::{Runner, Shortcuts, TrialSeed};

/// With a budget of time, a candidate's run is ended once it has taken this many usual runs' time…
const PATIENCE_IN_RUNS: u32 = 3;
/// …and this much more, which a busy machine may add to any run.
const EXTRA_PATIENCE: Duration = Duration::from_secs(1);
/// No trial has more allocators than this, so no step needs to know of room for more.
const AMPLE_RUNS: usize = 64;

/// [`Search::run`] does the work, and writes to `finding`.
pub(super) struct Search<'a> {
    pub runner: &'a mut dyn Runner,
    pub inputs: &'a Inputs<'a>,
    pub steady_outputs: &'a mut SteadyOutputs,
    pub start: &'a AllocatorSpec,
    pub objective: Objective<'a>,
    pub axes: &'a [Axis],
    pub seed: u64,
    pub schedule: Schedule,
    pub noise: Noise,
    pub finding: &'a mut Finding,
    /// Called after each batch, with the finding so far and the share of the work that is done.
    pub on_progress: &'a mut dyn FnMut(&Finding, f64),
}

impl Search<'_> {
    /// Goes on from what the finding has. After an error, the finding still has the best so far.
    pub fn run(mut self) -> Result<()> {
        // A reservoir's size either works or does not. There is no ratio to score, so a bisection
        // takes the place of the usual steps.
        if self.objective.tuning.minimize == Goal::Reservoir {
            return self.smallest_reservoir();
        }
        let finalists = loop {
            let tried = self.finding.tried;
            let finalists = self.find_finalists()?;
            let is_timed = matches!(self.schedule.budget, Budget::Time(_));
            let may_find_more = is_timed && self.finding.tried > tried && !self.axes.is_empty();
            if !finalists.is_empty() || !may_find_more {
                break finalists;
            }
            // There is nothing to confirm, so the time that was kept for that goes to another pass.
            self.schedule.fruitless = self.elapsed();
        };
        self.confirm_first_of(finalists)?;
        self.finding.update_summary();
        Ok(())
    }

    /// Explores, selects and prunes. Gives the points that are worth confirming, best first.
    pub fn find_finalists(&mut self) -> Result<Vec<Point>> {
        self.update_noise();
        self.explore()?;
        // Pruning fills these, and an interrupted search may have left entries.
        self.finding.mattered.clear();
        self.finding.without.clear();
        let mut finalists = self.select_finalists()?;
        if let Some(winner) = finalists.first_mut() {
            *winner = self.prune(winner)?;
        }
        Ok(finalists)
    }

    /// Whether a single trial shows the objective well.
    pub fn has_steady_objective(&self) -> bool {
        self.objective.measure() == Measure::Memory
    }

    pub fn elapsed(&self) -> Duration {
        self.schedule.earlier + (self.runner.now() - self.schedule.began)
    }

    pub fn end_of(&self, step: Step) -> Duration {
        self.schedule.end_of(step, &self.inputs.all())
    }

    pub fn time_left(&self, step: Step) -> Duration {
        self.end_of(step).saturating_sub(self.elapsed())
    }

    /// How many allocators a trial may have, the start included, to end within the step's time.
    pub fn room_for_runs(&self, step: Step) -> usize {
        let left = self.time_left(step);
        let fits = |&count: &usize| self.schedule.costs.of_trial(&self.inputs.seen, count) <= left;
        (1..=AMPLE_RUNS).take_while(fits).count()
    }

    /// A seed that no earlier trial of this search has used.
    pub fn next_trial_seed(&mut self) -> TrialSeed {
        self.finding.seeds_used += 1;
        TrialSeed::new(self.seed, self.finding.seeds_used)
    }

    /// Adds a trial on the seen inputs to each candidate that has not failed.
    ///
    /// A watched run would double what a new candidate costs. So it is left to the confirmation,
    /// which gives the figures that are reported.
    pub fn add_trial(&mut self, candidates: &mut [Candidate]) -> Result<()> {
        let seen = &self.inputs.seen;
        let longest_run = seen.iter().map(|it| self.schedule.costs.of_run(it)).max();
        let timeout = match self.schedule.budget {
            Budget::Time(_) => longest_run.map(|run| run * PATIENCE_IN_RUNS + EXTRA_PATIENCE),
            Budget::Candidates(_) => None,
        };
        self.add_trial_on(seen, candidates, Shortcuts { skips_watched_runs: true, timeout })
    }

    /// Adds a trial on each of `inputs`. Fails only if the start cannot be run.
    pub fn add_trial_on(
        &mut self,
        inputs: &[&Benchmark],
        candidates: &mut [Candidate],
        shortcuts: Shortcuts,
    ) -> Result<()> {
        let running: Vec<_> =
            candidates.iter_mut().filter(|candidate| candidate.error.is_none()).collect();
        if running.is_empty() {
            return Ok(());
        }
        let mut specs = vec![self.start.clone()];
        for candidate in &running {
            specs.push(spec_at(self.start, &candidate.point)?);
        }
        let specs: Vec<_> = specs.iter().collect();
        let seed = self.next_trial_seed();
        let mut trials_by_input = Vec::new();
        for benchmark in inputs {
            let began = self.runner.now();
            self.runner.set_shortcuts(shortcuts);
            let outcomes = self.runner.run_trial(benchmark, &specs, seed);
            self.runner.set_shortcuts(Shortcuts::default());
            self.schedule.costs.observe(benchmark, specs.len(), self.runner.now() - began);
            match InputTrial::new(benchmark, outcomes?, self.steady_outputs) {
                Ok(trial) => trials_by_input.push(trial),
                // The machine has stalled, so the trial says nothing of the candidates.
                Err(fault) if fault.status == Status::Timeout && shortcuts.timeout.is_some() => {
                    return Ok(());
                }
                Err(fault) => {
                    let status = fault.status.name();
                    let name = &self.start.name;
                    return Err(Error::new(format!(
                        "the start, {name}, is {status}: {}",
                        fault.error
                    )));
                }
            }
        }
        self.objective.add_trial(running, &trials_by_input);
        Ok(())
    }
}
