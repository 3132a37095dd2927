//! Running trials. All that decides what to run sees only [`Runner`], and so can be tested on a
//! simulated machine.

#[cfg(test)]
pub(crate) mod fake;
mod launch_config;
mod measure;
mod process_runner;
pub(crate) mod recorder;
mod suite_run;
mod worker_process;

pub(crate) use launch_config::setting_variables;

pub(crate) use process_runner::{ProcessRunner, RunnerSettings};
pub(crate) use suite_run::SuiteRun;

use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::model::suite::AllocatorSpec;

/// An `Err` of the outer kind ends everything, as Ctrl-C does. A [`Fault`] fails one case.
pub(crate) trait Runner {
    /// One trial of each allocator, on the same work and taking turns. The first is the baseline.
    fn run_trial(
        &mut self,
        benchmark: &Benchmark,
        allocators: &[&AllocatorSpec],
        trial_seed: TrialSeed,
    ) -> Result<Vec<Result<Trial, Fault>>>;
}

/// What differs between the trials of a run.
#[derive(Clone, Copy)]
pub(crate) struct TrialSeed {
    /// Decides the work, and the order of turns.
    seed: u64,
    /// Decides who starts first.
    number: u64,
}

impl TrialSeed {
    pub fn new(run_seed: u64, number: u64) -> Self {
        Self { seed: derive_seed(run_seed, number), number }
    }
}

/// The seed of one of a run's trials. Runs whose seeds are close share none.
pub(crate) fn derive_seed(seed: u64, trial: u64) -> u64 {
    fastrand::Rng::with_seed(fastrand::Rng::with_seed(seed).u64(..) ^ trial).u64(..)
}
