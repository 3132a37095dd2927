//! The first step of a search: tries new candidates, a batch at a time, until the budget is spent.
//!
//! This file decides how many to try and how to draw each. `proposals` does the drawing. It gives a
//! *place* on each axis: a number that the axis turns into its parameter's value.

use std::time::Instant;

use super::confirmation::CONFIRMING_TRIALS;
use super::proposals::{self, Observation};
use super::selection::{FINAL_ROUNDS, PRUNING_TRIALS};
use super::space::{Point, apply_point};
use super::state::Candidate;
use super::{Budget, CLEAR_LOSS, Search};
use crate::base::error::Result;
use crate::runner::derive_seed;
use crate::stats::{self, Ratio};

/// This many candidates run together, and share one run of the start (the untuned allocator).
const BATCH_SIZE: usize = 3;
/// This many candidates are drawn at random, before there is enough to learn from.
const RANDOM_CANDIDATES: usize = 9;
// A draw may repeat a point that was tried. Each further attempt may then look more widely.
/// The attempts that may be a small step from a good candidate.
const STEP_ATTEMPTS: usize = 20;
/// The attempts after which draws are purely random.
const GUIDED_ATTEMPTS: usize = 40;
/// The attempts after which the space counts as exhausted.
const MAX_ATTEMPTS: usize = 300;
/// The share of the budget before which no small steps are taken. Then they grow ever likelier.
const STEPS_BEGIN: f64 = 0.1;
/// Exploring gets at least this share of a time budget, whatever the later steps are expected to
/// take.
const MIN_TIME_SHARE: f64 = 0.3;
/// The share of the progress bar that stands for exploring.
const PROGRESS_SHARE: f64 = 0.7;

impl Search<'_> {
    pub(super) fn explore(&mut self) -> Result<()> {
        while self.budget_spent() < 1.0 {
            let began = Instant::now();
            let batch = self.next_batch();
            if batch.is_empty() {
                break;
            }
            self.measure_batch(batch)?;
            self.finding.search_ms += began.elapsed().as_millis() as u64;
            self.finding.update_summary();
            self.record_best_so_far();
            let progress = PROGRESS_SHARE * self.budget_spent().min(1.0);
            (self.on_progress)(self.finding, progress);
        }
        Ok(())
    }

    /// The share of the budget for exploring that is spent.
    fn budget_spent(&self) -> f64 {
        match self.budget {
            Budget::Candidates(count) => self.finding.candidates.len() as f64 / count as f64,
            Budget::Time(budget) => {
                let budget_ms = budget.as_millis() as f64;
                let spent_ms = self.finding.search_ms as f64;
                // Set time aside for the later steps, at the mean cost of a trial so far. Each
                // trial uses one seed, so the seeds count the trials.
                let trials_so_far = self.finding.seeds_used.max(1) as f64;
                let later_ms = self.later_trials() as f64 * spent_ms / trials_so_far;
                spent_ms / (budget_ms - later_ms).max(MIN_TIME_SHARE * budget_ms)
            }
        }
    }

    /// A rough cost of the steps after exploring, in trials of one batch.
    fn later_trials(&self) -> usize {
        let selecting: usize =
            FINAL_ROUNDS.iter().map(|round| round.finalists * round.trials / BATCH_SIZE).sum();
        // These two steps run fewer allocators at a time, so a trial of theirs counts as a half.
        // The number of parameters to prune is not known yet, and is guessed from that of the axes.
        let pruning = PRUNING_TRIALS * (self.axes.len().min(6) + 2) / 2;
        let confirming = CONFIRMING_TRIALS / 2;
        selecting + pruning + confirming
    }

    /// Candidates that have not been tried. Empty if the space has none left.
    fn next_batch(&self) -> Vec<Candidate> {
        let tried = self.finding.candidates.len();
        let size = match self.budget {
            Budget::Candidates(count) => BATCH_SIZE.min(count - tried),
            Budget::Time(_) => BATCH_SIZE,
        };
        // Each batch has a seed of its own, so that a resumed search draws the same numbers. The
        // search's seed is inverted to keep these apart from the seeds of trials.
        let mut rng = fastrand::Rng::with_seed(derive_seed(!self.seed, tried as u64));
        let mut batch = Vec::new();
        while batch.len() < size {
            let Some(candidate) = self.propose(&batch, &mut rng) else { break };
            batch.push(candidate);
        }
        batch
    }

    /// A candidate that is neither tried nor `pending`, if one can be found.
    fn propose(&self, pending: &[Candidate], rng: &mut fastrand::Rng) -> Option<Candidate> {
        let tried = &self.finding.candidates;
        let observations: Vec<_> = tried
            .iter()
            .map(|candidate| Observation {
                places: &candidate.places,
                score: self.score(candidate),
            })
            .collect();
        let ranking = self.ranking();
        let wants_step = rng.f64() < self.budget_spent() - STEPS_BEGIN;
        for attempt in 0..MAX_ATTEMPTS {
            let one_of_best_two = ranking.get(rng.usize(..2));
            let places = if attempt >= GUIDED_ATTEMPTS {
                proposals::random(self.axes, rng)
            } else if tried.len() < RANDOM_CANDIDATES {
                proposals::near_start(self.axes, self.start, rng)
            } else if let Some(&good) = one_of_best_two
                && wants_step
                && attempt < STEP_ATTEMPTS
            {
                proposals::small_step(self.axes, &tried[good].places, rng)
            } else {
                proposals::estimated(self.axes, &observations, rng)
            };
            let candidate = self.candidate_at(&places);
            if tried.iter().chain(pending).all(|other| other.point != candidate.point) {
                return Some(candidate);
            }
        }
        None
    }

    /// The candidate with this place on each axis, less the axes that have no effect there. If the
    /// allocator refuses its values, it has an error from the outset.
    fn candidate_at(&self, places: &[f64]) -> Candidate {
        let axes = || self.axes.iter().zip(places);
        let drawn: Point =
            axes().map(|(axis, &place)| (axis.key.clone(), axis.value_at(place))).collect();
        let mut candidate = match apply_point(self.start, self.axes, &drawn) {
            Ok(applied) => Candidate::new(applied.effective),
            Err(error) => Candidate { error: Some(error.to_string()), ..Candidate::new(drawn) },
        };
        candidate.places = axes()
            .map(|(axis, &place)| candidate.point.contains_key(&axis.key).then_some(place))
            .collect();
        candidate
    }

    /// Gives each candidate one trial, and a second unless it is a clear loser. Adds all to the
    /// finding.
    fn measure_batch(&mut self, mut batch: Vec<Candidate>) -> Result<()> {
        self.add_trial(&mut batch)?;
        let all = self.finding.candidates.iter().chain(&batch);
        // The start counts too, with its score of 0.
        let best = all.map(|candidate| self.score(candidate)).fold(0.0, f64::min);
        let (mut contenders, losers): (Vec<_>, Vec<_>) =
            batch.into_iter().partition(|candidate| self.score(candidate) < best + CLEAR_LOSS);
        self.add_trial(&mut contenders)?;
        self.finding.candidates.extend(contenders);
        self.finding.candidates.extend(losers);
        Ok(())
    }

    /// Notes the leading candidate, so that an interrupted search has something to show.
    fn record_best_so_far(&mut self) {
        let Some(&index) = self.ranking().first() else { return };
        let best = self.finding.candidates[index].clone();
        self.finding.set_best(&best.point);
        let ratio = stats::mean(self.objective_logs(&best)).exp();
        self.finding.gain = Some(Ratio { ratio, low: None, high: None });
    }
}
