//! The last step of a search: measures the chosen point on seeds that the search never saw, and
//! gives the verdict. Where there is no gain, it says why. The parent module defines *point*,
//! *candidate*, *finding* and *bound*.

use super::space::Point;
use super::state::Candidate;
use super::{Search, TuningVerdict};
use crate::base::error::Result;
use crate::model::resource::Resource;
use crate::stats::{self, Ratio, USUAL_RISK};

/// The fewest trials that a confirmation has.
pub(super) const CONFIRMING_TRIALS: usize = 10;
/// A gain counts only if its confidence interval lies below 1. This is the chance that the interval
/// misses the true ratio.
const CONFIRMING_RISK: f64 = 0.02;
/// A smaller gain than this is not worth a change of settings.
const MIN_GAIN: f64 = 0.01;

impl Search<'_> {
    /// Measures the point afresh, and writes its figures and the verdict to the finding.
    pub(super) fn confirm(&mut self, point: Point) -> Result<()> {
        let mut fresh = Candidate::new(point);
        self.add_trials(std::slice::from_mut(&mut fresh), self.trials.max(CONFIRMING_TRIALS))?;
        let ratios = fresh.logs.map(|logs| Ratio::of(logs, USUAL_RISK));
        self.finding.gain = Ratio::of(self.objective_logs(&fresh), USUAL_RISK);
        self.finding.time = ratios.time;
        self.finding.memory = ratios.memory;
        match self.why_not_confirmed(&fresh) {
            Some(note) => self.finding.set_no_gain(note),
            None => {
                self.finding.set_best(&fresh.point);
                self.finding.verdict = TuningVerdict::Better;
                self.finding.note = None;
            }
        }
        Ok(())
    }

    /// `None` if the fresh trials prove a gain within the bounds.
    fn why_not_confirmed(&self, fresh: &Candidate) -> Option<String> {
        let Some(ratios) = fresh.ratios() else {
            let error = fresh.error.as_deref().unwrap_or_default();
            return Some(format!("the best candidate failed when it was run again: {error}"));
        };
        if let Some(resource) = self.missed_bound(ratios) {
            let bound = self.describe_bound(resource);
            return Some(format!("the best candidate missed {bound} when it was measured again"));
        }
        let logs = &self.objective_losses(fresh);
        let is_significant =
            Ratio::of(logs, CONFIRMING_RISK).is_some_and(|ratio| ratio.is_below(1.0));
        // The losses are logarithms, so a mean of -0.01 is a gain of about 1%.
        if is_significant && stats::mean(logs) < -MIN_GAIN {
            return None;
        }
        Some("the best candidate's gain did not hold on fresh seeds".into())
    }

    /// Explains a search that has no candidate to confirm.
    pub(super) fn why_no_winner(&self) -> String {
        let candidates = &self.finding.candidates;
        let mut all_ratios = candidates.iter().filter_map(Candidate::ratios);
        if let Some(resource) = all_ratios.find_map(|ratios| self.missed_bound(ratios)) {
            return format!("no candidate meets {}", self.describe_bound(resource));
        }
        let first_error = candidates.iter().find_map(|candidate| candidate.error.as_deref());
        format!("no candidate could be run: {}", first_error.unwrap_or("the budget allows none"))
    }

    fn describe_bound(&self, resource: Resource) -> String {
        let bound = self.tuning.bounds[resource].unwrap_or_default();
        format!("the bound `{}: {bound}`", resource.name())
    }
}
