//! Tunes each allocator for one group of inputs, and shares the group's budget among them.
//!
//! A *group* is the benchmarks that are to share one setting. Each allocator has a preflight, which
//! checks that the program runs, then guesses at good settings, and then a search, whose results
//! are its *finding*. Last, a *race* ranks the tuned allocators. The parent module has the terms.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::guessing::{self, Guessing, Recording};
use super::inputs::Inputs;
use super::objective::Objective;
use super::preflight::Preflight;
use super::ranking::Race;
use super::schedule::{Budget, MIN_CONFIRMING_TRIALS, Schedule, Shares};
use super::scoring::Noise;
use super::search::Search;
use super::space::spec_at;
use super::state::{Finding, TuningState, TuningVerdict};
use super::trial::SteadyOutputs;
use super::usage::Variables;
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::units::time;
use crate::model::registry::Registry;
use crate::model::suite::{AllocatorSpec, Axis, Goal, Suite, Tuning};
use crate::runner::ProcessRunner;

/// The share of a budget of time that is kept for the race of several tuned allocators.
const RANKING_SHARE: f64 = 0.2;
/// A preflight, a search and a confirmation together need more runs than this. So a budget of time
/// that has room for no more is sure to be refused.
const FEWER_THAN_LEAST_RUNS: u32 = 10;
/// A refusal asks for this many times the least budget, so that the next try is not refused because
/// its runs were a little slower.
const REFUSAL_MARGIN: f64 = 1.25;
/// How the warning about a race that failed begins.
const NOT_RANKED: &str = "the allocators are not ranked";

/// How hard to search.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// For each group. A budget of time is divided among its allocators. One of candidates is
    /// given in full to each.
    pub budget: Budget,
    /// The fewest trials to confirm a gain with.
    pub trials: usize,
    /// With this, a confirmation ends when its intervals are within that share of their ratios.
    pub precision: Option<f64>,
    /// When the command began. What it has done since counts against a budget of time.
    pub began: Instant,
}

/// Follows a tuning, so that the command can show its progress and save the state.
pub(crate) trait Observer {
    /// The search of the `index`th finding has done `share` of its work, from 0 to 1.
    fn progressed(&mut self, state: &TuningState, index: usize, share: f64);

    /// The search of the `index`th finding has ended, or was interrupted.
    fn finished(&mut self, state: &TuningState, index: usize);

    /// There is something that the user should know without delay.
    fn warned(&mut self, warning: &str);
}

/// What all the groups of a tuning work with.
pub(super) struct Context<'a> {
    pub suite: &'a Suite,
    pub tuning: &'a Tuning,
    pub registry: &'a Registry,
    pub runner: &'a mut ProcessRunner,
    pub effort: Effort,
    pub state: &'a mut TuningState,
    pub observer: &'a mut dyn Observer,
}

/// One allocator that is to be tuned for a group.
pub(super) struct TunedAllocator<'a> {
    /// The index of its finding in the state's `workloads`.
    pub index: usize,
    /// The allocator as it is configured before the tuning.
    pub start: &'a AllocatorSpec,
    /// The parameters that may vary.
    pub axes: Vec<Axis>,
    /// Whether its search begins with guesses. It does not if the user has chosen the axes.
    pub is_guided: bool,
    pub preflight: Preflight,
}

pub(super) struct Group<'a> {
    pub inputs: Inputs<'a>,
    pub allocators: Vec<TunedAllocator<'a>>,
    /// The part of the budget that is gone before the first search.
    pub spent: Duration,
}

impl Group<'_> {
    /// Where its findings lie in the state's `workloads`.
    pub fn finding_indices(&self) -> Range<usize> {
        let first = self.allocators[0].index;
        first..first + self.allocators.len()
    }
}

