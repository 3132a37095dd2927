//! The search on a simulated machine, whose optima are known.

use super::*;
use crate::model::suite::{AllocatorOrigin, Domain};
use crate::runner::fake::FakeRunner;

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
    let mut finding = Finding::default();
    Search {
        runner: &mut runner,
        benchmark: &Benchmark::placeholder("w"),
        start: &start(),
        tuning: &Tuning { start: "weir".into(), minimize: Goal::Time, bounds, space: None },
        axes,
        seed,
        budget: Budget::Candidates(candidates),
        trials: 1,
        finding: &mut finding,
        on_progress: &mut |_, _| (),
    }
    .run()
    .unwrap();
    let best = spec_at(&start(), axes, &finding.best_point()).unwrap();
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
        let spec = spec_at(&start(), axes, &point).unwrap();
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
