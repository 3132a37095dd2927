//! The middle steps of a search: picks a winner among the best candidates by successive halving,
//! and then prunes the parameters that it does not need. `scoring` defines the *score*.

use std::ops::Range;

use super::confirmation::MIN_GAIN;
use super::explore::PROGRESS_SHARE;
use super::schedule::{Budget, Step};
use super::scoring::CLEAR_LOSS;
use super::search::Search;
use super::space::{Point, apply_point, have_same_settings, spec_at};
use super::state::Candidate;
use crate::base::error::Result;
use crate::stats::{self, Ratio, USUAL_RISK};

/// One round of the selection, in which the best `finalists` get more trials.
struct Round {
    finalists: usize,
    /// How many, if the budget is a number of candidates.
    trials: usize,
}

/// The fewer candidates are left, the closer they are, and the more trials they need.
const ROUNDS: [Round; 3] = [
    Round { finalists: 8, trials: 2 },
    Round { finalists: 4, trials: 5 },
    Round { finalists: 2, trials: 0 },
];
/// The most trials in a round, however much time there is.
const MAX_ROUND_TRIALS: usize = 20;
/// A gap between scores that is too wide for more trials to close.
const DECISIVE_GAP: f64 = 3.0 * CLEAR_LOSS;
/// The usual number of trials to decide whether a parameter is needed.
const PRUNING_TRIALS: usize = 5;
/// The fewest for one that stays. With two, the interval of "without it" is too wide to say anything.
const MIN_PRUNING_TRIALS: usize = 3;
/// A trial of pruning runs the start, and the winner with and without the parameter.
const RUNS_IN_PRUNING_TRIAL: usize = 3;
/// A parameter stays if the objective is worse by more than this without it.
const TOLERATED_LOSS: f64 = 0.015;
/// A loss in this range is too near that line to call, and gets up to twice the trials.
const UNCLEAR_LOSS: Range<f64> = 0.5 * TOLERATED_LOSS..2.5 * TOLERATED_LOSS;

/// The winner with and without one parameter, measured side by side.
struct Ablation {
    full: Candidate,
    pruned: Candidate,
}

