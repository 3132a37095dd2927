//! The last step of a search: measures the chosen point on seeds that the search never saw, and on
//! any input that it never saw, and gives the verdict. Where there is no gain, it says why.
//!
//! How many trials there are never depends on how large the gain looks so far. Stopping at a good
//! moment would turn noise into gains.

use super::schedule::{
    Budget, CONFIRMING_TRIALS, MAX_CONFIRMING_TRIALS, MIN_CONFIRMING_TRIALS, Step,
};
use super::search::Search;
use super::space::Point;
use super::state::{Candidate, InputFigures, InputLogs, TuningVerdict};
use crate::base::error::Result;
use crate::model::resource::Resource;
use crate::runner::Shortcuts;
use crate::stats::{self, Ratio, USUAL_RISK};

/// A gain counts only if its confidence interval lies below 1. This is the chance that the interval
/// misses the true ratio.
const CONFIRMING_RISK: f64 = 0.02;
/// Of several inputs, the mean is judged at that risk, and each input at this one.
const RISK_FOR_EACH_INPUT: f64 = 0.1;
/// A bound is kept if the interval of this risk ends within it, so that the odds are four to one or
/// better. At the usual risk, a noisy machine would fail most settings that cost no time at all.
const BOUND_RISK: f64 = 0.4;
/// A confirmation is abandoned once the interval of this risk is wholly beyond a bound.
const ABANDONING_RISK: f64 = 0.15;
/// A smaller gain than this is not worth a change of settings.
pub(super) const MIN_GAIN: f64 = 0.01;
/// The most finalists that get a confirmation.
const MAX_ATTEMPTS: usize = 3;

/// Why a confirmation failed.
enum Failure {
    /// The point cannot be used, so the next finalist may try.
    Unfit(String),
    /// The gain was luck. No other finalist may try, since each try is another chance for noise.
    NoGain(String),
}

