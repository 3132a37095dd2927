//! Ranks the candidates of a search from their few, noisy trials.
//!
//! A *score* is the typical logarithm of the objective's ratios to the start, and lower is better: a
//! gap of 0.01 is about 1%. A gain counts only as far as the candidate is likely to keep the bounds,
//! so that one slow run does not rule out a lean candidate, and one fast run does not make a winner.

use statrs::distribution::{ContinuousCDF, Normal};

use super::search::Search;
use super::state::Candidate;
use crate::model::resource::{Resource, TimeAndMemory};
use crate::stats;

/// A candidate whose score is this far behind the best after one trial is a clear loser.
pub(super) const CLEAR_LOSS: f64 = 0.05;
// Real scores are logarithms of ratios, and so are near 0. These two sort far behind them.
/// The score of a candidate that could not be run.
const FAILED_SCORE: f64 = 100.0;
/// What missing one of the user's bounds adds to a score.
const OUT_OF_BOUNDS_PENALTY: f64 = 10.0;
/// A candidate with less than this chance of keeping the bounds is taken to miss them.
const HOPELESS: f64 = 0.03;
/// In a search from guesses, each parameter adds this to a score. It is about the noise in peak
/// memory. Without it, a candidate with a parameter that does nothing could win by luck.
const COST_OF_PARAMETER: f64 = 0.002;
/// What is assumed of the noise counts as much as this many trials.
const ASSUMED_TRIALS: f64 = 2.0;

/// The standard deviations of the logarithms of one trial's ratios.
#[derive(Clone, Copy)]
pub(super) struct Noise {
    resources: TimeAndMemory<f64>,
    objective: f64,
}

impl Noise {
    /// That of a shared machine, until some candidate has had two trials.
    pub const ASSUMED: Self =
        Self { resources: TimeAndMemory { time: 0.06, memory: 0.01 }, objective: 0.06 };
}

/// The standard deviation within the series, which may each have a mean of their own.
fn pooled_deviation<'a>(all_series: impl Iterator<Item = &'a [f64]>, assumed: f64) -> f64 {
    let mut squares = ASSUMED_TRIALS * assumed.powi(2);
    let mut degrees_of_freedom = ASSUMED_TRIALS;
    for series in all_series.filter(|series| series.len() > 1) {
        let count = (series.len() - 1) as f64;
        squares += count * stats::variance(series);
        degrees_of_freedom += count;
    }
    (squares / degrees_of_freedom).sqrt()
}

/// The mean, less the highest and the lowest of three or more. One stall of the machine, in a run of
/// the start, would otherwise favour that trial's candidates for the rest of the search.
fn typical(logs: &[f64]) -> f64 {
    let mut sorted = logs.to_vec();
    sorted.sort_by(f64::total_cmp);
    match &sorted[..] {
        [_, middle @ .., _] if !middle.is_empty() => stats::mean(middle),
        all => stats::mean(all),
    }
}

impl Search<'_> {
    /// Below 0 if the candidate gains.
    pub(super) fn typical_loss(&self, candidate: &Candidate) -> f64 {
        typical(&self.objective.as_losses(self.objective.logs(candidate)))
    }

    /// Estimates the noise from all the candidates so far.
    pub(super) fn update_noise(&mut self) {
        let candidates = &self.finding.candidates;
        for resource in Resource::ALL {
            let all_series = candidates.iter().map(|candidate| &candidate.logs[resource][..]);
            self.noise.resources[resource] =
                pooled_deviation(all_series, Noise::ASSUMED.resources[resource]);
        }
        self.noise.objective = if self.has_steady_objective() {
            self.noise.resources.memory
        } else {
            let all_series = candidates.iter().map(|candidate| self.objective.logs(candidate));
            pooled_deviation(all_series, Noise::ASSUMED.objective)
        };
    }

    /// The standard error of the candidate's mean loss.
    pub(super) fn standard_error(&self, candidate: &Candidate) -> f64 {
        self.noise.objective / (candidate.trials() as f64).sqrt()
    }

    /// The chance that the candidate's true ratios are within the bounds.
    pub(super) fn chance_within_bounds(&self, candidate: &Candidate) -> f64 {
        let mut chance = 1.0;
        for resource in Resource::ALL {
            let Some(bound) = self.objective.tuning.bounds[resource] else { continue };
            if candidate.ratio(resource).is_none() {
                return 0.0;
            }
            let error = self.noise.resources[resource] / (candidate.trials() as f64).sqrt();
            chance *=
                Normal::standard().cdf((bound.ln() - typical(&candidate.logs[resource])) / error);
        }
        chance
    }

    pub(super) fn score(&self, candidate: &Candidate) -> f64 {
        if candidate.error.is_some() || candidate.trials() == 0 {
            return FAILED_SCORE;
        }
        let chance = self.chance_within_bounds(candidate);
        if chance < HOPELESS {
            let missed = self.objective.missed_bound(candidate);
            return OUT_OF_BOUNDS_PENALTY
                + missed.and_then(|it| candidate.ratio(it)).map_or(0.0, f64::ln);
        }
        let loss = self.typical_loss(candidate);
        let expected = if loss < 0.0 { loss * chance } else { loss };
        if self.finding.guesses.is_empty() {
            return expected;
        }
        expected + COST_OF_PARAMETER * candidate.point.len() as f64
    }

    /// The score of the finding's candidate with this index.
    pub(super) fn score_at(&self, index: usize) -> f64 {
        self.score(&self.finding.candidates[index])
    }

    /// The indices of the candidates that ran and may be within the bounds, best first.
    pub(super) fn ranking(&self) -> Vec<usize> {
        let scores: Vec<_> = self.finding.candidates.iter().map(|it| self.score(it)).collect();
        // Half the penalty lies well between the real scores and those that have the penalty.
        let mut ranking: Vec<_> = (0..scores.len())
            .filter(|&index| scores[index] < OUT_OF_BOUNDS_PENALTY / 2.0)
            .collect();
        ranking.sort_by(|&left, &right| scores[left].total_cmp(&scores[right]));
        ranking
    }
}
