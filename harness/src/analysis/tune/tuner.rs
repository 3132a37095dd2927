//! Tunes a whole suite, group by group, with a state that can be saved and resumed.

use std::path::Path;
use std::time::Duration;

use super::export::{tuned_spec, tuned_suite};
use super::group::{Context, Effort, Group, Observer, TunedAllocator};
use super::inputs::{self, Inputs};
use super::preflight::Preflight;
use super::space::{default_axes, keep_likely_axes, places_of};
use super::state::{FORMAT, Finding, TuningState, TuningVerdict};
use super::vetting::Vetting;
use crate::base::error::{Error, Result};
use crate::base::files::{self, Digest};
use crate::model::plan::Plan;
use crate::model::registry::Registry;
use crate::model::suite::{AllocatorSpec, Family, Suite, Tuning};
use crate::runner::ProcessRunner;

/// The searches of one suite.
pub(crate) struct Tuner<'a> {
    suite: &'a Suite,
    tuning: &'a Tuning,
    groups: Vec<Group<'a>>,
    pub state: TuningState,
}

impl<'a> Tuner<'a> {
    /// Plans the searches. The suite and the tuning are as [`prepare`](super::prepare) left them.
    /// Unless it `derives`, each is a blind search of the whole default space.
    pub fn new(
        suite: &'a Suite,
        tuning: &'a Tuning,
        plan: &'a Plan,
        runner: &mut ProcessRunner,
        derives: bool,
    ) -> Result<Self> {
        let mut groups = Vec::new();
        let mut findings = Vec::new();
        for inputs in inputs::groups(plan, tuning)? {
            let mut allocators = Vec::new();
            for start in &suite.allocators {
                let mut allocator = TunedAllocator {
                    index: findings.len(),
                    start,
                    axes: Vec::new(),
                    is_guided: false,
                    preflight: Preflight::default(),
                };
                choose_space(&mut allocator, &inputs, suite, tuning, runner)?;
                allocator.is_guided &= derives;
                if allocator.is_guided && inputs.seen.iter().any(|it| it.command().is_some()) {
                    keep_likely_axes(&mut allocator.axes, start);
                }
                allocators.push(allocator);
                findings.push(new_finding(&inputs, start));
            }
            groups.push(Group { inputs, allocators, spent: Duration::ZERO });
        }
        let state = TuningState {
            format: FORMAT,
            definition: Digest::of(&(suite.to_value(), tuning)),
            start: tuning.start.clone(),
            minimize: tuning.minimize.clone(),
            paste: None,
            workloads: findings,
        };
        Ok(Self { suite, tuning, groups, state })
    }

    /// Goes on from the state that is saved in this file, if there is one. A search that failed starts
    /// again, since the user may have mended the cause.
    pub fn resume(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        let mut stored: TuningState = files::read_stored(path, "a tuning's state", FORMAT)?;
        if stored.definition != self.state.definition
            || stored.workloads.len() != self.state.workloads.len()
        {
            return Err(Error::new("it is from another suite, space or seed")
                .help("run without --resume")
                .at(path.display()));
        }
        for group in &self.groups {
            reopen_failed(group, &mut stored.workloads);
        }
        for allocator in self.groups.iter().flat_map(|group| &group.allocators) {
            let finding = &mut stored.workloads[allocator.index];
            if finding.allocator.is_empty() {
                finding.allocator = allocator.start.name.clone();
            }
            // A default space depends on the allocator's version, which the definition does not
            // cover. A candidate's values still hold, but its places may be on other axes.
            if finding.verdict == TuningVerdict::NotConfirmed {
                for candidate in &mut finding.candidates {
                    candidate.places = places_of(&allocator.axes, &candidate.point);
                }
            }
        }
        self.state = stored;
        Ok(())
    }