impl Search<'_> {
    /// Confirms the first finalist that is fit, and writes its figures and the verdict to the
    /// finding.
    pub(super) fn confirm_first_of(&mut self, finalists: Vec<Point>) -> Result<()> {
        let mut note = self.why_no_finalist();
        // An interrupted search may have left figures.
        self.finding.gain = None;
        self.finding.time = None;
        self.finding.memory = None;
        for (attempt, point) in finalists.iter().take(MAX_ATTEMPTS).enumerate() {
            if attempt > 0 {
                let cost =
                    self.schedule.costs.of_confirmation(&self.inputs.all(), self.least_trials());
                if self.time_left(Step::Confirm) < cost {
                    break;
                }
                // These were measured for the first finalist.
                self.finding.mattered.clear();
                self.finding.without.clear();
            }
            let point = self.without_defaults(point)?;
            if point.is_empty() {
                note = "no parameter made a difference".into();
                break;
            }
            self.finding.set_best(&point);
            let fresh = self.measure_afresh(point)?;
            self.record_figures(&fresh);
            match self.judge(&fresh) {
                Ok(()) => {
                    self.accept(&fresh);
                    return Ok(());
                }
                Err(Failure::Unfit(cause)) => note = cause,
                Err(Failure::NoGain(cause)) => {
                    note = cause;
                    break;
                }
            }
        }
        self.finding.set_no_gain(note);
        Ok(())
    }

    fn least_trials(&self) -> usize {
        self.schedule.least_trials.max(match self.schedule.budget {
            Budget::Candidates(_) => CONFIRMING_TRIALS,
            Budget::Time(_) => MIN_CONFIRMING_TRIALS,
        })
    }

    fn measure_afresh(&mut self, point: Point) -> Result<Candidate> {
        let inputs = self.inputs.all();
        let mut fresh = Candidate::new(point);
        while fresh.error.is_none() && self.wants_trial(&fresh) {
            self.add_trial_on(&inputs, std::slice::from_mut(&mut fresh), Shortcuts::default())?;
            self.report_progress();
        }
        Ok(fresh)
    }

    fn wants_trial(&self, fresh: &Candidate) -> bool {
        if fresh.trials() < self.least_trials() {
            return true;
        }
        let has_time = match self.schedule.budget {
            Budget::Candidates(_) => self.schedule.precision.is_some(),
            Budget::Time(_) => {
                self.schedule.costs.of_trial(&self.inputs.all(), 2) <= self.time_left(Step::Confirm)
            }
        };
        // The time that is saved on a point that clearly misses a bound goes to the next finalist.
        let is_hopeless =
            self.bounded_ratios(fresh, ABANDONING_RISK).iter().any(|it| it.is_clearly_beyond());
        has_time
            && fresh.trials() < MAX_CONFIRMING_TRIALS
            && !is_hopeless
            && !self.is_precise(fresh)
    }

    /// Whether the user has asked for a precision, and the objective and the time have reached it.
    fn is_precise(&self, fresh: &Candidate) -> bool {
        let Some(precision) = self.schedule.precision else { return false };
        [self.objective.logs(fresh), &fresh.logs.time].into_iter().all(|logs| {
            let margin = Ratio::of(logs, USUAL_RISK).and_then(|it| Some(it.high? / it.ratio - 1.0));
            margin.is_some_and(|margin| margin <= precision)
        })
    }

    /// The ratio of each resource that has a bound, on each input.
    fn bounded_ratios(&self, fresh: &Candidate, risk: f64) -> Vec<BoundedRatio> {
        let mut all = Vec::new();
        for logs in self.objective.by_input(fresh) {
            for resource in Resource::ALL {
                if let Some(bound) = self.objective.tuning.bounds[resource]
                    && let Some(ratio) = Ratio::of(&logs.resources[resource], risk)
                {
                    all.push(BoundedRatio { resource, ratio, bound });
                }
            }
        }
        all
    }

    fn record_figures(&mut self, fresh: &Candidate) {
        let ratio = |logs: &[f64]| Ratio::of(logs, USUAL_RISK).filter(|_| fresh.error.is_none());
        self.finding.gain = ratio(self.objective.logs(fresh));
        self.finding.time = ratio(&fresh.logs.time);
        self.finding.memory = ratio(&fresh.logs.memory);
        self.finding.inputs.clear();
        for (index, (logs, benchmark)) in fresh.inputs.iter().zip(self.inputs.all()).enumerate() {
            self.finding.inputs.push(InputFigures {
                name: benchmark.name(),
                is_unseen: index >= self.inputs.seen.len(),
                gain: ratio(&logs.objective),
                time: ratio(&logs.resources.time),
                memory: ratio(&logs.resources.memory),
            });
        }
    }

    /// Passes if the fresh trials prove a gain within the bounds, on every input.
    fn judge(&self, fresh: &Candidate) -> Result<(), Failure> {
        if let Some(error) = &fresh.error {
            let cause = format!("the best candidate failed when it was run again: {error}");
            return Err(Failure::Unfit(cause));
        }
        if let Some(resource) = self.objective.missed_bound(fresh) {
            let bound = self.objective.describe_bound(resource);
            let cause = format!("the best candidate missed {bound} when it was measured again");
            return Err(Failure::Unfit(cause));
        }
        let losses_of = |logs: &InputLogs| self.objective.as_losses(&logs.objective);
        let losses: Vec<_> = self.objective.by_input(fresh).iter().map(losses_of).collect();
        if !is_gain(&stats::mean_by_trial(&losses), CONFIRMING_RISK) {
            let cause = "the best candidate's gain did not hold on fresh seeds";
            return Err(Failure::NoGain(cause.into()));
        }
        for (losses, benchmark) in losses.iter().zip(self.inputs.all()) {
            if !is_gain(losses, RISK_FOR_EACH_INPUT) {
                let name = benchmark.name();
                let cause = format!("the best candidate's gain did not carry over to {name}");
                return Err(Failure::Unfit(cause));
            }
        }
        if let Some(doubtful) =
            self.bounded_ratios(fresh, BOUND_RISK).iter().find(|it| it.may_be_beyond())
        {
            let bound = self.objective.describe_bound(doubtful.resource);
            return Err(Failure::Unfit(format!(
                "the best candidate gains, but {} trials do not show that it keeps {bound}; raise \
                 --budget or --bound",
                fresh.trials()
            )));
        }
        Ok(())
    }

    fn accept(&mut self, fresh: &Candidate) {
        self.finding.verdict = TuningVerdict::Better;
        self.finding.note = None;
        // Without its only parameter, the point is the start.
        if let [key] = fresh.point.keys().collect::<Vec<_>>()[..] {
            let inverse: Vec<_> = self.objective.logs(fresh).iter().map(|log| -log).collect();
            self.finding.set_without(key, Ratio::of(&inverse, USUAL_RISK));
        }
        if let Some(doubtful) =
            self.bounded_ratios(fresh, USUAL_RISK).iter().find(|it| it.may_be_beyond())
        {
            let bound = self.objective.describe_bound(doubtful.resource);
            self.finding.warnings.push(format!(
                "it probably keeps {bound}, but the 95% interval reaches beyond that; a larger \
                 budget would narrow it"
            ));
        }
    }

    /// Explains a search that has no candidate to confirm.
    fn why_no_finalist(&self) -> String {
        let candidates = &self.finding.candidates;
        let ran: Vec<_> =
            candidates.iter().filter(|it| it.ratio(Resource::Time).is_some()).collect();
        if ran.is_empty() {
            let first_error = candidates.iter().find_map(|candidate| candidate.error.as_deref());
            let cause = first_error.unwrap_or("the budget allows none");
            return format!("no candidate could be run: {cause}");
        }
        let Some(resource) = ran.iter().find_map(|it| self.objective.missed_bound(it)) else {
            return "no candidate beat the start".into();
        };
        let bound = self.objective.describe_bound(resource);
        if ran.iter().all(|it| self.objective.missed_bound(it).is_some()) {
            format!("no candidate meets {bound}")
        } else {
            format!("no candidate beat the start within {bound}")
        }
    }
}

/// Whether the losses, which are logarithms, show a gain that is worth having.
fn is_gain(losses: &[f64], risk: f64) -> bool {
    let is_significant = Ratio::of(losses, risk).is_some_and(|ratio| ratio.is_below(1.0));
    is_significant && stats::mean(losses) < -MIN_GAIN
}

/// A measured ratio, and the user's bound on it.
struct BoundedRatio {
    resource: Resource,
    ratio: Ratio,
    bound: f64,
}

impl BoundedRatio {
    fn is_clearly_beyond(&self) -> bool {
        self.ratio.low.is_some_and(|low| low > self.bound)
    }

    fn may_be_beyond(&self) -> bool {
        self.ratio.high.is_none_or(|high| high > self.bound)
    }
}
