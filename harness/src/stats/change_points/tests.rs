//! Known cases, and the error rates on made-up histories. `--nocapture` prints the rates.

use fastrand::Rng;

use super::find;
use crate::stats::simulation::noise;

const THRESHOLD: f64 = 0.03;
/// All the risk of a history, as if it had only one series.
const RISK: f64 = 0.005;

fn indices(logs: &[f64]) -> Vec<usize> {
    find(logs, THRESHOLD, RISK).iter().map(|point| point.index).collect()
}

/// The logarithms of `length` runs, each of which is its `level` with 1% of noise.
fn noisy(seed: u64, length: usize, level: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut rng = Rng::with_seed(seed);
    (0..length).map(|run| level(run).ln() + noise(&mut rng, 0.01)).collect()
}

#[test]
fn a_regression_that_is_mended_eleven_commits_later_is_two_steps() {
    for seed in 0..20 {
        let logs = noisy(seed, 100, |run| if (45..56).contains(&run) { 1.8 } else { 1.0 });
        let points = find(&logs, THRESHOLD, RISK);
        let [worse, mended] = &points[..] else { panic!("{seed}: {points:?}") };
        assert!(worse.index.abs_diff(45) <= 1 && mended.index.abs_diff(56) <= 1, "{points:?}");
        assert!((worse.log_ratio.exp() - 1.8).abs() < 0.03, "{points:?}");
        assert!((mended.log_ratio.exp() - 1.0 / 1.8).abs() < 0.01, "{points:?}");
    }
}

#[test]
fn an_earlier_outlier_neither_hides_a_step_nor_changes_its_size() {
    for seed in 0..20 {
        let mut logs = noisy(seed, 30, |run| if run < 20 { 1.0 } else { 1.1 });
        logs[7] += 1.0;
        let points = find(&logs, THRESHOLD, RISK);
        let [step] = &points[..] else { panic!("{seed}: {points:?}") };
        assert!(step.index.abs_diff(20) <= 1, "{step:?}");
        assert!((step.log_ratio.exp() - 1.1).abs() < 0.02, "{step:?}");
    }
}

#[test]
fn a_level_takes_three_runs_and_a_step_the_threshold() {
    let exact = |levels: &[(usize, f64)]| {
        let logs: Vec<_> = levels.iter().flat_map(|&(runs, log)| vec![log; runs]).collect();
        indices(&logs)
    };
    assert_eq!(exact(&[(3, 0.0), (3, 0.1)]), [3]);
    assert_eq!(exact(&[(9, 0.0), (3, 0.1), (9, 0.0)]), [9, 12]);
    assert_eq!(exact(&[(9, 0.0), (9, 0.031)]), [9]);
    assert_eq!(exact(&[(9, 0.0), (1, 0.7), (9, 0.1)]), [10]);
    for levels in [
        &[(9, 0.0), (2, 0.1)][..],
        &[(9, 0.0), (2, 0.1), (9, 0.0)],
        &[(9, 0.0), (9, 0.028)],
        &[(20, 0.0)],
        &[(1, 0.0)],
        &[],
    ] {
        assert!(exact(levels).is_empty(), "{levels:?}");
    }
    assert!(find(&[0.5; 20], 0.0, RISK).is_empty());
}

#[test]
fn changes_below_the_threshold_add_up_to_steps() {
    let logs: Vec<_> = (0..100).map(|run| 0.01 * (run / 10) as f64).collect();
    let points = find(&logs, THRESHOLD, RISK);
    assert!(!points.is_empty() && points.iter().all(|point| point.log_ratio > 0.029), "{points:?}");
}

#[test]
fn a_step_of_5_percent_is_placed_within_two_runs() {
    let is_placed = |&seed: &u64| {
        let mut rng = Rng::with_seed(seed);
        let level = |run| if run < 31 { 0.0 } else { 0.05_f64.ln_1p() };
        let logs: Vec<_> = (0..50).map(|run| level(run) + noise(&mut rng, 0.015)).collect();
        matches!(indices(&logs)[..], [29..=33])
    };
    let placed = (0..200).filter(is_placed).count();
    assert!(placed >= 190, "{placed}");
}

