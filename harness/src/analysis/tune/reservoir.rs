//! The smallest reservoir at which every handler survives.

use weir_alloc::params::RESERVOIR;

use super::state::Candidate;
use super::{CONFIRMING_TRIALS, Point, Search, TuningVerdict};
use crate::base::error::{Error, Result};
use crate::stats::Ratio;
use crate::system::machine;

const SEARCH_TRIALS: usize = 2;

impl Search<'_> {
    fn survives(&mut self, size: u64, trials: usize) -> Result<bool> {
        let (mut spec, point) =
            (self.start.clone(), Point::from([(RESERVOIR.name.into(), size.to_string())]));
        spec.set(RESERVOIR.name, &size.to_string())?;
        let mut error = None;
        for _ in 0..trials {
            let trial_seed = self.next_trial_seed();
            error = match self.runner.run_trial(self.benchmark, &[&spec], trial_seed)?.remove(0) {
                Ok(trial) => {
                    (trial.metric("survived") != Some(1.0)).then(|| "a handler failed".into())
                }
                Err(fault) => Some(fault.error),
            };
            if error.is_some() {
                break;
            }
        }
        let survives = error.is_none();
        if survives {
            self.finding.set_best(&point);
        }
        self.finding.candidates.push(Candidate { point, error, ..Candidate::default() });
        self.finding.sum_up();
        (self.on_progress)(self.finding, (self.finding.tried as f64 / 16.0).min(0.9));
        Ok(survives)
    }

    /// Doubles and then halves the gap. It takes a few dozen runs, and needs no budget.
    pub(super) fn smallest_reservoir(mut self) -> Result<()> {
        let limit = self.benchmark.job().and_then(|job| job.memory_limit());
        let limit =
            limit.ok_or_else(|| Error::new("`minimize: reservoir` needs a low-memory workload"))?;
        let (grain, own) = (machine::page_size().max(16 << 10), self.start.config.get(&RESERVOIR));
        let (mut too_small, mut size) = (0, 0);
        while size < limit && !self.survives(size, SEARCH_TRIALS)? {
            (too_small, size) = (size, grain.max(2 * size));
        }
        while size < limit && size - too_small > grain {
            let middle = too_small.midpoint(size) / grain * grain;
            *(if self.survives(middle, SEARCH_TRIALS)? { &mut size } else { &mut too_small }) =
                middle;
        }
        // A size that was only lucky so far gives way to the next.
        while size < limit && !self.survives(size, self.trials.max(CONFIRMING_TRIALS))? {
            size += grain.max(size / 32 / grain * grain);
        }
        let finding = &mut *self.finding;
        if size >= limit || size == own.next_multiple_of(grain) {
            let note = if size >= limit {
                "no reservoir below the limit lets every handler survive"
            } else {
                "the start has the smallest reservoir that works"
            };
            (finding.verdict, finding.note, finding.best) =
                (TuningVerdict::NoGain, Some(note.into()), Default::default());
        } else {
            let ratio = size as f64 / own as f64;
            (finding.verdict, finding.gain) = (
                TuningVerdict::Better,
                (own > 0).then_some(Ratio { ratio, low: Some(ratio), high: Some(ratio) }),
            );
        }
        Ok(())
    }
}
