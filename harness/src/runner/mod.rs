//! Running trials. All that decides what to run sees only [`Runner`], and so can be tested on a
//! simulated machine.

mod entrant;
pub(crate) mod measure;
mod process;
mod real;
#[cfg(test)]
pub(crate) mod simulated;

pub(crate) use entrant::settings;
pub(crate) use process::describe_end;
pub(crate) use real::{Processes, Settings};

use crate::base::error::Result;
use crate::model::plan::Task;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::model::suite::AllocatorSpec;

/// An `Err` of the outer kind ends everything, as Ctrl-C does. A [`Fault`] fails one case.
pub(crate) trait Runner {
    /// One trial of each allocator, on the same work and taking turns. The first is the baseline.
    fn race(
        &mut self,
        task: &Task,
        entrants: &[&AllocatorSpec],
        draw: Draw,
    ) -> Result<Vec<Result<Trial, Fault>>>;
}

/// What differs between the trials of a run.
#[derive(Clone, Copy)]
pub(crate) struct Draw {
    /// Decides the work, and the order of turns.
    seed: u64,
    /// Decides who starts first.
    number: u64,
}

impl Draw {
    pub fn new(run_seed: u64, number: u64) -> Self {
        Self { seed: trial_seed(run_seed, number), number }
    }
}

/// The seed of one of a run's trials. Runs whose seeds are close share none.
pub(crate) fn trial_seed(seed: u64, trial: u64) -> u64 {
    fastrand::Rng::with_seed(fastrand::Rng::with_seed(seed).u64(..) ^ trial).u64(..)
}
