//! The search on a simulated machine, whose optima are known.

use super::*;
use crate::model::suite::{AllocatorOrigin, Domain};
use crate::runner::fake::FakeRunner;

type Truth = fn(&AllocatorSpec) -> Option<(f64, f64)>;

const NO_BOUNDS: TimeAndMemory<Option<f64>> = TimeAndMemory { time: None, memory: None };

fn knobs(sizes: &[(&str, f64)]) -> Vec<Axis> {
    let axis = |&(name, count): &(&str, f64)| Axis {
        key: format!("env.{name}"),
        domain: Domain::Range { low: 0.0, high: count - 1.0, is_log: false, is_whole: true },
    };
    sizes.iter().map(axis).collect()
}

fn knob(spec: &AllocatorSpec, name: &str) -> f64 {
    spec.env.get(name).map_or(0.0, |text| text.parse().unwrap())
}

fn start() -> AllocatorSpec {
    AllocatorSpec::new("weir", AllocatorOrigin::Builtin("weir".into()))
}

/// Gives the finding, the truth about its best point, and the trials that it took.
fn tune(
    seed: u64,
    axes: &[Axis],
    bounds: TimeAndMemory<Option<f64>>,
    candidates: usize,
    truth: Truth,
) -> (Finding, (f64, f64), usize) {
    let (mut runner, mut finding) = (
        FakeRunner::new(seed, |_: &Benchmark, spec: &AllocatorSpec| {
            truth(spec).map(|(time, memory)| TimeAndMemory { time, memory })
        }),
        Finding::default(),
    );
    let (benchmark, tuning) = (
        &Benchmark::placeholder("w"),
        &Tuning { start: "weir".into(), minimize: Goal::Time, bounds, space: None },
    );
    let budget = Budget::Candidates(candidates);
    Search {
        runner: &mut runner,
        benchmark,
        start: &start(),
        tuning,
        axes,
        seed,
        budget,
        trials: 1,
        finding: &mut finding,
        on_progress: &mut |_, _| (),
    }
    .run()
    .unwrap();
    let best = truth(&place(&start(), axes, &finding.best_point()).unwrap().0).unwrap();
    (finding, best, runner.trials)
}

/// The optimum is 0.6, at 7, 2 and 5.
fn bowl(spec: &AllocatorSpec) -> Option<(f64, f64)> {
    let distance = [("A", 7.0), ("B", 2.0), ("C", 5.0)]
        .iter()
        .map(|(name, best)| (knob(spec, name) - best).powi(2))
        .sum::<f64>();
    Some((0.6 * (1.0 + distance / 60.0), 1.0))
}

#[test]
fn it_nears_the_optimum_in_a_fifth_of_a_grid_and_beats_chance() {
    let axes = knobs(&[("A", 10.0), ("B", 10.0), ("C", 10.0)]);
    let found: Vec<_> = (0..30).map(|seed| tune(seed, &axes, NO_BOUNDS, 60, bowl)).collect();
    let near = found.iter().filter(|it| it.1.0 <= 0.6 * 1.03).count();
    // Even a grid with a single trial for each point would take 1000.
    let most_trials = found.iter().map(|it| it.2).max().unwrap();
    // Chance is given the same candidates, and the advantage of knowing which is truly its best.
    let by_chance = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let draw = |_| {
            axes.iter().map(|axis| (axis.key.clone(), axis.value_at(rng.f64()))).collect::<Point>()
        };
        (0..60)
            .map(draw)
            .map(|point| bowl(&place(&start(), &axes, &point).unwrap().0).unwrap().0)
            .fold(1.0, f64::min)
    };
    let (own, chance) = (
        found.iter().map(|it| it.1.0).sum::<f64>() / 30.0,
        (0..30).map(by_chance).sum::<f64>() / 30.0,
    );
    println!(
        "{near} of 30 within 3%; at most {most_trials} trials; {own:.3} against {chance:.3} by chance"
    );
    assert!(near >= 27 && most_trials <= 200 && own < chance);
}

#[test]
fn noise_is_no_gain() {
    let verdicts = (0..60)
        .map(|seed| tune(seed, &knobs(&[("A", 100.0)]), NO_BOUNDS, 20, |_| Some((1.0, 1.0))).0);
    assert!(
        verdicts.filter(|it| it.verdict == TuningVerdict::NoGain && it.best.is_empty()).count()
            >= 58
    );
}

#[test]
fn a_knob_that_does_nothing_stays_at_its_default_and_crashes_are_passed_over() {
    let truth: Truth = |spec| (knob(spec, "A") != 1.0).then(|| (1.0 - 0.1 * knob(spec, "A"), 1.0));
    let findings: Vec<_> = (0..10)
        .map(|seed| tune(seed, &knobs(&[("A", 4.0), ("IDLE", 50.0)]), NO_BOUNDS, 30, truth).0)
        .collect();
    assert!(
        findings
            .iter()
            .all(|it| it.best["env.A"] == 3 && (0.66..0.74).contains(&it.gain.unwrap().ratio))
    );
    assert!(findings.iter().filter(|it| it.best.len() == 1).count() >= 8);
    assert!(findings.iter().flat_map(|it| &it.candidates).any(|it| it.error.is_some()));
}

#[test]
fn a_bound_holds_or_is_named() {
    let (axes, truth): (_, Truth) = (knobs(&[("A", 6.0)]), |spec| {
        Some((1.0 - 0.1 * knob(spec, "A"), 1.0 + 0.1 * knob(spec, "A")))
    });
    let (finding, ..) = tune(0, &axes, TimeAndMemory { time: None, memory: Some(1.25) }, 20, truth);
    assert_eq!((&finding.best["env.A"], finding.tried, finding.front.len()), (&2.into(), 6, 6));
    let (finding, ..) = tune(0, &axes, TimeAndMemory { time: None, memory: Some(0.5) }, 20, truth);
    assert_eq!(
        (finding.verdict, finding.note.as_deref()),
        (TuningVerdict::NoGain, Some("no candidate meets the bound `memory: 0.5`"))
    );
}

#[test]
fn a_parameter_is_set_only_for_a_class_that_has_it() {
    let axes = default_axes(&start(), &Benchmark::placeholder("w")).unwrap();
    let (finding, ..) = tune(0, &axes, NO_BOUNDS, 40, |spec| {
        Some((if spec.config.class().name == "mvff" { 0.5 } else { 1.0 }, 1.0))
    });
    assert_eq!(finding.best["pool.class"], "mvff");
    assert!(finding.candidates.iter().all(|it| it.error.is_none()
        && it.point.contains_key("pool.spare") == (it.point["pool.class"] == "mvff")));
}
