//! The gate's error rates, on a simulated machine with a simulated clock. `--nocapture` prints them.

use std::cell::Cell;

use super::*;
use crate::model::protocol::Fault;
use crate::model::result::Trial;
use crate::model::suite::AllocatorOrigin;
use crate::stats::simulation::{RoughNoise, normal};

const TRIAL_TIME: Duration = Duration::from_millis(25);
/// How much of a wandering value is left after one trial. It forgets in about 20.
const WANDER_PERSISTENCE: f64 = 0.95;

/// A gate to simulate. Only its first case has changed.
#[derive(Clone, Copy)]
struct Scenario {
    cases: usize,
    budget: Duration,
    least_trials: usize,
    /// The true ratios of the first case.
    time: f64,
    memory: f64,
    /// The share of its trials that have that time. The rest are unchanged.
    slow_share: f64,
    crashes: bool,
    /// The deviation of [`RoughNoise`] in each side's time.
    noise: f64,
    /// The deviation of a slow drift in the new side's time alone, which pairing does not cancel.
    wander: f64,
}

/// Four cases in 15 seconds, which is 600 trials.
const UNCHANGED: Scenario = Scenario {
    cases: 4,
    budget: Duration::from_secs(15),
    least_trials: 0,
    time: 1.0,
    memory: 1.0,
    slow_share: 1.0,
    crashes: false,
    noise: 0.02,
    wander: 0.005,
};

struct SimulatedMachine<'a> {
    scenario: Scenario,
    clock: &'a Cell<Duration>,
    rng: fastrand::Rng,
    noise: RoughNoise,
    wander: f64,
}

impl SimulatedMachine<'_> {
    /// A trial with these true figures, which are near 1.
    fn trial(&mut self, time: f64, memory: f64) -> Trial {
        let time = time * self.noise.next().exp();
        let memory = memory * (0.003 * normal(&mut self.rng)).exp();
        Trial {
            wall_ns: (1e8 * time) as u64,
            peak_rss_bytes: Some((1e8 * memory) as u64),
            ..Trial::default()
        }
    }
}

impl Runner for SimulatedMachine<'_> {
    fn run_trial(
        &mut self,
        benchmark: &Benchmark,
        _: &[&AllocatorSpec],
        _: TrialSeed,
    ) -> Result<Vec<Result<Trial, Fault>>> {
        self.clock.set(self.clock.get() + TRIAL_TIME);
        let truth = if benchmark.workload == "0" { self.scenario } else { UNCHANGED };
        let push = (1.0 - WANDER_PERSISTENCE.powi(2)).sqrt() * self.scenario.wander;
        self.wander = WANDER_PERSISTENCE * self.wander + push * normal(&mut self.rng);
        let shared_drift = (0.2 * normal(&mut self.rng)).exp();
        let slowdown = if self.rng.f64() < truth.slow_share { truth.time } else { 1.0 };

        let base = self.trial(shared_drift, 1.0);
        if truth.crashes {
            return Ok(vec![Ok(base), Err(Fault::new(Status::Crashed, "planted"))]);
        }
        let new = self.trial(shared_drift * slowdown * self.wander.exp(), truth.memory);
        Ok(vec![Ok(base), Ok(new)])
    }
}

impl Scenario {
    fn gate(self, seed: u64) -> Vec<Judgement> {
        let side = |name: &str| AllocatorSpec::new(name, AllocatorOrigin::Builtin(name.into()));
        let benchmarks: Vec<_> =
            (0..self.cases).map(|index| Benchmark::placeholder(&index.to_string())).collect();
        let clock = Cell::new(Duration::ZERO);
        let mut rng = fastrand::Rng::with_seed(seed);
        let noise = RoughNoise::new(rng.u64(..), self.noise);
        let wander = self.wander * normal(&mut rng);
        let gate = Gate {
            runner: &mut SimulatedMachine { scenario: self, clock: &clock, rng, noise, wander },
            base: &side("base"),
            new: &side("new"),
            threshold: 0.03,
            budget: self.budget,
            elapsed: &|| clock.get(),
            least_trials: self.least_trials,
            seed,
            on_progress: &mut |_, _| (),
        };
        gate.run(&benchmarks.iter().collect::<Vec<_>>()).unwrap()
    }

    /// The first case's judgement in each of this many gates.
    fn first_cases(self, gates: u64) -> Vec<Judgement> {
        (0..gates).map(|seed| self.gate(seed).remove(0)).collect()
    }
}

fn count(cases: &[Judgement], verdict: Change) -> usize {
    cases.iter().filter(|case| case.verdict == verdict).count()
}

