//! Searches an allocator's parameters for one workload, and proves the gain or says that there is
//! none.
//!
//! The *start* is the allocator as it is configured now. An *axis* is a parameter that may vary, a
//! *point* gives values to some axes, and a *candidate* is a point with its measurements. Every
//! figure is a ratio to the start, which runs in each trial too. The *objective* is the measure to
//! improve, and a *bound* is the user's limit on the ratio of time or of memory. The *finding* is
//! all that one search has learnt so far: its candidates, the best point and the verdict. It is
//! what is printed, and what is saved for `--resume`.
//!
//! A [`Search`] has four steps:
//!
//! 1. Explore (`explore`): many candidates get a trial or two each.
//! 2. Select (`selection`): the best few run again, and one wins.
//! 3. Prune (`selection`): each of its parameters that makes no difference goes back to the start's
//!    value.
//! 4. Confirm (`confirmation`): what is left runs on fresh seeds. Only that figure is reported,
//!    since the best of many is partly luck.
//!
//! [`Tuner`] runs one search for each benchmark of a suite.

mod confirmation;
mod explore;
mod export;
mod proposals;
mod reservoir;
mod selection;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod tuner;
mod vetting;

use std::time::Duration;

pub(crate) use state::{FORMAT, Finding, TuningState, TuningVerdict, describe};
pub(crate) use tuner::{Observer, Tuner, prepare};

use crate::base::error::{Error, Result};
use crate::model::metric::Better;
use crate::model::plan::Benchmark;
use crate::model::resource::{Resource, TimeAndMemory};
use crate::model::result::{Criterion, Measure};
use crate::model::suite::{AllocatorSpec, Axis, Goal, Tuning};
use crate::runner::{Runner, TrialSeed};
use crate::stats;
use space::{Point, default_axes, spec_at};
use state::Candidate;

/// A candidate whose score is this far behind the best after one trial is a clear loser.
const CLEAR_LOSS: f64 = 0.05;
// Real scores are logarithms of ratios, and so are near 0. These two sort far behind them.
/// The score of a candidate that could not be run.
const FAILED_SCORE: f64 = 100.0;
/// What missing one of the user's bounds adds to a score.
const OUT_OF_BOUNDS_PENALTY: f64 = 10.0;

/// When a search stops exploring.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Budget {
    Candidates(usize),
    /// For the whole search, including the steps after exploring.
    Time(Duration),
}

/// The search for one benchmark. [`Search::run`] does the work, and writes to `finding`.
pub(crate) struct Search<'a> {
    pub runner: &'a mut dyn Runner,
    pub benchmark: &'a Benchmark,
    pub start: &'a AllocatorSpec,
    pub tuning: &'a Tuning,
    pub axes: &'a [Axis],
    pub seed: u64,
    pub budget: Budget,
    /// The fewest trials to confirm with.
    pub trials: usize,
    pub finding: &'a mut Finding,
    /// Called after each batch, with the finding so far and the share of the work that is done.
    pub on_progress: &'a mut dyn FnMut(&Finding, f64),
}

