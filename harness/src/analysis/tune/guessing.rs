//! The step before a search: records the program, derives guesses from its trace, and screens them
//! on the trace's replay. The replay also shows whether the allocator takes enough of the program's
//! time for any gain.
//!
//! Nothing here is needed for a verdict. Whatever fails becomes a warning, and the search goes on
//! with the guesses that need no trace.

use std::path::Path;
use std::time::{Duration, Instant};

use weir_workloads::{Source, Workload};

use super::guesses;
use super::inputs::Inputs;
use super::objective::Objective;
use super::preflight::Preflight;
use super::schedule::{Budget, Schedule, Shares};
use super::scoring::Noise;
use super::search::Search;
use super::space::Point;
use super::state::Finding;
use super::trial::SteadyOutputs;
use crate::base::error::{Error, Result};
use crate::base::interrupt;
use crate::base::units::{fine_percent, number};
use crate::model::plan::{Benchmark, Plan};
use crate::model::registry::Registry;
use crate::model::resource::Resource;
use crate::model::result::{Measure, Trial};
use crate::model::suite::{
    AllocatorOrigin, AllocatorSpec, Axis, Family, Goal, Suite, Tuning, WorkloadKind, WorkloadSpec,
};
use crate::runner::ProcessRunner;
use crate::runner::recorder::ScratchTrace;

/// A recording has at most this many calls for each second of the budget, so that reading it,
/// which is done several times, takes a small part of that second…
const CALLS_PER_BUDGET_SECOND: f64 = 130e3;
/// …but at least this many…
const MIN_CALLS: u64 = 250_000;
/// …and at most this many, which are 256 MB on the disk.
const MAX_CALLS: u64 = 16_000_000;
/// The program is recorded only if the budget has room for this many runs beyond the least search.
const RUNS_TO_SPARE: u32 = 4;
/// The share of a budget of time that screening gets.
const SCREENING_SHARE: f64 = 0.12;
/// Screening pays only if a replay is this many times cheaper than a run of the program.
const MIN_REPLAY_SAVING: u32 = 3;
/// This many of the best on the replay go on to the real program.
const SCREENED_GUESSES: usize = 3;
/// With less than this share of the time, even a much faster allocator would gain less than the
/// least that counts.
const NEGLIGIBLE_SHARE: f64 = 0.015;
/// A TLB of 1,500 entries covers about this much in small pages. Huge pages can speed up the
/// program's own use of a larger heap, which no replay shows.
const TLB_REACH_BYTES: u64 = 6 << 20;

/// Whether the allocator's share of the time leaves nothing to gain but the effect of huge pages.
pub(super) fn is_negligible(finding: &Finding, goal: &Goal) -> bool {
    matches!(goal, Goal::Time | Goal::Cpu)
        && finding.allocator_share.is_some_and(|share| share < NEGLIGIBLE_SHARE)
}

/// A program's trace, ready to be replayed.
pub(super) struct Recording {
    trace: ScratchTrace,
    /// Has the replay as its only benchmark. `None` if the trace is not whole.
    plan: Option<Plan>,
}

/// Makes the guesses for one allocator.
pub(super) struct Guessing<'a> {
    pub runner: &'a mut ProcessRunner,
    pub registry: &'a Registry,
    pub inputs: &'a Inputs<'a>,
    pub preflight: &'a Preflight,
    pub start: &'a AllocatorSpec,
    pub tuning: &'a Tuning,
    pub axes: &'a [Axis],
    pub seed: u64,
    /// The budget of this allocator's whole search, of which guessing takes a part.
    pub budget: Budget,
    pub finding: &'a mut Finding,
}

