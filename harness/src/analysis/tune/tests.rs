//! The search on a simulated machine, whose optima are known.

use std::time::{Duration, Instant};

use super::inputs::Inputs;
use super::objective::Objective;
use super::ranking::Race;
use super::schedule::{Costs, Schedule, Shares};
use super::scoring::Noise;
use super::search::Search;
use super::space::{Point, default_axes, spec_at};
use super::trial::SteadyOutputs;
use super::*;
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::protocol::Fault;
use crate::model::resource::TimeAndMemory;
use crate::model::result::Trial;
use crate::model::suite::{AllocatorOrigin, AllocatorSpec, Axis, Domain, Goal, Tuning};
use crate::runner::fake::FakeRunner;
use crate::runner::{Runner, TrialSeed};
use crate::stats::noise;

/// An allocator's true time and memory, before noise. `None` if it crashes.
type Truth = fn(&AllocatorSpec) -> Option<TimeAndMemory<f64>>;

const NO_BOUNDS: TimeAndMemory<Option<f64>> = TimeAndMemory { time: None, memory: None };

/// Made-up parameters, each given by its name and its number of values, which count from 0.
fn knobs(sizes: &[(&str, f64)]) -> Vec<Axis> {
    let axis = |&(name, count): &(&str, f64)| Axis {
        key: format!("env.{name}"),
        domain: Domain::Range { low: 0.0, high: count - 1.0, is_log: false, is_whole: true },
    };
    sizes.iter().map(axis).collect()
}

/// The value of one of the [`knobs`]. The start has them all at 0.
fn knob(spec: &AllocatorSpec, name: &str) -> f64 {
    spec.env.get(name).map_or(0.0, |text| text.parse().unwrap())
}

fn start() -> AllocatorSpec {
    AllocatorSpec::new("weir", AllocatorOrigin::Builtin("weir".into()))
}

fn with_time(time: f64) -> Option<TimeAndMemory<f64>> {
    Some(TimeAndMemory { time, memory: 1.0 })
}

/// A search, with all but its machine.
struct Task<'a> {
    tuning: Tuning,
    axes: &'a [Axis],
    budget: Budget,
    seed: u64,
    guesses: Vec<Point>,
    /// The names of the inputs.
    seen: &'a [&'a str],
    unseen: &'a [&'a str],
    /// What the preflight would have measured.
    run_time: Duration,
}

impl<'a> Task<'a> {
    fn new(tuning: Tuning, axes: &'a [Axis], budget: Budget) -> Self {
        Self {
            tuning,
            axes,
            budget,
            seed: 0,
            guesses: Vec::new(),
            seen: &["w"],
            unseen: &[],
            run_time: Duration::ZERO,
        }
    }

    fn run(self, runner: &mut dyn Runner) -> Finding {
        let seen: Vec<_> = self.seen.iter().map(|name| Benchmark::placeholder(name)).collect();
        let unseen: Vec<_> = self.unseen.iter().map(|name| Benchmark::placeholder(name)).collect();
        let inputs = Inputs { seen: seen.iter().collect(), unseen: unseen.iter().collect() };
        let mut costs = Costs::default();
        for benchmark in inputs.all() {
            costs.observe(benchmark, 1, self.run_time);
        }
        let mut finding = Finding { guesses: self.guesses, ..Finding::default() };
        let search = Search {
            schedule: Schedule::new(
                self.budget,
                Shares::of(&self.tuning.minimize),
                costs,
                runner.now(),
            ),
            runner,
            inputs: &inputs,
            steady_outputs: &mut SteadyOutputs::default(),
            start: &start(),
            objective: Objective::new(&self.tuning, &seen[0]),
            axes: self.axes,
            seed: self.seed,
            noise: Noise::ASSUMED,
            finding: &mut finding,
            on_progress: &mut |_, _| (),
        };
        search.run().unwrap();
        finding
    }
}

struct Tuned {
    finding: Finding,
    /// The true time of the point that the search chose.
    true_time: f64,
    trials: usize,
}

