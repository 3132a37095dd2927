//! Shares a budget among the steps of a search.
//!
//! A *run* is one allocator on one input, and a trial has a run of the start and of each candidate.
//! With a budget of time, a step begins a trial only if it is expected to end within the step's
//! share. What a step leaves goes to the later ones.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::model::plan::Benchmark;
use crate::model::suite::Goal;

/// The trials of a confirmation, if the budget is a number of candidates.
pub(super) const CONFIRMING_TRIALS: usize = 10;
/// The fewest that a budget of time must have room for. Two give too wide an interval for any gain.
pub(super) const MIN_CONFIRMING_TRIALS: usize = 3;
/// The most trials that a confirmation gets. They narrow a noise of 5% in each to an interval of
/// about ±1.3%.
pub(super) const MAX_CONFIRMING_TRIALS: usize = 60;
/// The runs of the smallest search: the start and two candidates.
const MIN_EXPLORING_RUNS: usize = 3;

/// How much a search may do.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Budget {
    /// The number to explore. The later steps then take the trials that they need.
    Candidates(usize),
    /// For all the steps.
    Time(Duration),
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Explore,
    Select,
    Prune,
    Confirm,
}

/// How a budget of time is divided.
#[derive(Clone, Copy)]
pub(super) struct Shares {
    /// The share of the whole that is kept for the confirmation.
    pub confirming: f64,
    /// Of the rest, the shares that have passed when exploring ends, and when selecting does.
    pub explored: f64,
    pub selected: f64,
}

impl Shares {
    /// For an objective that takes many trials to judge, as time does.
    const NOISY: Self = Self { confirming: 0.4, explored: 0.45, selected: 0.87 };
    /// For one that a single trial shows. The later steps are then there for the bound on time.
    const STEADY: Self = Self { confirming: 0.4, explored: 0.6, selected: 0.8 };
    /// For a search on a replay, whose results the real program checks.
    pub const SCREENING: Self = Self { confirming: 0.0, explored: 0.65, selected: 0.8 };

    pub fn of(goal: &Goal) -> Self {
        if *goal == Goal::Memory { Self::STEADY } else { Self::NOISY }
    }
}

/// How long a run of each input has lately taken, with all that the harness does around it.
#[derive(Clone, Default)]
pub(super) struct Costs {
    by_name: HashMap<String, Duration>,
}

/// The part of a trial that all its allocators share: a service's idle time.
fn shared_cost(benchmark: &Benchmark) -> Duration {
    let service = benchmark.command().and_then(|plan| plan.workload.service.as_ref());
    service.map_or(Duration::ZERO, |service| service.idle)
}

/// The runs in a trial of this many allocators. A trace is also replayed on the null allocator.
fn runs_in_trial(benchmark: &Benchmark, allocators: usize) -> u32 {
    allocators as u32 + u32::from(benchmark.job().is_some_and(|job| job.is_replay()))
}

/// The runs that a program has under an allocator before its first trial: warm-up and watched run.
pub(super) fn untimed_runs(benchmark: &Benchmark) -> usize {
    match benchmark.command() {
        Some(_) if benchmark.is_service() => 1,
        Some(plan) => 1 + plan.workload.warmup,
        None => 0,
    }
}

impl Costs {
    /// Takes in that a trial of this many allocators has lasted so long. It counts as much as all
    /// earlier ones together, since the machine's speed drifts.
    pub fn observe(&mut self, benchmark: &Benchmark, allocators: usize, length: Duration) {
        let latest =
            length.saturating_sub(shared_cost(benchmark)) / runs_in_trial(benchmark, allocators);
        let cost = self.by_name.entry(benchmark.name()).or_insert(latest);
        *cost = (*cost + latest) / 2;
    }

    /// One run. It is 0 until one has been observed.
    pub fn of_run(&self, benchmark: &Benchmark) -> Duration {
        self.by_name.get(&benchmark.name()).copied().unwrap_or_default()
    }

    /// One trial of this many allocators, on each of the inputs.
    pub fn of_trial(&self, inputs: &[&Benchmark], allocators: usize) -> Duration {
        let of_input =
            |it: &&Benchmark| shared_cost(it) + self.of_run(it) * runs_in_trial(it, allocators);
        inputs.iter().map(of_input).sum()
    }

    /// What a new allocator takes before its first trial on the inputs.
    pub fn of_untimed_runs(&self, inputs: &[&Benchmark]) -> Duration {
        inputs.iter().map(|it| shared_cost(it) + self.of_run(it) * untimed_runs(it) as u32).sum()
    }

    /// A confirmation with this many trials.
    pub fn of_confirmation(&self, inputs: &[&Benchmark], trials: usize) -> Duration {
        self.of_untimed_runs(inputs) + self.of_trial(inputs, 2) * trials as u32
    }

    /// The smallest search, which explores on `seen` and confirms on `all`.
    pub fn of_least_search(
        &self,
        seen: &[&Benchmark],
        all: &[&Benchmark],
        trials: usize,
    ) -> Duration {
        let confirmation = self.of_confirmation(all, trials.max(MIN_CONFIRMING_TRIALS));
        self.of_trial(seen, MIN_EXPLORING_RUNS) + confirmation
    }
}

/// The budget of one search, and how it is being spent.
pub(super) struct Schedule {
    pub budget: Budget,
    pub shares: Shares,
    pub costs: Costs,
    /// The fewest trials that the user wants a gain confirmed with.
    pub least_trials: usize,
    /// With this, a confirmation ends when its intervals are within that share of their ratios.
    pub precision: Option<f64>,
    pub began: Instant,
    /// What the search had spent before it was resumed. It is part of the budget.
    pub earlier: Duration,
    /// A search that finds nothing to confirm begins another *pass* of its steps. This is what the
    /// earlier passes have spent. The steps share the rest.
    pub fruitless: Duration,
}

impl Schedule {
    pub fn new(budget: Budget, shares: Shares, costs: Costs, began: Instant) -> Self {
        Self {
            budget,
            shares,
            costs,
            least_trials: 0,
            precision: None,
            began,
            earlier: Duration::ZERO,
            fruitless: Duration::ZERO,
        }
    }

    /// How long after the search's beginning a step must end. `inputs` are those to confirm on.
    pub fn end_of(&self, step: Step, inputs: &[&Benchmark]) -> Duration {
        let Budget::Time(total) = self.budget else { return Duration::MAX };
        let total = total.saturating_sub(self.fruitless);
        let mut confirming = total.mul_f64(self.shares.confirming);
        if !confirming.is_zero() {
            let least = self.least_trials.max(MIN_CONFIRMING_TRIALS);
            confirming = confirming
                .min(self.costs.of_confirmation(inputs, MAX_CONFIRMING_TRIALS))
                .max(self.costs.of_confirmation(inputs, least));
        }
        let rest = total.saturating_sub(confirming);
        let into_pass = match step {
            Step::Explore => rest.mul_f64(self.shares.explored),
            Step::Select => rest.mul_f64(self.shares.selected),
            Step::Prune => rest,
            Step::Confirm => total,
        };
        self.fruitless + into_pass
    }
}