#[test]
fn a_gate_of_like_sides_hardly_ever_fails() {
    let short_and_noisy = Scenario { noise: 0.1, budget: Duration::from_secs(2), ..UNCHANGED };
    let many_cases = Scenario { cases: 20, budget: Duration::from_secs(6), ..short_and_noisy };
    for (scenario, gates) in [(UNCHANGED, 200), (short_and_noisy, 300), (many_cases, 100)] {
        let cases: Vec<_> = (0..gates).flat_map(|seed| scenario.gate(seed)).collect();
        let false_alarms = count(&cases, Change::Regression);
        let misses_1 = |case: &&Judgement| {
            case.time.is_some_and(|time| time.is_above(1.0) || time.is_below(1.0))
        };
        let misses = cases.iter().filter(misses_1).count();
        let passed = count(&cases, Change::Pass);
        println!(
            "{gates} gates, {} cases: {false_alarms} failed, {passed} passed, {misses} intervals missed",
            cases.len()
        );
        assert!(100 * false_alarms <= gates as usize);
        assert!(100 * misses <= 5 * cases.len());
    }
}

#[test]
fn slowdowns_are_judged_by_their_size() {
    for (time, allowed_failures) in [(1.05, 95..=100), (1.04, 80..=100), (1.02, 0..=5)] {
        let cases = Scenario { time, ..UNCHANGED }.first_cases(100);
        let failed = count(&cases, Change::Regression);
        let passed = count(&cases, Change::Pass);
        println!("a true ratio of {time}: of 100 gates, {failed} failed and {passed} passed");
        assert!(allowed_failures.contains(&failed));
        assert!(time < 1.03 || passed <= 2);
    }
}

#[test]
fn a_slowdown_with_few_trials_is_often_undecided_but_seldom_passes() {
    for (trials, least_failures) in [(60, 80), (30, 40)] {
        let scenario = Scenario { time: 1.05, cases: 1, budget: trials * TRIAL_TIME, ..UNCHANGED };
        let cases = scenario.first_cases(100);
        let failed = count(&cases, Change::Regression);
        let passed = count(&cases, Change::Pass);
        println!("1.05 in {trials} trials: of 100 gates, {failed} failed and {passed} passed");
        // A pass has a risk of 2.5%.
        assert!(failed >= least_failures && passed <= 2);
    }
}

#[test]
fn a_slowdown_in_only_some_trials_fails() {
    let cases = Scenario { time: 2.0, slow_share: 0.2, cases: 1, ..UNCHANGED }.first_cases(40);
    let failed = count(&cases, Change::Regression);
    println!("twice as slow in one trial of five: {failed} of 40 gates failed");
    assert!(failed >= 36);
    for case in cases.iter().filter(|case| case.verdict == Change::Regression) {
        let time = case.time.unwrap();
        assert!(time.ratio > 1.03 && time.is_above(1.0), "{case:?}");
    }
}

#[test]
fn clear_cases_end_early_with_their_verdicts() {
    let one_case = Scenario { cases: 1, noise: 0.002, wander: 0.0, ..UNCHANGED };
    for (scenario, verdict, note) in [
        (one_case, Change::Pass, None),
        (Scenario { time: 0.7, ..one_case }, Change::Improvement, None),
        (Scenario { time: 1.3, ..one_case }, Change::Regression, Some("time")),
        (Scenario { memory: 1.1, ..one_case }, Change::Regression, Some("memory")),
        (Scenario { crashes: true, ..one_case }, Change::Failed, Some("crashed: planted")),
    ] {
        for case in scenario.first_cases(10) {
            assert_eq!((case.verdict, case.note.as_deref()), (verdict, note));
            assert!(case.trials < 60 && case.ruled_out.is_empty(), "{case:?}");
        }
    }
    assert_eq!(Scenario { least_trials: 70, ..one_case }.gate(0)[0].trials, 70);
}

#[test]
fn an_undecided_case_has_spent_the_budget_and_says_what_is_ruled_out() {
    let cases = Scenario { time: 1.02, noise: 0.1, cases: 1, ..UNCHANGED }.first_cases(20);
    assert!(count(&cases, Change::Undecided) >= 15);
    for case in cases.iter().filter(|case| case.verdict == Change::Undecided) {
        assert_eq!(case.trials, 600);
        assert_eq!(Vec::from_iter(case.ruled_out.keys()), ["time"]);
        let ruled_out = case.ruled_out["time"].unwrap();
        assert!((0.03..0.15).contains(&ruled_out), "{case:?}");
        assert!(1.0 + ruled_out >= case.time.unwrap().high.unwrap() - 1e-9, "{case:?}");
    }
}

#[test]
fn open_cases_share_the_budget_evenly() {
    let cases = Scenario { noise: 0.5, ..UNCHANGED }.gate(0);
    assert!(cases.iter().all(|case| (140..160).contains(&case.trials)), "{cases:?}");
}

#[test]
fn with_no_budget_only_a_suspect_gets_more_than_the_first_trials() {
    let cases = Scenario { time: 2.0, budget: TRIAL_TIME, ..UNCHANGED }.gate(0);
    assert_eq!(cases[0].verdict, Change::Regression);
    assert!(cases[0].trials <= MAX_SUSPECT_TRIALS);
    for case in &cases[1..] {
        assert!(case.trials == MIN_TRIALS && case.time.unwrap().high.is_some(), "{case:?}");
    }
}
