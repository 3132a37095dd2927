//! The second and third steps of a search: picks a winner among the best candidates, and then
//! prunes the parameters that it does not need. A *score* is the mean logarithm of a candidate's
//! ratios to the untuned allocator, and lower is better: a gap of 0.01 is about 1%.

use std::ops::Range;

use super::space::{Point, apply_point, spec_at};
use super::state::Candidate;
use super::{CLEAR_LOSS, Search};
use crate::base::error::Result;
use crate::model::suite::AllocatorSpec;
use crate::stats;

/// One round of the selection: the best `finalists` get this many more `trials`.
pub(super) struct Round {
    pub finalists: usize,
    pub trials: usize,
}

/// The fewer candidates are left, the closer they are, and the more trials they need.
pub(super) const FINAL_ROUNDS: [Round; 2] =
    [Round { finalists: 8, trials: 2 }, Round { finalists: 4, trials: 5 }];
/// A gap between scores that is too wide for more trials to close.
const DECISIVE_GAP: f64 = 3.0 * CLEAR_LOSS;
/// The usual number of trials to decide whether a parameter is needed.
pub(super) const PRUNING_TRIALS: usize = 5;
/// A parameter stays if the score is worse by more than this without it.
const TOLERATED_LOSS: f64 = 0.015;
/// A loss in this range is too near that line to call, and gets up to twice the trials.
const UNCLEAR_LOSS: Range<f64> = 0.5 * TOLERATED_LOSS..2.5 * TOLERATED_LOSS;

impl Search<'_> {
    /// The best point after the final rounds. `None` if no candidate runs within the bounds.
    pub(super) fn select_winner(&mut self) -> Result<Option<Point>> {
        let mut indices = self.ranking();
        for round in FINAL_ROUNDS {
            let best = indices.first().map_or(0.0, |&first| self.score_at(first));
            indices.retain(|&index| self.score_at(index) < best + DECISIVE_GAP);
            indices.truncate(round.finalists);
            let mut finalists: Vec<_> =
                indices.iter().map(|&index| self.finding.candidates[index].clone()).collect();
            self.add_trials(&mut finalists, round.trials)?;
            for (&index, finalist) in indices.iter().zip(finalists) {
                self.finding.candidates[index] = finalist;
            }
            indices = self.ranking().into_iter().filter(|index| indices.contains(index)).collect();
        }
        Ok(indices.first().map(|&index| self.finding.candidates[index].point.clone()))
    }

    /// Takes out the winner's parameters one by one, and puts back those that it is worse without.
    ///
    /// Each simpler point is compared with the winner itself, so that small losses cannot add up.
    pub(super) fn prune(&mut self, winner: Point) -> Result<Point> {
        let mut kept = winner.clone();
        // Last first, since the first axis, the class, decides which others have an effect.
        for key in winner.keys().rev() {
            let mut without_key = kept.clone();
            without_key.shift_remove(key);
            let simpler = apply_point(self.start, self.axes, &without_key)?;
            // The value is the one that applies anyway, so it goes with no need to measure.
            if have_same_settings(&spec_at(self.start, self.axes, &kept)?, &simpler.spec) {
                kept = simpler.effective;
                continue;
            }
            let [full, pruned] = self.measure_pair(&winner, &simpler.effective)?;
            if self.score(&pruned) - self.score(&full) <= TOLERATED_LOSS {
                kept = simpler.effective;
            } else if full.ratios().is_some() && pruned.ratios().is_some() {
                // The parameter stays. Record what it is worth, for the report.
                let with = stats::mean(self.objective_logs(&full));
                let without = stats::mean(self.objective_logs(&pruned));
                self.finding.mattered.insert(key.clone(), (without - with).exp());
            }
        }
        self.finding.mattered.retain(|key, _| kept.contains_key(key));
        Ok(kept)
    }

    /// Measures two points side by side, until it is clear whether the second is worse.
    fn measure_pair(&mut self, full: &Point, pruned: &Point) -> Result<[Candidate; 2]> {
        let mut pair = [Candidate::new(full.clone()), Candidate::new(pruned.clone())];
        for trials in 1..=2 * PRUNING_TRIALS {
            self.add_trial(&mut pair)?;
            let [full, pruned] = &pair;
            let loss = self.score(pruned) - self.score(full);
            let is_obvious = trials >= 2 && loss > DECISIVE_GAP;
            let is_settled = trials >= PRUNING_TRIALS && !UNCLEAR_LOSS.contains(&loss);
            if is_obvious || is_settled {
                break;
            }
        }
        Ok(pair)
    }
}

/// Whether two allocators differ at most in spelling out a default.
fn have_same_settings(left: &AllocatorSpec, right: &AllocatorSpec) -> bool {
    left.config.params().all(|param| left.config.get(param) == right.config.get(param))
        && left.options == right.options
        && left.env == right.env
}
