//! Races the tuned allocators against each other on fresh seeds, to name the best.
//!
//! Each was confirmed against its own defaults, which says nothing of how they compare. Here every
//! ratio is to one *reference*: the first allocator, untuned. The bounds apply to those ratios.

use std::time::Instant;

use super::objective::Objective;
use super::schedule::{CONFIRMING_TRIALS, MAX_CONFIRMING_TRIALS, MIN_CONFIRMING_TRIALS};
use super::state::{Candidate, Standing};
use super::trial::{InputTrial, SteadyOutputs};
use crate::base::error::{Error, Result};
use crate::model::plan::Benchmark;
use crate::model::suite::AllocatorSpec;
use crate::runner::{Runner, TrialSeed};
use crate::stats::{Ratio, USUAL_RISK};

pub(super) struct Race<'a> {
    pub inputs: &'a [&'a Benchmark],
    pub objective: Objective<'a>,
    pub reference: &'a AllocatorSpec,
    /// Those of the reference. An allocator under which such an input prints something else fails.
    pub steady_outputs: SteadyOutputs,
    pub allocators: &'a [AllocatorSpec],
    pub seed: u64,
    /// `None` for a fixed number of trials.
    pub deadline: Option<Instant>,
}

impl Race<'_> {
    /// Gives a standing for each allocator, in their order. Fails if a run of the reference does.
    pub fn run(mut self, runner: &mut dyn Runner) -> Result<Vec<Standing>> {
        let mut results = vec![Candidate::default(); self.allocators.len()];
        let began = runner.now();
        for done in 1..=MAX_CONFIRMING_TRIALS {
            // A search's seeds count up from 1, and never get as far as these.
            let seed = TrialSeed::new(self.seed, u64::MAX - done as u64);
            self.add_trial(runner, &mut results, seed)?;
            let next_end = runner.now() + (runner.now() - began) / done as u32;
            let is_over = match self.deadline {
                Some(deadline) => done >= MIN_CONFIRMING_TRIALS && next_end > deadline,
                None => done >= CONFIRMING_TRIALS,
            };
            if is_over {
                break;
            }
        }
        Ok(self.standings(&results))
    }

    /// Adds a trial to each allocator that has not failed. The others are skipped, since one that hangs
    /// would use up the time.
    fn add_trial(
        &mut self,
        runner: &mut dyn Runner,
        results: &mut [Candidate],
        seed: TrialSeed,
    ) -> Result<()> {
        let mut specs = vec![self.reference];
        let mut running = Vec::new();
        for (allocator, result) in self.allocators.iter().zip(results) {
            if result.error.is_none() {
                specs.push(allocator);
                running.push(result);
            }
        }
        let mut trials_by_input = Vec::new();
        for benchmark in self.inputs {
            let outcomes = runner.run_trial(benchmark, &specs, seed)?;
            let trial = InputTrial::new(benchmark, outcomes, &mut self.steady_outputs)
                .map_err(|fault| Error::new(fault.error).at(&self.reference.name))?;
            trials_by_input.push(trial);
        }
        self.objective.add_trial(running, &trials_by_input);
        Ok(())
    }

    /// Those that keep the bounds rank first, and those that failed last.
    fn standings(&self, results: &[Candidate]) -> Vec<Standing> {
        let objective = self.objective;
        let loss = |index: usize| objective.mean_loss(&results[index]);
        let mut order: Vec<_> = (0..results.len()).collect();
        order.sort_by(|&left, &right| loss(left).total_cmp(&loss(right)));
        order.sort_by_key(|&index| objective.missed_bound(&results[index]).is_some());
        order.sort_by_key(|&index| results[index].error.is_some());

        let mut standings = vec![Standing::default(); results.len()];
        for (place, &index) in order.iter().enumerate() {
            let result = &results[index];
            let ratio =
                |logs: &[f64]| Ratio::of(logs, USUAL_RISK).filter(|_| result.error.is_none());
            let note = if let Some(error) = &result.error {
                Some(format!("failed: {error}"))
            } else if let Some(resource) = objective.missed_bound(result) {
                Some(format!("misses {}", objective.describe_bound(resource)))
            } else if place > 0 && !self.is_clearly_behind(result, &results[order[0]]) {
                Some("is not clearly behind the best".into())
            } else {
                None
            };
            standings[index] = Standing {
                rank: place + 1,
                reference: self.reference.name.clone(),
                gain: ratio(objective.logs(result)),
                time: ratio(&result.logs.time),
                memory: ratio(&result.logs.memory),
                note,
            };
        }
        standings
    }

    fn is_clearly_behind(&self, result: &Candidate, best: &Candidate) -> bool {
        let pairs = self.objective.logs(best).iter().zip(self.objective.logs(result));
        let logs: Vec<_> = pairs.map(|(best, other)| best - other).collect();
        Ratio::of(&self.objective.as_losses(&logs), USUAL_RISK).is_some_and(|it| it.is_below(1.0))
    }
}