impl Search<'_> {
    /// Goes on from what the finding has. After an error, the finding still has the best so far.
    pub fn run(mut self) -> Result<()> {
        // A reservoir's size either works or does not. There is no ratio to score, so a bisection
        // takes the place of the four steps.
        if self.tuning.minimize == Goal::Reservoir {
            return self.smallest_reservoir();
        }
        self.explore()?;
        // `mattered` says what each kept parameter is worth. Pruning fills it, and an interrupted
        // search may have left entries.
        self.finding.mattered.clear();
        let Some(winner) = self.select_winner()? else {
            let note = self.why_no_winner();
            self.finding.gain = None;
            self.finding.set_no_gain(note);
            self.finding.update_summary();
            return Ok(());
        };
        let point = self.prune(winner)?;
        if point.is_empty() {
            self.finding.gain = None;
            self.finding.set_no_gain("no parameter made a difference".into());
        } else {
            self.confirm(point)?;
        }
        self.finding.update_summary();
        Ok(())
    }

    /// For each of a candidate's trials, the logarithm of the objective's ratio to the start.
    fn objective_logs<'c>(&self, candidate: &'c Candidate) -> &'c [f64] {
        match self.tuning.minimize.measure() {
            Measure::Time => &candidate.logs.time,
            Measure::Memory => &candidate.logs.memory,
            _ => &candidate.objective_logs,
        }
    }

    /// The same, negated if higher is better, so that below 0 is always a gain.
    fn objective_losses(&self, candidate: &Candidate) -> Vec<f64> {
        let measure = self.tuning.minimize.measure();
        // This is `None` if the objective is not one of the user's metrics, as time is not, and
        // also if it is one that has no `better`. In both cases lower is taken to be better.
        let better = self.benchmark.user_metrics().get(measure.name()).copied().flatten();
        let criterion = Criterion { measure, better: better.or(Some(Better::Lower)) };
        criterion.as_losses(self.objective_logs(candidate))
    }

    /// The first resource whose bound these ratios miss.
    fn missed_bound(&self, ratios: TimeAndMemory<f64>) -> Option<Resource> {
        Resource::ALL.into_iter().find(|&resource| {
            self.tuning.bounds[resource].is_some_and(|bound| ratios[resource] > bound)
        })
    }

    /// Lower is better. Within the bounds, it is the mean of the objective's losses.
    fn score(&self, candidate: &Candidate) -> f64 {
        let Some(ratios) = candidate.ratios() else { return FAILED_SCORE };
        match self.missed_bound(ratios) {
            Some(resource) => OUT_OF_BOUNDS_PENALTY + ratios[resource].ln(),
            None => stats::mean(&self.objective_losses(candidate)),
        }
    }

    /// The score of the finding's candidate with this index.
    fn score_at(&self, index: usize) -> f64 {
        self.score(&self.finding.candidates[index])
    }

    /// The indices of the candidates that ran and are within the bounds, best first.
    fn ranking(&self) -> Vec<usize> {
        // Half the penalty lies well between the real scores and those that have the penalty.
        let mut ranking: Vec<_> = (0..self.finding.candidates.len())
            .filter(|&index| self.score_at(index) < OUT_OF_BOUNDS_PENALTY / 2.0)
            .collect();
        ranking.sort_by(|&left, &right| self.score_at(left).total_cmp(&self.score_at(right)));
        ranking
    }

    /// A seed that no earlier trial of this search has used.
    fn next_trial_seed(&mut self) -> TrialSeed {
        self.finding.seeds_used += 1;
        TrialSeed::new(self.seed, self.finding.seeds_used)
    }

    /// Adds trials to each candidate that has not failed. Fails only if the start cannot be run.
    fn add_trials(&mut self, candidates: &mut [Candidate], trials: usize) -> Result<()> {
        for _ in 0..trials {
            self.add_trial(candidates)?;
        }
        Ok(())
    }

    fn add_trial(&mut self, candidates: &mut [Candidate]) -> Result<()> {
        let running: Vec<_> =
            candidates.iter_mut().filter(|candidate| candidate.error.is_none()).collect();
        if running.is_empty() {
            return Ok(());
        }
        let mut specs = vec![self.start.clone()];
        for candidate in &running {
            specs.push(spec_at(self.start, self.axes, &candidate.point)?);
        }
        let specs: Vec<_> = specs.iter().collect();
        let seed = self.next_trial_seed();
        let mut outcomes = self.runner.run_trial(self.benchmark, &specs, seed)?;
        let start_trial = outcomes.remove(0).map_err(|fault| {
            let status = fault.status.name();
            Error::new(format!("the start, {}, is {status}: {}", self.start.name, fault.error))
        })?;
        for (candidate, outcome) in running.into_iter().zip(outcomes) {
            match outcome {
                Ok(trial) => {
                    // Time and memory get an entry for every trial. Only a peak can be missing, and
                    // it then counts as equal to the start's: 0 is the logarithm of 1.
                    for resource in Resource::ALL {
                        let log = resource.measure().log_ratio(&trial, &start_trial).unwrap_or(0.0);
                        candidate.logs[resource].push(log);
                    }
                    // Any other objective may be missing, or 0 or less, as a user's metric can be.
                    // The candidate then has nothing to be ranked by, and fails.
                    let objective = self.tuning.minimize.measure();
                    if !matches!(objective, Measure::Time | Measure::Memory) {
                        match objective.log_ratio(&trial, &start_trial).filter(|it| it.is_finite())
                        {
                            Some(log) => candidate.objective_logs.push(log),
                            None => {
                                let name = objective.name();
                                candidate.error = Some(format!("{name} is not above 0"));
                            }
                        }
                    }
                }
                Err(fault) => {
                    candidate.error = Some(format!("{}: {}", fault.status.name(), fault.error))
                }
            }
        }
        Ok(())
    }
}