/// Searches for the least time, with a budget of this many candidates.
fn tune(
    seed: u64,
    axes: &[Axis],
    bounds: TimeAndMemory<Option<f64>>,
    candidates: usize,
    truth: Truth,
) -> Tuned {
    let mut runner = FakeRunner::new(seed, |_: &Benchmark, spec: &AllocatorSpec| truth(spec));
    let tuning = Tuning { bounds, ..Tuning::new("weir") };
    let finding =
        Task { seed, ..Task::new(tuning, axes, Budget::Candidates(candidates)) }.run(&mut runner);
    let best = spec_at(&start(), &finding.best_point()).unwrap();
    Tuned { finding, true_time: truth(&best).unwrap().time, trials: runner.trials }
}

/// A time that is least, 0.6, where A is 7, B is 2 and C is 5.
fn quadratic(spec: &AllocatorSpec) -> Option<TimeAndMemory<f64>> {
    let optimum = [("A", 7.0), ("B", 2.0), ("C", 5.0)];
    let distance: f64 = optimum.iter().map(|(name, best)| (knob(spec, name) - best).powi(2)).sum();
    with_time(0.6 * (1.0 + distance / 60.0))
}

/// The least true time of [`quadratic`] among random points. Unlike a search, this sees no noise.
fn best_by_chance(seed: u64, axes: &[Axis], candidates: usize) -> f64 {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut best = 1.0_f64;
    for _ in 0..candidates {
        let point: Point =
            axes.iter().map(|axis| (axis.key.clone(), axis.value_at(rng.f64()))).collect();
        let spec = spec_at(&start(), &point).unwrap();
        best = best.min(quadratic(&spec).unwrap().time);
    }
    best
}

#[test]
fn it_nears_the_optimum_in_a_fifth_of_a_grid_and_beats_chance() {
    let axes = knobs(&[("A", 10.0), ("B", 10.0), ("C", 10.0)]);
    let searches: Vec<_> =
        (0..30).map(|seed| tune(seed, &axes, NO_BOUNDS, 60, quadratic)).collect();
    let near = searches.iter().filter(|tuned| tuned.true_time <= 0.6 * 1.03).count();
    assert!(near >= 27, "{near} of 30 within 3%");
    // Even a grid with a single trial for each point would take 1000.
    let most_trials = searches.iter().map(|tuned| tuned.trials).max().unwrap();
    assert!(most_trials <= 200, "{most_trials} trials");
    let by_search = searches.iter().map(|tuned| tuned.true_time).sum::<f64>() / 30.0;
    let by_chance = (0..30).map(|seed| best_by_chance(seed, &axes, 60)).sum::<f64>() / 30.0;
    assert!(by_search < by_chance, "{by_search:.3} against {by_chance:.3} by chance");
}

#[test]
fn noise_is_no_gain() {
    let axes = knobs(&[("A", 100.0)]);
    let without_gain = (0..60)
        .map(|seed| tune(seed, &axes, NO_BOUNDS, 20, |_| with_time(1.0)).finding)
        .filter(|finding| finding.verdict == TuningVerdict::NoGain && finding.best.is_empty());
    assert!(without_gain.count() >= 58);
}

#[test]
fn a_knob_that_does_nothing_stays_at_its_default_and_crashes_are_passed_over() {
    let axes = knobs(&[("A", 4.0), ("IDLE", 50.0)]);
    let truth: Truth = |spec| match knob(spec, "A") {
        1.0 => None,
        value => with_time(1.0 - 0.1 * value),
    };
    let findings: Vec<_> =
        (0..10).map(|seed| tune(seed, &axes, NO_BOUNDS, 30, truth).finding).collect();
    for finding in &findings {
        assert_eq!(finding.best["env.A"], 3);
        assert!((0.66..0.74).contains(&finding.gain.unwrap().ratio));
    }
    assert!(findings.iter().filter(|finding| finding.best.len() == 1).count() >= 8);
    let mut candidates = findings.iter().flat_map(|finding| &finding.candidates);
    assert!(candidates.any(|candidate| candidate.error.is_some()));
}