impl Search<'_> {
    /// The points that still seem to gain after the rounds, best first.
    pub(super) fn select_finalists(&mut self) -> Result<Vec<Point>> {
        let mut indices = self.ranking();
        let mut eliminated = Vec::new();
        // Only time needs more trials to be judged.
        let is_decided = self.has_steady_objective() && self.objective.tuning.bounds.time.is_none();
        let rounds = if is_decided { &[][..] } else { &ROUNDS };
        for (number, round) in rounds.iter().enumerate() {
            indices.retain(|&index| self.may_gain(&self.finding.candidates[index]));
            let close = indices.iter().filter(|&&index| self.may_overtake(index, indices[0]));
            let room = self.room_for_runs(Step::Select).saturating_sub(1);
            let count = close.count().min(round.finalists).min(room);
            if count < 2 {
                break;
            }
            eliminated.splice(..0, indices.split_off(count));
            let trials = self.trials_in_round(round, count, ROUNDS.len() - number);
            self.race(&indices, trials)?;
            indices = self.ranking().into_iter().filter(|index| indices.contains(index)).collect();
        }
        indices.extend(eliminated);
        let candidates = indices.into_iter().map(|index| &self.finding.candidates[index]);
        let gainers = candidates.filter(|candidate| self.typical_loss(candidate) < -MIN_GAIN);
        Ok(gainers.map(|candidate| candidate.point.clone()).collect())
    }

    /// Whether a gain is within a standard error of what the candidate has shown.
    fn may_gain(&self, candidate: &Candidate) -> bool {
        self.typical_loss(candidate) - self.standard_error(candidate) < -MIN_GAIN
    }

    /// Whether more trials could put the candidate with this index ahead of the leader.
    fn may_overtake(&self, index: usize, leader: usize) -> bool {
        let luck = 2.0 * self.standard_error(&self.finding.candidates[leader]);
        // The leanest may yet prove too slow, so a gap in memory decides nothing.
        self.has_steady_objective()
            || self.score_at(index) < self.score_at(leader) + DECISIVE_GAP + luck
    }

    /// With a budget of time, the rounds that are left get equal parts of it.
    fn trials_in_round(&self, round: &Round, finalists: usize, rounds_left: usize) -> usize {
        let Budget::Time(_) = self.schedule.budget else { return round.trials };
        let time = self.time_left(Step::Select) / rounds_left as u32;
        let cost = self.schedule.costs.of_trial(&self.inputs.seen, finalists + 1);
        (time.div_duration_f64(cost) as usize).clamp(1, MAX_ROUND_TRIALS)
    }

    /// Adds trials to the candidates with these indices, as far as time allows.
    fn race(&mut self, indices: &[usize], trials: usize) -> Result<()> {
        let mut finalists: Vec<_> =
            indices.iter().map(|&index| self.finding.candidates[index].clone()).collect();
        for _ in 0..trials {
            if self.room_for_runs(Step::Select) > finalists.len() {
                self.add_trial(&mut finalists)?;
                self.report_progress();
            }
        }
        for (&index, finalist) in indices.iter().zip(finalists) {
            self.finding.candidates[index] = finalist;
        }
        self.update_noise();
        Ok(())
    }

    /// Tells of the progress of a step after exploring. Only a budget of time shows how far it is.
    pub(super) fn report_progress(&mut self) {
        let share = self.elapsed().div_duration_f64(self.end_of(Step::Confirm));
        (self.on_progress)(self.finding, share.clamp(PROGRESS_SHARE, 1.0));
    }

    /// Takes out the winner's parameters one by one, and puts back those that it is worse without.
    /// Those that there is no time to try stay.
    ///
    /// Each simpler point is compared with the winner itself, so that small losses cannot add up.
    pub(super) fn prune(&mut self, winner: &Point) -> Result<Point> {
        let mut kept = self.without_defaults(winner)?;
        // Last first, since the first, the class, decides which others have an effect.
        for key in kept.clone().keys().rev() {
            // The confirmation shows what a lone parameter is worth.
            if kept.len() == 1 || !kept.contains_key(key) {
                continue;
            }
            let simpler = self.without(&kept, key)?;
            let Some(ablation) = self.ablate(winner, &simpler)? else { break };
            if self.is_dispensable(&ablation) {
                kept = simpler;
            } else {
                let ratio = Ratio::of(&self.differences(&ablation), USUAL_RISK);
                self.finding.set_without(key, ratio);
            }
        }
        self.finding.mattered.retain(|key, _| kept.contains_key(key));
        self.finding.without.retain(|key, _| kept.contains_key(key));
        Ok(kept)
    }

    /// The point less one parameter, and less those that have no effect without that.
    fn without(&self, point: &Point, key: &str) -> Result<Point> {
        let mut simpler = point.clone();
        simpler.shift_remove(key);
        Ok(apply_point(self.start, &simpler)?.effective)
    }

    /// The point less the values that apply anyway.
    pub(super) fn without_defaults(&self, point: &Point) -> Result<Point> {
        let spec = spec_at(self.start, point)?;
        let mut kept = point.clone();
        for key in point.keys().rev() {
            let simpler = self.without(&kept, key)?;
            if have_same_settings(&spec, &spec_at(self.start, &simpler)?) {
                kept = simpler;
            }
        }
        Ok(kept)
    }

    /// Measures two points until it is clear whether the second is worse. `None` if there is no
    /// time for that.
    fn ablate(&mut self, full: &Point, pruned: &Point) -> Result<Option<Ablation>> {
        let trial_cost = self.schedule.costs.of_trial(&self.inputs.seen, RUNS_IN_PRUNING_TRIAL);
        // One trial shows that a parameter does nothing for the peak.
        let least_trials = if self.has_steady_objective() { 1 } else { MIN_PRUNING_TRIALS };
        if self.time_left(Step::Prune) < trial_cost * least_trials as u32 {
            return Ok(None);
        }
        let usual_trials =
            if self.has_steady_objective() { MIN_PRUNING_TRIALS } else { PRUNING_TRIALS };
        let mut pair = [Candidate::new(full.clone()), Candidate::new(pruned.clone())];
        for trials in 1..=2 * usual_trials {
            self.add_trial(&mut pair)?;
            self.report_progress();
            let [full, pruned] = &pair;
            let loss = self.objective.mean_loss(pruned) - self.objective.mean_loss(full);
            let is_obvious = trials >= MIN_PRUNING_TRIALS && loss > DECISIVE_GAP;
            let is_settled = trials >= usual_trials && !UNCLEAR_LOSS.contains(&loss);
            let is_idle = self.has_steady_objective() && loss < UNCLEAR_LOSS.start;
            let is_late = self.room_for_runs(Step::Prune) < RUNS_IN_PRUNING_TRIAL;
            if is_obvious || is_settled || is_idle || is_late {
                break;
            }
        }
        let [full, pruned] = pair;
        Ok(Some(Ablation { full, pruned }))
    }

    /// For each trial, the logarithm of the objective without the parameter to that with it. Empty
    /// if either point failed.
    fn differences(&self, Ablation { full, pruned }: &Ablation) -> Vec<f64> {
        if full.error.is_some() || pruned.error.is_some() {
            return Vec::new();
        }
        let pairs = self.objective.logs(pruned).iter().zip(self.objective.logs(full));
        pairs.map(|(without, with)| without - with).collect()
    }

    /// Whether the parameter is shown to do little, for the objective and for the bounds. In doubt
    /// it stays: a longer line costs less than a lost gain.
    fn is_dispensable(&self, ablation: &Ablation) -> bool {
        let losses = self.objective.as_losses(&self.differences(ablation));
        let loss = stats::mean(&losses);
        let standard_error = match losses.len() {
            1 => self.standard_error(&ablation.pruned),
            count => (stats::variance(&losses) / count as f64).sqrt(),
        };
        let chance_without = self.chance_within_bounds(&ablation.pruned);
        let keeps_bounds = chance_without >= self.chance_within_bounds(&ablation.full).min(0.5);
        loss <= TOLERATED_LOSS && loss + standard_error <= 2.0 * TOLERATED_LOSS && keeps_bounds
    }
}