#[test]
fn a_figure_that_jumps_between_two_values_seldom_shows_a_step() {
    let shows_a_step = |&seed: &u64| {
        let mut rng = Rng::with_seed(seed);
        let share = 0.05 + 0.45 * rng.f64();
        let logs: Vec<_> = (0..60).map(|_| if rng.f64() < share { 0.2 } else { 0.0 }).collect();
        !indices(&logs).is_empty()
    };
    let false_alarms = (0..400).filter(shows_a_step).count();
    println!("{false_alarms} of 400 series of two values show a step");
    assert!(false_alarms <= 20);
}

/// A history, and the indices of its true steps.
struct MadeUp {
    logs: Vec<f64>,
    steps: Vec<usize>,
}

/// A size from `low` to `high`, even on a logarithmic scale, as the logarithm of a rise or a fall.
fn random_change(rng: &mut Rng, low: f64, high: f64) -> f64 {
    let change = (low * (high / low).powf(rng.f64())).ln_1p();
    if rng.bool() { change } else { -change }
}

/// 30 to 120 runs with 0.5% to 2% of noise. One run in 20 is an outlier, by 10% to 200%. The steps
/// are of 5% to 100%, and at least five runs from each other and from the ends.
fn made_up(seed: u64, step_count: usize) -> MadeUp {
    let mut rng = Rng::with_seed(seed);
    let length = rng.usize(30..=120);
    let deviation = 0.005 + 0.015 * rng.f64();
    let mut steps = Vec::<usize>::new();
    while steps.len() < step_count {
        let index = rng.usize(5..=length - 5);
        if steps.iter().all(|step| step.abs_diff(index) >= 5) {
            steps.push(index);
        }
    }
    let mut level = 0.0;
    let mut logs = Vec::new();
    for run in 0..length {
        if steps.contains(&run) {
            level += random_change(&mut rng, 0.05, 1.0);
        }
        let outlier = if rng.u8(..20) == 0 { random_change(&mut rng, 0.1, 2.0) } else { 0.0 };
        logs.push(level + outlier + noise(&mut rng, deviation));
    }
    MadeUp { logs, steps }
}

#[test]
fn nearly_all_steps_are_placed_within_two_commits() {
    let mut planted = 0;
    let mut placed = 0;
    let mut reported = 0;
    for seed in 0..1500 {
        let history = made_up(seed, 1 + seed as usize % 3);
        let found = indices(&history.logs);
        let is_placed = |step: &&usize| found.iter().any(|index| index.abs_diff(**step) <= 2);
        planted += history.steps.len();
        placed += history.steps.iter().filter(is_placed).count();
        reported += found.len();
    }
    println!("{placed} of {planted} steps placed, and {} others reported", reported - placed);
    assert!(100 * placed >= 95 * planted);
    assert!(100 * (reported - placed) <= 2 * planted);
}

#[test]
fn hardly_any_short_history_without_a_step_shows_one() {
    let shows_a_step = |&seed: &u64| {
        let length = 6 + seed as usize % 24;
        !indices(&made_up(seed, 0).logs[..length]).is_empty()
    };
    let false_alarms = (0..2000).filter(shows_a_step).count();
    println!("{false_alarms} of 2000 histories of 6 to 29 runs without a step show one");
    assert!(false_alarms <= 20);
}

#[test]
fn hardly_any_history_without_a_step_shows_one() {
    const HISTORIES: u64 = 2000;
    let shows_a_step = |&seed: &u64| !indices(&made_up(seed, 0).logs).is_empty();
    let false_alarms = (0..HISTORIES).filter(shows_a_step).count() as u64;
    println!("{false_alarms} of {HISTORIES} histories without a step show one");
    assert!(100 * false_alarms <= HISTORIES);
}