#[test]
fn a_bound_holds_or_is_named() {
    let axes = knobs(&[("A", 6.0)]);
    let truth: Truth = |spec| {
        let trade = 0.1 * knob(spec, "A");
        Some(TimeAndMemory { time: 1.0 - trade, memory: 1.0 + trade })
    };
    let memory_within = |bound| TimeAndMemory { time: None, memory: Some(bound) };

    let finding = tune(0, &axes, memory_within(1.25), 20, truth).finding;
    assert_eq!(finding.best["env.A"], 2);
    assert_eq!(finding.tried, 6);
    assert_eq!(finding.front.len(), 6);

    let finding = tune(0, &axes, memory_within(0.5), 20, truth).finding;
    assert_eq!(finding.verdict, TuningVerdict::NoGain);
    assert_eq!(finding.note.as_deref(), Some("no candidate meets the bound `memory: 0.5`"));
}

#[test]
fn a_parameter_is_set_only_for_a_class_that_has_it() {
    let axes = default_axes(&start(), &Benchmark::placeholder("w")).unwrap();
    let truth: Truth = |spec| with_time(if spec.config.class().name == "mvff" { 0.5 } else { 1.0 });
    let finding = tune(0, &axes, NO_BOUNDS, 40, truth).finding;
    assert_eq!(finding.best["pool.class"], "mvff");
    for candidate in &finding.candidates {
        assert_eq!(candidate.error, None);
        let is_mvff = candidate.point["pool.class"] == "mvff";
        assert_eq!(candidate.point.contains_key("pool.spare"), is_mvff);
    }
}

/// A noisy machine with a clock of its own, on which a run takes `run_time` at a true time of 1.
struct TimedMachine {
    truth: Truth,
    run_time: Duration,
    now: Instant,
    rng: fastrand::Rng,
}

impl TimedMachine {
    /// The deviation of the logarithm of one run's time, as on a busy shared machine.
    const NOISE: f64 = 0.04;

    fn new(seed: u64, run_ms: u64, truth: Truth) -> Self {
        let run_time = Duration::from_millis(run_ms);
        Self { truth, run_time, now: Instant::now(), rng: fastrand::Rng::with_seed(seed) }
    }

    /// Tunes for a minute within the usual bound, and checks that the minute is kept.
    fn tune(mut self, goal: Goal, axes: &[Axis], guesses: &[&str]) -> Finding {
        let bounds = match goal {
            Goal::Memory => TimeAndMemory { time: Some(1.05), memory: None },
            _ => TimeAndMemory { time: None, memory: Some(1.05) },
        };
        let tuning = Tuning { minimize: goal, bounds, ..Tuning::new("weir") };
        let task = Task {
            seed: self.rng.u64(..),
            guesses: guesses.iter().map(|text| point(text)).collect(),
            run_time: self.run_time,
            ..Task::new(tuning, axes, Budget::Time(Duration::from_secs(60)))
        };
        let began = self.now;
        let finding = task.run(&mut self);
        let spent = self.now - began;
        assert!(spent <= Duration::from_secs(66), "{spent:?}");
        finding
    }
}

impl Runner for TimedMachine {
    fn run_trial(
        &mut self,
        _: &Benchmark,
        specs: &[&AllocatorSpec],
        _: TrialSeed,
    ) -> Result<Vec<Result<Trial, Fault>>> {
        let mut outcomes = Vec::new();
        for spec in specs {
            let truth = (self.truth)(spec).unwrap();
            let wall = self.run_time.mul_f64(truth.time * noise(&mut self.rng, Self::NOISE).exp());
            self.now += wall;
            // A true memory of 0 stands for a peak that could not be read.
            let peak = 1e8 * truth.memory * noise(&mut self.rng, 0.003).exp();
            let peak_rss_bytes = (peak > 0.0).then_some(peak as u64);
            outcomes.push(Ok(Trial {
                wall_ns: wall.as_nanos() as u64,
                peak_rss_bytes,
                ..Trial::default()
            }));
        }
        Ok(outcomes)
    }