    /// Runs each search that has no verdict yet. Fails if the budget is too small, or the user
    /// interrupts. The state then has all that was found.
    pub fn run(
        &mut self,
        runner: &mut ProcessRunner,
        registry: &Registry,
        effort: Effort,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let planning = effort.began.elapsed() / self.groups.len() as u32;
        let mut context = Context {
            suite: self.suite,
            tuning: self.tuning,
            registry,
            runner,
            effort,
            state: &mut self.state,
            observer,
        };
        // Every mistake is to be named before any budget is spent.
        for group in &mut self.groups {
            group.spent = planning;
            context.check(group)?;
        }
        let outcome = self.groups.iter().try_for_each(|group| context.tune(group));
        if self.groups.len() == 1 {
            self.state.paste = self.state.workloads[0].paste.clone();
        }
        outcome
    }

    /// The text of a suite in which each workload runs its tuned allocators against the starts.
    pub fn tuned_suite(&self) -> Result<String> {
        let mut tuned = Vec::new();
        for group in &self.groups {
            let findings = &self.state.workloads[group.finding_indices()];
            let mut specs = Vec::new();
            for start in &self.suite.allocators {
                let is_gain = |it: &&Finding| {
                    it.allocator == start.name && it.verdict == TuningVerdict::Better
                };
                if let Some(finding) = findings.iter().find(is_gain) {
                    specs.push(tuned_spec(start, finding, findings.len() > 1)?);
                }
            }
            tuned
                .extend(group.inputs.all().into_iter().map(|benchmark| (benchmark, specs.clone())));
        }
        Ok(tuned_suite(self.suite, &tuned))
    }
}

fn new_finding(inputs: &Inputs, start: &AllocatorSpec) -> Finding {
    let only = inputs.only();
    Finding {
        workload: only.map_or_else(|| inputs.name(), |benchmark| benchmark.workload.clone()),
        threads: only.and_then(|benchmark| benchmark.threads),
        allocator: start.name.clone(),
        ..Finding::default()
    }
}

/// Replaces each failed finding of the group by a new one. The group's ranking then no longer holds,
/// so its findings go back into the order of its allocators. So do those of a group that has no ranking.
fn reopen_failed(group: &Group, all_findings: &mut [Finding]) {
    let findings = &mut all_findings[group.finding_indices()];
    let is_ranked = findings.iter().any(|finding| finding.standing.is_some());
    if is_ranked && !findings.iter().any(|finding| finding.has_failed) {
        return;
    }
    findings.sort_by_key(|finding| {
        group.allocators.iter().position(|allocator| allocator.start.name == finding.allocator)
    });
    for (finding, allocator) in findings.iter_mut().zip(&group.allocators) {
        finding.standing = None;
        if finding.has_failed {
            *finding = new_finding(&group.inputs, allocator.start);
        }
    }
}

/// Gives the allocator the user's space, or else its default one, fitted to the options that it has.
/// Fails if it refuses a value of the user's.
fn choose_space(
    allocator: &mut TunedAllocator,
    inputs: &Inputs,
    suite: &Suite,
    tuning: &Tuning,
    runner: &mut ProcessRunner,
) -> Result<()> {
    let start = allocator.start;
    let is_alone = suite.allocators.len() == 1;
    // A program narrows the space most, since few pool classes can serve one.
    let program = inputs.all().into_iter().find(|benchmark| benchmark.command().is_some());
    let benchmark = program.unwrap_or(inputs.seen[0]);
    let mut vetting = Vetting { runner, benchmark, start };
    if let Some(axes) = &tuning.space
        && (is_alone || tuning.has_space_for(start))
    {
        allocator.axes = axes.clone();
        return vetting.require_all(axes);
    }
    // Among several, an allocator with no known parameters is still worth racing.
    if start.family() == Family::Other && !is_alone {
        return Ok(());
    }
    allocator.axes = default_axes(start, benchmark)?;
    // A pattern is no program, so there is nothing to derive guesses from.
    allocator.is_guided = inputs.seen.iter().any(|it| it.job().is_none_or(|job| job.is_replay()));
    vetting.narrow(&mut allocator.axes)
}
