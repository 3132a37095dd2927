//! Tunes a whole suite: one [`Search`] for each benchmark, with a state that can be saved and
//! resumed.

use std::path::Path;

use super::export::{shell_variables, tuned_spec, tuned_suite};
use super::vetting::Vetting;
use super::{Budget, FORMAT, Finding, Search, TuningState, TuningVerdict, default_axes};
use crate::base::error::{Error, Result};
use crate::base::files::{self, Digest};
use crate::base::interrupt;
use crate::model::plan::{Benchmark, Plan};
use crate::model::registry::Registry;
use crate::model::suite::{Axis, Family, Goal, Suite, Tuning};
use crate::runner::{ProcessRunner, Runner};

/// Returns the tuning that a suite asks for, or by default that of weir for time. It also changes
/// the suite, whose only allocator becomes the one that the search starts from. `start` and
/// `minimize` come from the command line, and override the suite's `tune` section.
pub(crate) fn prepare(
    suite: &mut Suite,
    start: Option<&str>,
    minimize: Option<&str>,
    registry: &Registry,
) -> Result<Tuning> {
    let first_weir = suite.allocators.iter().find(|spec| spec.family() == Family::Weir);
    let default_start = first_weir.map_or("weir", |spec| &spec.name).to_owned();
    let mut tuning = suite.tune.clone().unwrap_or(Tuning {
        start: default_start,
        minimize: Goal::Time,
        bounds: Default::default(),
        space: None,
    });
    if let Some(name) = minimize {
        tuning.minimize = Goal::named(name, suite)?;
    }
    let start = suite.allocators_named(start.unwrap_or(&tuning.start), registry)?.swap_remove(0);
    if tuning.minimize == Goal::Reservoir && start.family() != Family::Weir {
        return Err(Error::new("`minimize: reservoir` must start from weir"));
    }
    tuning.start = start.name.clone();
    suite.baseline = Some(start.name.clone());
    suite.replace_allocators(vec![start]);
    Ok(tuning)
}

/// Whether a benchmark has the figure that the goal is about.
fn has_objective(benchmark: &Benchmark, goal: &Goal) -> bool {
    match goal {
        Goal::Time | Goal::Memory => true,
        Goal::Reservoir => benchmark.job().is_some_and(|job| job.memory_limit().is_some()),
        Goal::Cpu => benchmark.command().is_some(),
        Goal::IdleMemory => benchmark.is_service(),
        Goal::Metric(name) => benchmark.user_metrics().contains_key(name),
    }
}

/// Follows a tuning, so that the command can show its progress and save the state.
pub(crate) trait Observer {
    /// The search of the `index`th benchmark has done `share` of its work, from 0 to 1.
    fn progressed(&mut self, state: &TuningState, index: usize, share: f64);

    /// The search of the `index`th benchmark has ended, or was interrupted.
    fn finished(&mut self, state: &TuningState, index: usize);
}

/// The searches of one suite.
pub(crate) struct Tuner<'a> {
    suite: &'a Suite,
    tuning: &'a Tuning,
    pub plan: Plan,
    /// What may vary, for each benchmark of the plan.
    spaces: Vec<Vec<Axis>>,
    pub state: TuningState,
    /// Whether a search has ended in an error. Its finding's note has the cause.
    pub has_failed: bool,
}

impl<'a> Tuner<'a> {
    /// Plans the searches. The suite and the tuning are as [`prepare`] left them.
    pub fn new(suite: &'a Suite, tuning: &'a Tuning, registry: &Registry) -> Result<Self> {
        let mut plan = Plan::new(suite, registry, None)?;
        plan.comparisons
            .retain(|comparison| has_objective(&comparison.benchmark, &tuning.minimize));
        if plan.comparisons.is_empty() {
            let needed = match tuning.minimize {
                Goal::Reservoir => "a workload with `pattern: low-memory`",
                Goal::IdleMemory => "a service",
                Goal::Metric(_) => "a workload with that metric",
                _ => "a command or a service",
            };
            return Err(Error::new(format!(
                "`minimize: {}` needs {needed}",
                tuning.minimize.name()
            )));
        }
        let start = &suite.allocators[0];
        let mut spaces = Vec::new();
        let mut findings = Vec::new();
        for comparison in &plan.comparisons {
            spaces.push(match &tuning.space {
                Some(axes) => axes.clone(),
                None => default_axes(start, &comparison.benchmark)?,
            });
            findings.push(Finding {
                workload: comparison.benchmark.workload.clone(),
                threads: comparison.benchmark.threads,
                ..Finding::default()
            });
        }
        let state = TuningState {
            format: FORMAT,
            definition: Digest::of(&(suite.to_value(), tuning)),
            start: start.name.clone(),
            minimize: tuning.minimize.clone(),
            workloads: findings,
        };
        Ok(Self { suite, tuning, plan, spaces, state, has_failed: false })
    }