    fn now(&self) -> Instant {
        self.now
    }
}

/// The point of knobs such as `A=1 B=2`.
fn point(text: &str) -> Point {
    let settings = text.split(' ').map(|setting| setting.split_once('=').unwrap());
    settings.map(|(name, value)| (format!("env.{name}"), value.into())).collect()
}

fn count_better(findings: &[Finding]) -> usize {
    findings.iter().filter(|finding| finding.verdict == TuningVerdict::Better).count()
}

#[test]
fn within_a_minute_knobs_that_do_nothing_are_no_gain() {
    let axes = knobs(&[("A", 100.0), ("B", 100.0)]);
    for goal in [Goal::Time, Goal::Memory] {
        let tune =
            |seed| TimedMachine::new(seed, 1000, |_| with_time(1.0)).tune(goal.clone(), &axes, &[]);
        let gains = count_better(&Vec::from_iter((0..100).map(tune)));
        assert!(gains <= 3, "{gains} of 100 for {goal:?}");
    }
}

#[test]
fn a_minute_proves_a_guessed_gain_in_time_on_short_and_long_runs() {
    let axes = knobs(&[("A", 100.0), ("B", 100.0), ("C", 100.0)]);
    let truth: Truth = |spec| with_time(if knob(spec, "B") == 37.0 { 0.85 } else { 1.0 });
    for (run_ms, least) in [(300, 20), (1000, 19), (3000, 12)] {
        let tune = |seed| {
            TimedMachine::new(seed, run_ms, truth).tune(
                Goal::Time,
                &axes,
                &["A=1", "B=37 C=2", "C=5"],
            )
        };
        let findings = Vec::from_iter((0..20).map(tune));
        assert!(count_better(&findings) >= least, "{} at {run_ms} ms", count_better(&findings));
        for finding in findings.iter().filter(|finding| finding.verdict == TuningVerdict::Better) {
            assert_eq!(finding.best["env.B"], 37);
            assert!(finding.mattered.keys().eq(finding.without.keys()));
            assert!(finding.without.values().all(|ratio| ratio.low.is_some()));
        }
    }
}

#[test]
fn the_leanest_point_loses_if_it_costs_more_time_than_the_bound() {
    let axes = knobs(&[("A", 3.0)]);
    let truth: Truth = |spec| {
        Some(match knob(spec, "A") {
            1.0 => TimeAndMemory { time: 1.0, memory: 0.85 },
            2.0 => TimeAndMemory { time: 1.1, memory: 0.6 },
            _ => TimeAndMemory { time: 1.0, memory: 1.0 },
        })
    };
    let tune =
        |seed| TimedMachine::new(seed, 1000, truth).tune(Goal::Memory, &axes, &["A=2", "A=1"]);
    let findings = Vec::from_iter((0..40).map(tune));
    let chose = |value: u64| {
        findings.iter().filter(|it| it.best.get("env.A") == Some(&value.into())).count()
    };
    assert!(chose(1) >= 34 && chose(2) == 0, "{} and {}", chose(1), chose(2));
}

#[test]
fn where_time_gains_nothing_a_lean_point_is_pointed_out() {
    let axes = knobs(&[("A", 2.0)]);
    let truth: Truth =
        |spec| Some(TimeAndMemory { time: 1.0, memory: 1.0 - 0.2 * knob(spec, "A") });
    let mut runner = FakeRunner::new(1, |_: &Benchmark, spec: &AllocatorSpec| truth(spec));
    let finding = Task::new(Tuning::new("weir"), &axes, Budget::Candidates(2)).run(&mut runner);
    assert_eq!(finding.verdict, TuningVerdict::NoGain);
    assert_eq!(finding.leaner_at_no_cost().unwrap().point, point("A=1"));
}

