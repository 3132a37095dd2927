//! The search for `minimize: reservoir`.
//!
//! The reservoir is memory that weir holds back, so that a program's out-of-memory handler can
//! still allocate. This finds the smallest one with which every handler of a low-memory workload
//! survives. A size either works or does not, so the search is a bisection. That takes a few dozen
//! runs, and ignores the user's budget.

use weir_alloc::params::RESERVOIR;

use super::schedule::CONFIRMING_TRIALS;
use super::search::Search;
use super::space::Point;
use super::state::Candidate;
use super::state::TuningVerdict;
use crate::base::error::{Error, Result};
use crate::model::suite::AllocatorSpec;
use crate::stats::Ratio;
use crate::system::machine;

/// The trials for each size during the bisection. Only the last size gets a full confirmation.
const SEARCH_TRIALS: usize = 2;
/// Sizes are multiples of this many bytes, or of a page if that is larger.
const MIN_GRAIN: u64 = 16 << 10;
/// A size that fails its confirmation grows by one part in this many.
const GROWTH_DIVISOR: u64 = 32;
/// A guess at the number of sizes that will be tried, for the progress bar alone.
const EXPECTED_SIZES: f64 = 16.0;

fn point_of(size: u64) -> Point {
    Point::from([(RESERVOIR.name.into(), size.to_string())])
}

impl Search<'_> {
    /// Runs the whole search, and writes the verdict to the finding.
    pub(super) fn smallest_reservoir(mut self) -> Result<()> {
        let limit = self.inputs.seen[0].job().and_then(|job| job.memory_limit());
        let limit =
            limit.ok_or_else(|| Error::new("`minimize: reservoir` needs a low-memory workload"))?;
        let grain = machine::page_size().max(MIN_GRAIN);
        let start_size = self.start.config.get(&RESERVOIR);
        let size = self.smallest_surviving_size(grain, limit)?;
        if size >= limit {
            self.finding
                .set_no_gain("no reservoir below the limit lets every handler survive".into());
        } else if size == start_size.next_multiple_of(grain) {
            self.finding.set_no_gain("the start has the smallest reservoir that works".into());
        } else {
            let ratio = size as f64 / start_size as f64;
            // Sizes have no noise, so the interval has no width.
            let exact = Ratio { ratio, low: Some(ratio), high: Some(ratio) };
            self.finding.set_best(&point_of(size));
            self.finding.verdict = TuningVerdict::Better;
            self.finding.gain = (start_size > 0).then_some(exact);
        }
        Ok(())
    }

    /// A multiple of `grain`. It is `limit` or more if no smaller size works.
    fn smallest_surviving_size(&mut self, grain: u64, limit: u64) -> Result<u64> {
        // Double the size until it works.
        let mut too_small = 0;
        let mut size = 0;
        while size < limit && !self.seems_to_survive(size)? {
            too_small = size;
            size = grain.max(2 * size);
        }
        // Halve the gap between the size that works and the one that does not.
        while size < limit && size - too_small > grain {
            let middle = too_small.midpoint(size) / grain * grain;
            if self.seems_to_survive(middle)? {
                size = middle;
            } else {
                too_small = middle;
            }
        }
        // A few trials may pass by luck, so grow the size until it passes many.
        while size < limit
            && !self.try_size(size, self.schedule.least_trials.max(CONFIRMING_TRIALS))?
        {
            size += grain.max(size / GROWTH_DIVISOR / grain * grain);
        }
        Ok(size)
    }

    /// Whether a size survives a few trials. A resumed search does not try one again.
    fn seems_to_survive(&mut self, size: u64) -> Result<bool> {
        let point = point_of(size);
        match self.finding.candidates.iter().find(|candidate| candidate.point == point) {
            Some(earlier) => Ok(earlier.error.is_none()),
            None => self.try_size(size, SEARCH_TRIALS),
        }
    }

    /// Whether every handler survives each trial with this reservoir. Records it as a candidate.
    fn try_size(&mut self, size: u64, trials: usize) -> Result<bool> {
        let mut spec = self.start.clone();
        spec.set(RESERVOIR.name, &size.to_string())?;
        let error = self.first_failure(&spec, trials)?;
        let survives = error.is_none();
        let point = point_of(size);
        if survives {
            self.finding.set_best(&point);
        }
        self.finding.candidates.push(Candidate { error, ..Candidate::new(point) });
        self.finding.update_summary();
        let progress = (self.finding.tried as f64 / EXPECTED_SIZES).min(0.9);
        (self.on_progress)(self.finding, progress);
        Ok(survives)
    }

    /// Runs trials until one fails, and says why it did.
    fn first_failure(&mut self, spec: &AllocatorSpec, trials: usize) -> Result<Option<String>> {
        for _ in 0..trials {
            let seed = self.next_trial_seed();
            match self.runner.run_trial(self.inputs.seen[0], &[spec], seed)?.remove(0) {
                // The metric is the share of the handlers that survived.
                Ok(trial) if trial.metric("survived") == Some(1.0) => {}
                Ok(_) => return Ok(Some("a handler failed".into())),
                Err(fault) => return Ok(Some(fault.error)),
            }
        }
        Ok(None)
    }
}
