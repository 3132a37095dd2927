//! The first step of a search: tries new candidates, a batch at a time, until the budget is spent.
//!
//! The finding's *guesses* come first. This file decides how to draw each later candidate, and
//! `proposals` does the drawing. It gives a *place* on each axis: a number that the axis turns into
//! its parameter's value.

use super::proposals::{self, Observation};
use super::schedule::{Budget, Step};
use super::scoring::CLEAR_LOSS;
use super::search::Search;
use super::space::{Point, apply_point, have_same_settings, places_of, spec_at};
use super::state::Candidate;
use crate::base::error::Result;
use crate::runner::derive_seed;
use crate::stats::{self, Ratio};

/// This many candidates run together, and share one run of the start (the untuned allocator).
pub(super) const BATCH_SIZE: usize = 3;
/// Guesses do not depend on each other's results, so more of them can share that run.
const GUESS_BATCH_SIZE: usize = 6;
/// After guesses, a new candidate changes one of this many best ones…
const PARENTS: usize = 3;
/// …and this share of them take their changes from another of those.
const MERGED_SHARE: f64 = 0.4;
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
/// The share of the progress bar that stands for exploring.
pub(super) const PROGRESS_SHARE: f64 = 0.5;

impl Search<'_> {
    pub(super) fn explore(&mut self) -> Result<()> {
        loop {
            let batch = self.next_batch();
            if batch.is_empty() {
                return Ok(());
            }
            self.measure_batch(batch)?;
            self.finding.search_ms = self.elapsed().as_millis() as u64;
            self.finding.update_summary();
            self.record_best_so_far();
            let progress = PROGRESS_SHARE * self.budget_spent().min(1.0);
            (self.on_progress)(self.finding, progress);
        }
    }

    /// The share of the budget for exploring that is spent.
    fn budget_spent(&self) -> f64 {
        match self.schedule.budget {
            Budget::Candidates(count) => self.finding.candidates.len() as f64 / count as f64,
            Budget::Time(_) => self.elapsed().div_duration_f64(self.end_of(Step::Explore)),
        }
    }

    /// How many more candidates the budget has room for now, beside one run of the start.
    fn room_for_candidates(&self) -> usize {
        let tried = self.finding.candidates.len();
        match self.schedule.budget {
            Budget::Candidates(count) => count.saturating_sub(tried),
            // Where runs are long, the first batch matters more than selecting and pruning do.
            Budget::Time(_) if tried == 0 => {
                self.room_for_runs(Step::Prune).saturating_sub(1).max(1)
            }
            Budget::Time(_) => self.room_for_runs(Step::Explore).saturating_sub(1),
        }
    }

    /// Candidates that have not been tried. Empty if the budget or the space has none left.
    fn next_batch(&self) -> Vec<Candidate> {
        let room = self.room_for_candidates();
        let mut batch = Vec::new();
        for guess in &self.finding.guesses {
            let candidate = self.candidate_of(guess);
            if batch.len() < room.min(GUESS_BATCH_SIZE) && self.is_new(&candidate, &batch) {
                batch.push(candidate);
            }
        }
        if !batch.is_empty() || self.axes.is_empty() {
            return batch;
        }
        // Each batch has a seed of its own, so that a resumed search draws the same numbers. The
        // search's seed is inverted to keep these apart from the seeds of trials.
        let tried = self.finding.candidates.len();
        let mut rng = fastrand::Rng::with_seed(derive_seed(!self.seed, tried as u64));
        while batch.len() < room.min(BATCH_SIZE) {
            let proposal = self.propose_variation(&batch, &mut rng);
            let Some(candidate) = proposal.or_else(|| self.propose(&batch, &mut rng)) else {
                break;
            };
            batch.push(candidate);
        }
        batch
    }

    fn is_new(&self, candidate: &Candidate, pending: &[Candidate]) -> bool {
        self.finding.candidates.iter().chain(pending).all(|other| other.point != candidate.point)
    }

    /// A good candidate with one parameter changed, or with the parameters of another good one
    /// added. Good guesses are near the best point, and a draw on every axis at once would undo
    /// them. `None` if the search had no guesses, or all such variations have been tried.
    fn propose_variation(
        &self,
        pending: &[Candidate],
        rng: &mut fastrand::Rng,
    ) -> Option<Candidate> {
        if self.finding.guesses.is_empty() {
            return None;
        }
        let gainers = self.ranking().into_iter().filter(|&index| self.score_at(index) < 0.0);
        let mut parents: Vec<_> = gainers
            .take(PARENTS)
            .map(|index| self.finding.candidates[index].point.clone())
            .collect();
        if parents.len() < PARENTS {
            // The start.
            parents.push(Point::new());
        }
        for _ in 0..GUIDED_ATTEMPTS {
            // The lesser of two draws favours the better parents.
            let parent = &parents[rng.usize(..parents.len()).min(rng.usize(..parents.len()))];
            let mut point = parent.clone();
            if rng.f64() < MERGED_SHARE {
                point.extend(parents[rng.usize(..parents.len())].clone());
            } else {
                let axis = &self.axes[rng.usize(..self.axes.len())];
                point.insert(axis.key.clone(), axis.value_at(proposals::bold(axis, rng)));
            }
            let candidate = self.candidate_of(&point);
            if self.differ(parent, &candidate.point) && self.is_new(&candidate, pending) {
                return Some(candidate);
            }
        }
        None
    }

    /// Whether the allocator takes both points, and behaves differently with them.
    fn differ(&self, left: &Point, right: &Point) -> bool {
        match (spec_at(self.start, left), spec_at(self.start, right)) {
            (Ok(left), Ok(right)) => !have_same_settings(&left, &right),
            _ => false,
        }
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
            if self.is_new(&candidate, pending) {
                return Some(candidate);
            }
        }
        None
    }

    /// The candidate at a point, less the parameters that have no effect there. If the allocator
    /// refuses its values, it has an error from the outset.
    fn candidate_of(&self, point: &Point) -> Candidate {
        let mut candidate = match apply_point(self.start, point) {
            Ok(applied) => Candidate::new(applied.effective),
            Err(error) => {
                Candidate { error: Some(error.to_string()), ..Candidate::new(point.clone()) }
            }
        };
        candidate.places = places_of(self.axes, &candidate.point);
        candidate
    }

    /// The candidate with this place on each axis.
    fn candidate_at(&self, places: &[f64]) -> Candidate {
        let axes = || self.axes.iter().zip(places);
        let drawn: Point =
            axes().map(|(axis, &place)| (axis.key.clone(), axis.value_at(place))).collect();
        let mut candidate = self.candidate_of(&drawn);
        candidate.places = axes()
            .map(|(axis, &place)| candidate.point.contains_key(&axis.key).then_some(place))
            .collect();
        candidate
    }

    /// Gives each candidate one trial, and a second unless it is a clear loser, the objective is
    /// steady or time is short. Adds all to the finding.
    fn measure_batch(&mut self, mut batch: Vec<Candidate>) -> Result<()> {
        self.add_trial(&mut batch)?;
        let all = self.finding.candidates.iter().chain(&batch);
        // The start counts too, with its score of 0.
        let best = all.map(|candidate| self.score(candidate)).fold(0.0, f64::min);
        let is_contender = |candidate: &Candidate| {
            // A guess is likelier to gain than a draw, so a lucky rival does not rule it out.
            let rival = if self.finding.guesses.contains(&candidate.point) { 0.0 } else { best };
            self.score(candidate) < rival + CLEAR_LOSS
        };
        let (mut contenders, losers): (Vec<_>, Vec<_>) = batch.into_iter().partition(is_contender);
        if !self.has_steady_objective() && contenders.len() < self.room_for_runs(Step::Explore) {
            self.add_trial(&mut contenders)?;
        }
        self.finding.candidates.extend(contenders);
        self.finding.candidates.extend(losers);
        self.update_noise();
        Ok(())
    }

    /// Notes the leading candidate, so that an interrupted search has something to show.
    fn record_best_so_far(&mut self) {
        let Some(&index) = self.ranking().first() else { return };
        let best = self.finding.candidates[index].clone();
        self.finding.set_best(&best.point);
        let ratio = stats::mean(self.objective.logs(&best)).exp();
        self.finding.gain = Some(Ratio { ratio, low: None, high: None });
    }
}