#[test]
fn a_missing_peak_is_no_ratio_and_keeps_no_bound() {
    let axes = knobs(&[("A", 2.0)]);
    let truth: Truth =
        |spec| Some(TimeAndMemory { time: 1.0 - 0.5 * knob(spec, "A"), memory: 0.0 });
    let bounded = TimedMachine::new(0, 100, truth).tune(Goal::Time, &axes, &[]);
    assert!(bounded.note.unwrap().contains("memory was not measured"));

    let task = Task::new(Tuning::new("weir"), &axes, Budget::Candidates(2));
    let unbounded = task.run(&mut TimedMachine::new(0, 100, truth));
    assert_eq!((unbounded.verdict, unbounded.memory), (TuningVerdict::Better, None));
}

#[test]
fn one_setting_must_suit_every_input_and_the_worst_is_reported() {
    let axes = knobs(&[("A", 3.0)]);
    // The times at each value of the knob.
    let truth = |benchmark: &Benchmark, spec: &AllocatorSpec| {
        let times = match benchmark.workload.as_str() {
            "a" => [1.0, 0.4, 0.7],
            "b" => [1.0, 1.2, 0.8],
            "like" => [1.0, 1.0, 0.9],
            _ => [1.0, 1.0, 1.1],
        };
        with_time(times[knob(spec, "A") as usize])
    };
    let tune = |unseen| {
        let task = Task::new(Tuning::new("weir"), &axes, Budget::Candidates(3));
        Task { seen: &["a", "b"], unseen: &[unseen], ..task }.run(&mut FakeRunner::new(0, truth))
    };
    let finding = tune("like");
    assert_eq!(finding.best["env.A"], 2);
    assert!((0.87..0.93).contains(&finding.gain.unwrap().ratio));
    assert_eq!(Vec::from_iter(finding.inputs.iter().map(|it| it.is_unseen)), [false, false, true]);
    assert!(finding.candidates.iter().all(|candidate| candidate.inputs.len() == 2));
    assert!(tune("unlike").note.unwrap().ends_with("did not carry over to unlike"));
}

#[test]
fn the_best_allocator_is_the_fastest_that_keeps_the_bound() {
    let truth = |_: &Benchmark, spec: &AllocatorSpec| match spec.name.as_str() {
        "fast" => Some(TimeAndMemory { time: 0.8, memory: 1.0 }),
        "greedy" => Some(TimeAndMemory { time: 0.5, memory: 2.0 }),
        "broken" => None,
        _ => with_time(1.0),
    };
    let allocators = ["broken", "weir", "greedy", "fast"]
        .map(|name| AllocatorSpec { name: name.into(), ..start() });
    let benchmark = Benchmark::placeholder("w");
    let bounds = TimeAndMemory { time: None, memory: Some(1.05) };
    let tuning = Tuning { bounds, ..Tuning::new("weir") };
    let race = Race {
        inputs: &[&benchmark],
        objective: Objective::new(&tuning, &benchmark),
        reference: &start(),
        steady_outputs: SteadyOutputs::default(),
        allocators: &allocators,
        seed: 0,
        deadline: None,
    };
    let standings = race.run(&mut FakeRunner::new(0, truth)).unwrap();
    assert_eq!(Vec::from_iter(standings.iter().map(|standing| standing.rank)), [4, 2, 3, 1]);
    assert_eq!(standings[2].note.as_deref(), Some("misses the bound `memory: 1.05`"));
}

#[test]
fn each_usual_guess_is_in_its_allocators_space() {
    for name in ["weir", "jemalloc", "mimalloc", "system"] {
        let start = AllocatorSpec::new(name, AllocatorOrigin::Builtin(name.into()));
        let axes = default_axes(&start, &Benchmark::placeholder("w")).unwrap();
        for goal in [Goal::Time, Goal::Memory] {
            let usual = guesses::usual(&start, &axes, &goal);
            assert!(
                !usual.is_empty() && guesses::distinct(&start, usual.clone()) == usual,
                "{name}"
            );
        }
    }
}