impl Guessing<'_> {
    /// Writes the guesses to the finding, or ends it if no gain is possible. `recording` is shared
    /// by the allocators of a group, and the first makes it. The only error is an interruption.
    pub fn run(mut self, recording: &mut Option<Result<Recording>>) -> Result<()> {
        let mut from_traces = Vec::new();
        for path in self.inputs.seen.iter().filter_map(|benchmark| trace_path(benchmark)) {
            from_traces.push(self.derive(path));
        }
        let usual = guesses::usual(self.start, self.axes, &self.tuning.minimize);
        let program = self.inputs.seen.iter().find(|benchmark| benchmark.command().is_some());
        if let Some(program) = program {
            if recording.is_none() {
                *recording = Some(self.record(program));
            }
            interrupt::check()?;
            match recording.as_ref().expect("it has just been made") {
                Ok(recording) => {
                    let derived = self.derive(&recording.trace.path);
                    let known = [&derived[..], &usual].concat();
                    let screened = self.replay(program, recording, known);
                    interrupt::check()?;
                    match screened {
                        Ok(points) => from_traces.push(points),
                        Err(error) => {
                            self.warn(format!("no guess is screened on a replay: {error}"))
                        }
                    }
                    from_traces.push(derived);
                }
                Err(error) => self.warn(format!(
                    "{} is not recorded, so this is a plain search: {error}",
                    program.name()
                )),
            }
        }
        let all = [guesses::interleave(&from_traces), usual].concat();
        self.finding.guesses = guesses::distinct(self.start, all);
        Ok(())
    }

    fn warn(&mut self, warning: String) {
        self.finding.warnings.push(warning);
    }

    /// The advice is about weir's parameters, so other allocators get none.
    fn derive(&mut self, path: &Path) -> Vec<Point> {
        if self.start.family() != Family::Weir {
            return Vec::new();
        }
        match guesses::derive(path, &self.tuning.minimize) {
            Ok(derived) => {
                self.finding.reasons.extend(derived.reasons);
                derived.points
            }
            Err(error) => {
                self.warn(format!("nothing is derived from the trace: {error}"));
                Vec::new()
            }
        }
    }

    fn record(&mut self, program: &Benchmark) -> Result<Recording> {
        let mut max_calls = MAX_CALLS;
        if let Budget::Time(budget) = self.budget {
            let costs = &self.preflight.costs;
            let least = costs.of_least_search(&self.inputs.seen, &self.inputs.all(), 0);
            if budget < least + costs.of_run(program) * RUNS_TO_SPARE {
                return Err(Error::new("the budget has no room for that"));
            }
            let affordable = budget.as_secs_f64() * CALLS_PER_BUDGET_SECOND;
            max_calls = (affordable as u64).clamp(MIN_CALLS, MAX_CALLS);
        }
        let trace = self.runner.record(program, max_calls)?;
        if !trace.is_whole {
            self.warn(format!(
                "the trace of {} is cut short, at about {} calls or a full disk. Guesses are derived \
                 from its start, and go to the real program with no screening",
                program.name(),
                number(max_calls as f64)
            ));
            return Ok(Recording { trace, plan: None });
        }
        let name = format!("the replay of {}", program.name());
        let mut suite = Suite::empty(&name, "/".into());
        let kind = WorkloadKind::InProcess(Workload::trace(&trace.path, 1), Vec::new());
        suite.workloads.push(WorkloadSpec { name, allocators: None, processes: Vec::new(), kind });
        let plan = Plan::new(&suite, self.registry, None)?;
        Ok(Recording { trace, plan: Some(plan) })
    }

    /// Measures the allocator's share on the replay, and screens the `known` guesses and their
    /// variations there if that pays. Gives the best of them.
    fn replay(
        &mut self,
        program: &Benchmark,
        recording: &Recording,
        known: Vec<Point>,
    ) -> Result<Vec<Point>> {
        let Some(plan) = &recording.plan else { return Ok(Vec::new()) };
        let replay = &plan.comparisons[0].benchmark;
        let start = as_library(self.start);
        let mut preflight = Preflight::run(self.runner, &[replay], &start, Duration::MAX)?;
        if let Some(failure) = preflight.failure.take() {
            return Err(Error::new(failure));
        }
        let real = &self.preflight.trials[&program.name()];
        let replayed = &preflight.trials[&replay.name()];
        self.finding.allocator_share = Some(self.allocator_share(real, replayed, &recording.trace));
        if is_negligible(self.finding, &self.tuning.minimize) {
            self.give_up_on_time(real, replay, &recording.trace);
            return Ok(Vec::new());
        }
        let is_cheaper = preflight.costs.of_run(replay) * MIN_REPLAY_SAVING
            <= self.preflight.costs.of_run(program);
        // A replay ends with the last call, and so says nothing of an idle service.
        if !is_cheaper || self.tuning.minimize == Goal::IdleMemory {
            return Ok(Vec::new());
        }
        let tuning = self.tuning_of_replay(real, replayed);
        let budget = match self.budget {
            Budget::Time(budget) => Budget::Time(budget.mul_f64(SCREENING_SHARE)),
            count => count,
        };
        let mut screening =
            Finding { guesses: guesses::distinct(&start, known), ..Finding::default() };
        let mut best = Search {
            runner: self.runner,
            inputs: &Inputs::one(replay),
            steady_outputs: &mut SteadyOutputs::default(),
            start: &start,
            objective: Objective::new(&tuning, replay),
            axes: self.axes,
            seed: self.seed,
            schedule: Schedule::new(budget, Shares::SCREENING, preflight.costs, Instant::now()),
            noise: Noise::ASSUMED,
            finding: &mut screening,
            on_progress: &mut |_, _| (),
        }
        .find_finalists()?;
        self.finding.screened = screening.tried;
        best.truncate(SCREENED_GUESSES);
        Ok(best)
    }

    /// The replay's whole time counts as the allocator's. That includes the faults on the heap's
    /// pages, which huge pages change, and the replay's own work, so it errs on the high side.
    fn allocator_share(&self, real: &Trial, replayed: &Trial, trace: &ScratchTrace) -> f64 {
        let total_ns = match self.tuning.minimize {
            Goal::Cpu => real.cpu_ns.unwrap_or(real.wall_ns),
            _ => real.wall_ns,
        };
        let share =
            Duration::from_nanos(replayed.wall_ns).div_duration_f64(Duration::from_nanos(total_ns));
        // The trace is of the busiest process alone, so this scales up to all the processes.
        (share / trace.share_of_calls).min(1.0)
    }

    /// Ends the search, unless the heap is so large that huge pages may matter. The guesses, which
    /// try them, are then the only candidates.
    fn give_up_on_time(&mut self, real: &Trial, replay: &Benchmark, trace: &ScratchTrace) {
        // Another process may have made few calls for large blocks, and only the peak shows that.
        let heap_bytes = match replay.job() {
            Some(job) if trace.processes == 1 => job.live_bytes(),
            _ => Measure::Memory.of(real).map_or(u64::MAX, |peak| peak as u64),
        };
        let share = fine_percent(self.finding.allocator_share.unwrap_or_default());
        let cause = format!("the allocator takes only {share} of the program's time");
        if heap_bytes > TLB_REACH_BYTES {
            self.warn(format!(
                "{cause}. But huge pages may speed up a heap of its size, so a few guesses are tried"
            ));
        } else {
            self.finding.set_no_gain(format!(
                "{cause}, page faults included, so the budget is not spent; `--minimize memory` may \
                 still gain"
            ));
        }
    }

    /// A replay has only the allocator's part of the time and of the memory, and so magnifies each
    /// change. The bounds are widened to match.
    fn tuning_of_replay(&self, real: &Trial, replayed: &Trial) -> Tuning {
        let mut tuning = self.tuning.clone();
        if tuning.minimize != Goal::Memory {
            tuning.minimize = Goal::Time;
        }
        for resource in Resource::ALL {
            let share = match resource {
                Resource::Time => self.finding.allocator_share,
                Resource::Memory => Measure::Memory.log_ratio(replayed, real).map(f64::exp),
            };
            let widen = |bound: f64| 1.0 + (bound - 1.0).max(0.0) / share.unwrap_or(1.0).min(1.0);
            tuning.bounds[resource] = tuning.bounds[resource].map(widen);
        }
        tuning
    }
}

/// The file that a benchmark replays, if it is a trace.
fn trace_path(benchmark: &Benchmark) -> Option<&Path> {
    match &benchmark.job()?.workload().source {
        Source::Trace { path, .. } => Some(path),
        _ => None,
    }
}

/// The allocator as a program has it. A replay would otherwise use the built-in one, which may be
/// of another version, and is told the size at each free.
fn as_library(spec: &AllocatorSpec) -> AllocatorSpec {
    match &spec.origin {
        AllocatorOrigin::Builtin(name) if spec.family() != Family::Glibc => {
            AllocatorSpec { origin: AllocatorOrigin::Library(name.clone()), ..spec.clone() }
        }
        _ => spec.clone(),
    }
}
