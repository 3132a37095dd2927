//! Sorts a plan's benchmarks into groups. Each group gets one setting.

use crate::base::error::{Error, Result, unknown};
use crate::model::plan::{Benchmark, Plan};
use crate::model::registry::Registry;
use crate::model::suite::{Goal, Suite, Tuning, answers_to};

/// With this many inputs, the last is kept from the search. With fewer, the search would be left
/// with one, and could not find a setting that suits several.
const MIN_INPUTS_TO_HOLD_OUT: usize = 3;

/// The benchmarks that are to share one setting.
#[derive(Clone)]
pub(super) struct Inputs<'a> {
    /// Those that the search runs. There is at least one.
    pub seen: Vec<&'a Benchmark>,
    /// Those that only the confirmation runs.
    pub unseen: Vec<&'a Benchmark>,
}

impl<'a> Inputs<'a> {
    pub fn one(benchmark: &'a Benchmark) -> Self {
        Self { seen: vec![benchmark], unseen: Vec::new() }
    }

    /// The seen ones, and then the unseen.
    pub fn all(&self) -> Vec<&'a Benchmark> {
        [&self.seen[..], &self.unseen].concat()
    }

    /// The benchmark, if there is just one.
    pub fn only(&self) -> Option<&'a Benchmark> {
        (self.all().len() == 1).then_some(self.seen[0])
    }

    pub fn name(&self) -> String {
        match self.only() {
            Some(benchmark) => benchmark.name(),
            None => format!("all {} inputs", self.all().len()),
        }
    }
}

/// Plans the suite's benchmarks that have the goal's figure. Fails if there are none.
pub(crate) fn plan(suite: &Suite, goal: &Goal, registry: &Registry) -> Result<Plan> {
    let mut plan = Plan::new(suite, registry, None)?;
    plan.comparisons.retain(|comparison| has_objective(&comparison.benchmark, goal));
    if !plan.comparisons.is_empty() {
        return Ok(plan);
    }
    let needed = match goal {
        Goal::Reservoir => "a workload with `pattern: low-memory`",
        Goal::IdleMemory => "a service",
        Goal::Metric(_) => "a workload with that metric",
        _ => "a command or a service",
    };
    Err(Error::new(format!("`minimize: {}` needs {needed}", goal.name())))
}

fn has_objective(benchmark: &Benchmark, goal: &Goal) -> bool {
    match goal {
        Goal::Time | Goal::Memory => true,
        Goal::Reservoir => benchmark.job().is_some_and(|job| job.memory_limit().is_some()),
        Goal::Cpu => benchmark.command().is_some(),
        Goal::IdleMemory => benchmark.is_service(),
        Goal::Metric(name) => benchmark.user_metrics().contains_key(name),
    }
}

/// A group for each benchmark, or one for them all if the tuning asks for that.
pub(super) fn groups<'a>(plan: &'a Plan, tuning: &Tuning) -> Result<Vec<Inputs<'a>>> {
    let mut all: Vec<_> = plan.comparisons.iter().map(|comparison| &comparison.benchmark).collect();
    if !tuning.together {
        return Ok(all.into_iter().map(Inputs::one).collect());
    }
    let Some(name) = &tuning.hold_out else {
        let held_out = usize::from(all.len() >= MIN_INPUTS_TO_HOLD_OUT);
        let unseen = all.split_off(all.len() - held_out);
        return Ok(vec![Inputs { seen: all, unseen }]);
    };
    // The workload of a command's input is called `PROGRAM[INPUT]`.
    let is_named = |benchmark: &&Benchmark| {
        answers_to(&benchmark.workload, name) || benchmark.workload.ends_with(&format!("[{name}]"))
    };
    let (unseen, seen): (Vec<_>, Vec<_>) = all.iter().copied().partition(is_named);
    if unseen.is_empty() {
        return Err(unknown("workload to hold out", name, all.iter().map(|it| &it.workload)));
    }
    if seen.is_empty() {
        return Err(Error::new("every workload is held out, so the search would have none"));
    }
    Ok(vec![Inputs { seen, unseen }])
}