    /// Fits a default space to the options that the allocator has. Fails if it refuses a value of
    /// the user's own space.
    pub fn vet_spaces(&mut self, runner: &mut ProcessRunner) -> Result<()> {
        let start = &self.suite.allocators[0];
        for (comparison, axes) in self.plan.comparisons.iter().zip(&mut self.spaces) {
            let mut vetting = Vetting { runner, benchmark: &comparison.benchmark, start };
            match self.tuning.space {
                Some(_) => vetting.require_all(axes)?,
                None => vetting.narrow(axes)?,
            }
        }
        Ok(())
    }

    /// Goes on from the state that is saved in this file, if there is one.
    pub fn resume(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        let stored: TuningState = files::read_stored(path, "a tuning's state", FORMAT)?;
        // A default space depends on the allocator's version, which the definition does not cover.
        let has_same_axes = stored.workloads.iter().zip(&self.spaces).all(|(finding, axes)| {
            // The search for a reservoir uses no axes.
            let mut place_counts =
                finding.candidates.iter().map(|candidate| candidate.places.len());
            place_counts.all(|count| count == 0 || count == axes.len())
        });
        if !has_same_axes
            || stored.definition != self.state.definition
            || stored.workloads.len() != self.state.workloads.len()
        {
            return Err(Error::new("it is from another suite, space or seed")
                .help("run without --resume")
                .at(path.display()));
        }
        self.state = stored;
        Ok(())
    }

    /// Runs each search that has no verdict yet, until the user interrupts. `trials` is the fewest
    /// to confirm a gain with.
    pub fn run(
        &mut self,
        runner: &mut dyn Runner,
        budget: Budget,
        trials: usize,
        observer: &mut dyn Observer,
    ) {
        let start = &self.suite.allocators[0];
        for (index, (comparison, axes)) in
            self.plan.comparisons.iter().zip(&self.spaces).enumerate()
        {
            let benchmark = &comparison.benchmark;
            let mut finding = self.state.workloads[index].clone();
            if finding.verdict != TuningVerdict::NotConfirmed || interrupt::check().is_err() {
                continue;
            }
            let on_progress = &mut |finding: &Finding, share: f64| {
                self.state.workloads[index] = finding.clone();
                observer.progressed(&self.state, index, share);
            };
            let search = Search {
                runner,
                benchmark,
                start,
                tuning: self.tuning,
                axes,
                seed: self.suite.seed,
                budget,
                trials,
                finding: &mut finding,
                on_progress,
            };
            let outcome = search.run();
            // An interruption is no failure: the finding stays unconfirmed, and can be resumed.
            if let Err(error) = outcome
                && interrupt::check().is_ok()
            {
                finding.verdict = TuningVerdict::NoGain;
                finding.note = Some(error.to_string());
                finding.best.clear();
                finding.gain = None;
                self.has_failed = true;
            }
            finding.paste = if finding.best.is_empty() {
                None
            } else {
                tuned_spec(start, axes, &finding)
                    .ok()
                    .and_then(|spec| shell_variables(spec, benchmark))
            };
            self.state.workloads[index] = finding;
            observer.finished(&self.state, index);
        }
    }

    /// The text of a suite in which each workload runs its tuned allocator against the start.
    pub fn tuned_suite(&self) -> Result<String> {
        let start = &self.suite.allocators[0];
        let mut tuned = Vec::new();
        for (finding, axes) in self.state.workloads.iter().zip(&self.spaces) {
            let spec = match finding.verdict {
                TuningVerdict::Better => Some(tuned_spec(start, axes, finding)?),
                _ => None,
            };
            tuned.push((finding, spec));
        }
        Ok(tuned_suite(self.suite, &tuned))
    }
}