impl Context<'_> {
    /// Whether the allocator's search has no verdict yet.
    fn is_open(&self, allocator: &TunedAllocator) -> bool {
        self.state.workloads[allocator.index].verdict == TuningVerdict::NotConfirmed
    }

    /// Ends a search that cannot go on, with nothing to recommend.
    fn fail(&mut self, allocator: &TunedAllocator, cause: String) {
        let finding = &mut self.state.workloads[allocator.index];
        finding.set_no_gain(cause);
        finding.gain = None;
        finding.has_failed = true;
    }

    /// Most warnings are about the program, and so would come again with each allocator.
    fn warn_once(&mut self, allocator: &TunedAllocator, warning: &String) {
        if !self.state.workloads.iter().any(|finding| finding.warnings.contains(warning)) {
            self.observer.warned(warning);
            self.state.workloads[allocator.index].warnings.push(warning.clone());
        }
    }

    /// Runs the preflight of each allocator that has no verdict. Fails if the budget is too small.
    pub fn check(&mut self, group: &mut Group) -> Result<()> {
        let began = Instant::now();
        let inputs = group.inputs.all();
        // The search for a reservoir starts from a size that may not work.
        if self.tuning.minimize == Goal::Reservoir {
            return Ok(());
        }
        let too_long = match self.effort.budget {
            Budget::Time(budget) => budget / FEWER_THAN_LEAST_RUNS,
            Budget::Candidates(_) => Duration::MAX,
        };
        for number in 0..group.allocators.len() {
            let allocator = &mut group.allocators[number];
            if !self.is_open(allocator) {
                continue;
            }
            allocator.preflight = Preflight::run(self.runner, &inputs, allocator.start, too_long)?;
            for warning in &allocator.preflight.warnings {
                self.warn_once(allocator, warning);
            }
            if let Some(failure) = allocator.preflight.failure.clone() {
                self.observer.warned(&failure);
                self.fail(allocator, failure);
            } else {
                self.require_budget(group, number, began.elapsed())?;
            }
        }
        group.spent += began.elapsed();
        Ok(())
    }

    /// Fails if the budget has no room for the least search of each allocator. The allocator with
    /// this number stands for them all, and the preflights up to its own have taken `checking`.
    fn require_budget(&self, group: &Group, number: usize, checking: Duration) -> Result<()> {
        let Budget::Time(budget) = self.effort.budget else { return Ok(()) };
        let mut findings =
            group.allocators.iter().map(|allocator| &self.state.workloads[allocator.index]);
        // A search that is resumed must be able to finish.
        if findings.any(|finding| finding.tried > 0) {
            return Ok(());
        }
        let costs = &group.allocators[number].preflight.costs;
        let inputs = group.inputs.all();
        let count = group.allocators.len();
        let search = costs.of_least_search(&group.inputs.seen, &inputs, self.effort.trials);
        let each = checking / (number as u32 + 1) + search;
        let least = group.spent + each * count as u32 + least_ranking(group, number);
        if least <= budget {
            return Ok(());
        }
        let seconds = (least.as_secs_f64() * REFUSAL_MARGIN).ceil();
        let cause = format!(
            "the budget is too small for {}: a run takes {}, so the least is {seconds}s",
            group.inputs.name(),
            time(costs.of_trial(&inputs, 1).as_nanos() as f64)
        );
        Err(Error::new(cause).help(format!("use --budget {seconds}s, or a shorter input")))
    }

    /// Runs each search that has no verdict, and then ranks the allocators. A search's failure goes
    /// into its finding. This fails only on an interruption.
    pub fn tune(&mut self, group: &Group) -> Result<()> {
        let deadline = self.deadline(group);
        let mut recording = None;
        // One for each allocator. A search may find that an output is not steady after all.
        let mut steady_outputs: Vec<_> =
            group.allocators.iter().map(|it| it.preflight.steady_outputs.clone()).collect();
        for (number, allocator) in group.allocators.iter().enumerate() {
            if !self.is_open(allocator) {
                continue;
            }
            let end = deadline.map(|deadline| self.end_of_search(group, number, deadline));
            let mut outcome = self.guess(group, allocator, end, &mut recording);
            if outcome.is_ok() && self.is_open(allocator) {
                outcome = self.search(group, allocator, end, &mut steady_outputs[number]);
            }
            // An interruption is no failure: the finding stays unconfirmed, and can be resumed.
            if let Err(error) = outcome
                && interrupt::check().is_ok()
            {
                self.fail(allocator, error.to_string());
            }
            self.add_usage(group, allocator);
            self.observer.finished(self.state, allocator.index);
            interrupt::check()?;
        }
        // Each search's own result holds without the race, and must not be lost with it.
        if let Err(error) = self.rank(group, deadline, &steady_outputs) {
            interrupt::check()?;
            let name = group.inputs.name();
            let warning = format!("{NOT_RANKED} on {name}, since their race failed: {error}");
            self.warn_once(&group.allocators[0], &warning);
        }
        self.sort_by_rank(group);
        Ok(())
    }

    /// When the group's budget of time ends. A resumed search has spent some of it before.
    fn deadline(&self, group: &Group) -> Option<Instant> {
        let Budget::Time(budget) = self.effort.budget else { return None };
        let mut spent = group.spent;
        for allocator in &group.allocators {
            let finding = &self.state.workloads[allocator.index];
            spent += Duration::from_millis(finding.guessing_ms.saturating_add(finding.search_ms));
        }
        Some(Instant::now() + budget.saturating_sub(spent))
    }

    /// The searches that are left get equal parts of the time before the ranking.
    fn end_of_search(&self, group: &Group, number: usize, deadline: Instant) -> Instant {
        let mut left = deadline.saturating_duration_since(Instant::now());
        if let Budget::Time(budget) = self.effort.budget
            && group.allocators.len() > 1
        {
            let searches = group.allocators.len() - number;
            let costs = &group.allocators[number].preflight.costs;
            let least_search =
                costs.of_least_search(&group.inputs.seen, &group.inputs.all(), self.effort.trials);
            let spare = left.saturating_sub(least_search * searches as u32);
            let ranking =
                budget.mul_f64(RANKING_SHARE).min(spare).max(least_ranking(group, number));
            left = left.saturating_sub(ranking) / searches as u32;
        }
        Instant::now() + left
    }

    /// The budget of something that must be done by `end`, and has spent `earlier` before.
    fn budget_until(&self, end: Option<Instant>, earlier: Duration) -> Budget {
        match end {
            Some(end) => Budget::Time(earlier + end.saturating_duration_since(Instant::now())),
            None => self.effort.budget,
        }
    }

    /// Gives the finding the points to try first, unless it has them from before a resume.
    fn guess(
        &mut self,
        group: &Group,
        allocator: &TunedAllocator,
        end: Option<Instant>,
        recording: &mut Option<Result<Recording>>,
    ) -> Result<()> {
        let mut finding = self.state.workloads[allocator.index].clone();
        let is_resumed = !finding.guesses.is_empty() || !finding.candidates.is_empty();
        if !allocator.is_guided || is_resumed {
            return Ok(());
        }
        self.observer.progressed(self.state, allocator.index, 0.0);
        let began = Instant::now();
        let earlier_warnings = finding.warnings.len();
        let guessing = Guessing {
            budget: self.budget_until(end, Duration::ZERO),
            runner: self.runner,
            registry: self.registry,
            inputs: &group.inputs,
            preflight: &allocator.preflight,
            start: allocator.start,
            tuning: self.tuning,
            axes: &allocator.axes,
            seed: self.suite.seed,
            finding: &mut finding,
        };
        guessing.run(recording)?;
        finding.guessing_ms = began.elapsed().as_millis() as u64;
        let new_warnings = finding.warnings.split_off(earlier_warnings);
        self.state.workloads[allocator.index] = finding;
        for warning in &new_warnings {
            self.warn_once(allocator, warning);
        }
        Ok(())
    }

    fn search(
        &mut self,
        group: &Group,
        allocator: &TunedAllocator,
        end: Option<Instant>,
        steady_outputs: &mut SteadyOutputs,
    ) -> Result<()> {
        let mut finding = self.state.workloads[allocator.index].clone();
        let goal = &self.tuning.minimize;
        if allocator.axes.is_empty() && *goal != Goal::Reservoir {
            let note = "weir knows none of its parameters, so it races as it is";
            self.state.workloads[allocator.index].set_no_gain(note.into());
            return Ok(());
        }
        let earlier = Duration::from_millis(finding.search_ms);
        let shares = Shares::of(goal);
        let costs = allocator.preflight.costs.clone();
        let schedule = Schedule {
            least_trials: self.effort.trials,
            precision: self.effort.precision,
            earlier,
            ..Schedule::new(self.budget_until(end, earlier), shares, costs, Instant::now())
        };
        let search = Search {
            runner: self.runner,
            inputs: &group.inputs,
            steady_outputs,
            start: allocator.start,
            objective: Objective::new(self.tuning, group.inputs.seen[0]),
            // With no axes, only the guesses are tried.
            axes: if guessing::is_negligible(&finding, goal) { &[] } else { &allocator.axes },
            seed: self.suite.seed,
            schedule,
            noise: Noise::ASSUMED,
            finding: &mut finding,
            on_progress: &mut |finding, share| {
                self.state.workloads[allocator.index] = finding.clone();
                self.observer.progressed(self.state, allocator.index, share);
            },
        };
        let outcome = search.run();
        self.state.workloads[allocator.index] = finding;
        outcome
    }

    /// Spells out how to apply the finding's best point, and each point on its Pareto front.
    /// A `paste` is the `NAME=VALUE` words to put before a command.
    fn add_usage(&mut self, group: &Group, allocator: &TunedAllocator) {
        let benchmark = group.inputs.seen[0];
        let variables_at = |point: &_| {
            Variables::new(spec_at(allocator.start, point).ok()?, benchmark, &self.suite.folder)
        };
        let finding = &mut self.state.workloads[allocator.index];
        let variables = variables_at(&finding.best_point()).filter(|_| !finding.has_failed);
        finding.paste = variables.as_ref().map(Variables::paste);
        finding.usage = variables.map(|variables| variables.usage(benchmark));
        for (index, candidate) in finding.candidates.iter_mut().enumerate() {
            candidate.paste = None;
            if finding.front.contains(&index) {
                candidate.paste = variables_at(&candidate.point).as_ref().map(Variables::paste);
            }
        }
    }

    /// Races the allocators that have not failed, and gives each finding its standing.
    fn rank(
        &mut self,
        group: &Group,
        deadline: Option<Instant>,
        steady_outputs: &[SteadyOutputs],
    ) -> Result<()> {
        let first = group.allocators[0].index;
        let findings = &mut self.state.workloads[group.finding_indices()];
        if findings.iter().any(|finding| finding.standing.is_some()) {
            return Ok(());
        }
        // A resumed tuning may have this from its earlier race.
        for finding in findings.iter_mut() {
            finding.warnings.retain(|warning| !warning.starts_with(NOT_RANKED));
        }
        let is_fit = |allocator: &&TunedAllocator| !findings[allocator.index - first].has_failed;
        let fit: Vec<_> = group.allocators.iter().filter(is_fit).collect();
        if fit.len() > 1 {
            let mut tuned = Vec::new();
            for allocator in &fit {
                tuned.push(spec_at(
                    allocator.start,
                    &findings[allocator.index - first].best_point(),
                )?);
            }
            let mut steady_for_all = steady_outputs[fit[0].index - first].clone();
            for allocator in &fit {
                steady_for_all.keep_common(&steady_outputs[allocator.index - first]);
            }
            // If no search tried a candidate, as when no gain was possible, the race gets only its
            // fewest trials.
            let is_idle = findings.iter().all(|finding| finding.tried == 0);
            let race = Race {
                inputs: &group.inputs.all(),
                objective: Objective::new(self.tuning, group.inputs.seen[0]),
                reference: fit[0].start,
                steady_outputs: steady_for_all,
                allocators: &tuned,
                seed: self.suite.seed,
                deadline: if is_idle { deadline.map(|_| Instant::now()) } else { deadline },
            };
            for (allocator, standing) in fit.iter().zip(race.run(self.runner)?) {
                findings[allocator.index - first].standing = Some(standing);
            }
        }
        Ok(())
    }

    /// Puts the group's findings in order of rank, and those that failed last. With no ranks, one
    /// with a gain comes first, since the first is the one whose line is printed.
    fn sort_by_rank(&mut self, group: &Group) {
        let findings = &mut self.state.workloads[group.finding_indices()];
        let rank = |finding: &Finding| finding.standing.as_ref().map(|standing| standing.rank);
        let lacks_gain = |finding: &Finding| finding.verdict != TuningVerdict::Better;
        findings.sort_by_key(|finding| (finding.has_failed, rank(finding), lacks_gain(finding)));
    }
}

/// What the shortest race of the tuned allocators takes, if each costs as much as the one with this
/// number. A single allocator has no race.
fn least_ranking(group: &Group, number: usize) -> Duration {
    let count = group.allocators.len();
    if count == 1 {
        return Duration::ZERO;
    }
    let costs = &group.allocators[number].preflight.costs;
    costs.of_trial(&group.inputs.all(), count + 1) * MIN_CONFIRMING_TRIALS as u32
}
