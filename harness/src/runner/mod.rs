//! Runs benchmarks: starts a worker process for each allocator, and collects what it measured.
//!
//! A trial is one run of a benchmark under one allocator. [`SuiteRun`] runs all the trials of a
//! plan, and [`ProcessRunner`] starts the workers for each. The analyses that choose their trials as
//! they go see only the [`Runner`] trait, so their tests can use a fake with known answers.

mod checkpoint;
mod commands;
#[cfg(test)]
pub(crate) mod fake;
mod foreground;
mod launch_config;
mod measure;
mod process_runner;
pub(crate) mod profile_request;
pub(crate) mod profiler;
pub(crate) mod recorder;
mod spool;
mod suite_run;
pub(crate) mod warnings;
mod worker_group;
mod worker_process;

pub(crate) use launch_config::{program_variables, setting_variables};

pub(crate) use process_runner::{ProcessRunner, RunnerSettings};
pub(crate) use suite_run::SuiteRun;

use std::time::{Duration, Instant};

use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::model::suite::AllocatorSpec;

/// Something that can run trials.
pub(crate) trait Runner {
    /// Runs one trial of each allocator on the same work. The first allocator is the baseline.
    ///
    /// Returns an outcome for each allocator, in the same order. A [`Fault`] fails only that
    /// allocator's case. The outer error, such as Ctrl-C, ends the whole run.
    fn run_trial(
        &mut self,
        benchmark: &Benchmark,
        allocators: &[&AllocatorSpec],
        trial_seed: TrialSeed,
    ) -> Result<Vec<Result<Trial, Fault>>>;

    /// Applies to all later trials.
    fn set_shortcuts(&mut self, _: Shortcuts) {}

    /// The clock by which budgets are kept. A fake runner has a fake one.
    fn now(&self) -> Instant {
        Instant::now()
    }
}

/// What a search may leave out, to try many allocators in little time. The default is nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shortcuts {
    /// An allocator that is new to a command gets neither warm-up nor watched run. It gets both at
    /// its first trial without this shortcut.
    pub skips_watched_runs: bool,
    /// Takes the place of the suite's timeout, if it is shorter.
    pub timeout: Option<Duration>,
}

/// The inputs that differ from one trial of a run to the next.
#[derive(Clone, Copy)]
pub(crate) struct TrialSeed {
    /// Decides the work, and the order of turns.
    seed: u64,
    /// The trial's number, from 0. It decides which allocator's worker is started first.
    number: u64,
}

impl TrialSeed {
    pub fn new(run_seed: u64, number: u64) -> Self {
        Self { seed: derive_seed(run_seed, number), number }
    }

    /// The order in which `count` allocators start. Each is first in turn, from trial to trial.
    fn starting_order(self, count: usize) -> impl Iterator<Item = usize> {
        (0..count).map(move |place| (place + self.number as usize % count) % count)
    }
}

/// The seed of trial number `trial` in the run whose seed is `run_seed`.
///
/// The run's seed is scrambled first, so that runs with seeds such as 1 and 2 share no trials.
pub(crate) fn derive_seed(run_seed: u64, trial: u64) -> u64 {
    let scramble = |seed| fastrand::Rng::with_seed(seed).u64(..);
    scramble(scramble(run_seed) ^ trial)
}
