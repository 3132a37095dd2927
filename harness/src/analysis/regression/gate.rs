//! Measures a base and a new allocator side by side until each case has a verdict, for `weir gate`.
//!
//! Trials are added in rounds, and each round ends with a *look*: a statistical test of the trials
//! so far. A case is suspect if its ratio is beyond the threshold and its interval, corrected for
//! the number of cases, measures and looks, excludes 1. It is a regression only if that shows again
//! in fresh trials, which played no part in raising the suspicion.

use std::time::{Duration, Instant};

use super::{Change, Judgement, is_clearly_better, is_clearly_worse, notes_on_unjudged};
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::result::{Criterion, Status, UserMetrics, is_mixed};
use crate::model::suite::AllocatorSpec;
use crate::runner::{ProcessRunner, Runner, TrialSeed, warnings};
use crate::stats::{self, Ratio, USUAL_RISK};

/// The number of trials at each look. It grows by half each time, so that clear cases end early and
/// there are few looks to correct for.
const LOOKS: [usize; 7] = [5, 8, 12, 18, 27, 40, 60];
/// A case passes only if its confidence interval lies below the threshold. This is that interval's
/// *risk*: the chance that it misses the true ratio.
const PASSING_RISK: f64 = 0.02;
/// The fewest fresh trials with which a suspected regression is confirmed.
const MIN_CONFIRMING_TRIALS: usize = 6;

/// The settings of one gate. [`Gate::run`] does the work.
pub(crate) struct Gate<'a> {
    pub runner: &'a mut dyn Runner,
    pub base: &'a AllocatorSpec,
    pub new: &'a AllocatorSpec,
    /// The smallest change that counts: 0.03 for 3%.
    pub threshold: f64,
    /// After this time, only first looks and confirmations add trials.
    pub budget: Duration,
    /// The fewest trials before the first look.
    pub least_trials: usize,
    pub seed: u64,
    /// Called before a trial, with its benchmark and the share of the budget that is spent.
    pub on_progress: &'a mut dyn FnMut(&Benchmark, f64),
}

/// One measure of one benchmark.
struct Series<'a> {
    criterion: Criterion<'a>,
    /// For each trial, the logarithm of the ratio of the new side to the base.
    logs: Vec<f64>,
}

impl Series<'_> {
    /// The logarithms, turned so that above 0 is worse.
    fn losses(&self) -> Vec<f64> {
        self.criterion.as_losses(&self.logs)
    }
}

/// What is known so far about one benchmark.
struct CaseState<'a> {
    benchmark: &'a Benchmark,
    /// The first is the time, which every trial has.
    series: Vec<Series<'a>>,
    verdict: Change,
    /// What regressed, or why there are no figures.
    note: Option<String>,
}

impl<'a> CaseState<'a> {
    fn new(benchmark: &'a Benchmark, metrics: &'a UserMetrics) -> Self {
        let mut criteria = Criterion::usual(metrics);
        if benchmark.is_service() {
            criteria.extend(Criterion::OF_SERVICES);
        }
        let series =
            criteria.into_iter().map(|criterion| Series { criterion, logs: Vec::new() }).collect();
        Self { benchmark, series, verdict: Change::Undecided, note: None }
    }

    fn trials(&self) -> usize {
        self.series[0].logs.len()
    }

    /// Whether it is undecided, and has fewer trials than `total`.
    fn needs_trials(&self, total: usize) -> bool {
        self.verdict == Change::Undecided && self.trials() < total
    }

    /// The mean of `Series::losses` for the measure that looks worst.
    fn worst_mean(&self) -> f64 {
        self.series.iter().map(|series| stats::mean(&series.losses())).fold(f64::MIN, f64::max)
    }

    fn into_judgement(self, allocator: &str) -> Judgement {
        let mut judgement = Judgement {
            workload: self.benchmark.workload.clone(),
            allocator: allocator.into(),
            threads: self.benchmark.threads,
            verdict: self.verdict,
            trials: self.trials(),
            note: self.note,
            ..Judgement::default()
        };
        if self.verdict != Change::Failed {
            for series in &self.series {
                judgement.set_ratio(series.criterion.measure, Ratio::of(&series.logs, USUAL_RISK));
            }
        }
        judgement
    }
}

impl Gate<'_> {
    /// Judges each benchmark. Every one gets its first look, whatever the budget.
    pub fn run(mut self, benchmarks: &[&Benchmark]) -> Result<Vec<Judgement>> {
        let metrics: Vec<_> = benchmarks.iter().map(|benchmark| benchmark.user_metrics()).collect();
        let mut cases: Vec<_> = benchmarks
            .iter()
            .zip(&metrics)
            .map(|(it, metrics)| CaseState::new(it, metrics))
            .collect();
        // The risk of a false alarm is shared among all the tests. It is doubled because only one
        // end of each interval can raise an alarm.
        let tests = cases.iter().map(|case| case.series.len()).sum::<usize>() * LOOKS.len();
        let risk = 2.0 * USUAL_RISK / tests as f64;
        let extra_trials = self.least_trials.saturating_sub(LOOKS[0]);
        let start = Instant::now();
        for (round, trials) in LOOKS.into_iter().enumerate() {
            let total = trials + extra_trials;
            let mut open: Vec<_> =
                cases.iter_mut().filter(|case| case.needs_trials(total)).collect();
            // The likeliest regressions come first, in case the budget runs out.
            open.sort_by(|left, right| right.worst_mean().total_cmp(&left.worst_mean()));
            for case in open {
                let trials_before = case.trials();
                while case.needs_trials(total) && (round == 0 || start.elapsed() < self.budget) {
                    let spent = start.elapsed().div_duration_f64(self.budget).min(1.0);
                    (self.on_progress)(case.benchmark, spent);
                    self.add_trial(case)?;
                }
                if case.verdict == Change::Undecided && case.trials() > trials_before {
                    self.look(case, risk)?;
                }
            }
        }
        Ok(cases.into_iter().map(|case| case.into_judgement(&self.new.name)).collect())
    }

    /// Runs both sides once. If either fails, that decides the case.
    fn add_trial(&mut self, case: &mut CaseState) -> Result<()> {
        let seed = TrialSeed::new(self.seed, case.trials() as u64);
        let outcomes = self.runner.run_trial(case.benchmark, &[self.base, self.new], seed)?;
        match &outcomes[..] {
            [Ok(base), Ok(new)] => {
                for series in &mut case.series {
                    series.logs.extend(series.criterion.measure.log_ratio(new, base));
                }
            }
            // An unsupported workload counts against the new side only if the base can run it.
            [base, Err(new)] if new.status != Status::Unsupported || base.is_ok() => {
                case.verdict = Change::Failed;
                case.note = Some(format!("{}: {}", new.status.name(), new.error));
            }
            [Err(base), _] => {
                case.verdict = Change::Incomparable;
                case.note = Some(format!("the base is {}: {}", base.status.name(), base.error));
            }
            _ => case.verdict = Change::Incomparable,
        }
        Ok(())
    }

    /// Tests the trials so far, and gives the case a verdict if they allow one.
    fn look(&mut self, case: &mut CaseState, risk: f64) -> Result<()> {
        let mut suspects = Vec::new();
        let mut has_improved = false;
        for (index, series) in case.series.iter().enumerate() {
            let Some(ratio) = Ratio::of(&series.losses(), risk) else { continue };
            if is_clearly_worse(ratio, self.threshold) {
                suspects.push(index);
            }
            has_improved |= is_clearly_better(ratio, self.threshold);
        }
        if !suspects.is_empty() {
            return self.confirm_regression(case, &suspects);
        }
        // A measure with no losses, such as a metric with no `better`, does not hold a case back.
        let is_within_threshold = case.series.iter().all(|series| {
            Ratio::of(&series.losses(), PASSING_RISK)
                .is_none_or(|ratio| ratio.is_below(1.0 + self.threshold))
        });
        if is_within_threshold {
            case.verdict = if has_improved { Change::Improvement } else { Change::Pass };
        }
        Ok(())
    }

    /// Adds fresh trials, and calls the case a regression if a suspect measure is worse in them
    /// too. `suspects` are indices of its series.
    fn confirm_regression(&mut self, case: &mut CaseState, suspects: &[usize]) -> Result<()> {
        // A trial can lack a measure, so each series has a length of its own.
        let old_lengths: Vec<_> = case.series.iter().map(|it| it.losses().len()).collect();
        let total = case.trials() + (case.trials() / 2).max(MIN_CONFIRMING_TRIALS);
        while case.needs_trials(total) {
            self.add_trial(case)?;
        }
        let mut confirmed = Vec::new();
        for &index in suspects {
            let series = &case.series[index];
            let logs = &series.losses();
            let is_beyond_threshold = stats::mean(logs).exp() > 1.0 + self.threshold;
            let fresh = Ratio::of(&logs[old_lengths[index]..], USUAL_RISK);
            if is_beyond_threshold && fresh.is_some_and(|ratio| ratio.is_above(1.0)) {
                confirmed.push(series.criterion.measure.name());
            }
        }
        if case.verdict == Change::Undecided && !confirmed.is_empty() {
            case.verdict = Change::Regression;
            case.note = Some(confirmed.join(" and "));
        }
        Ok(())
    }
}

/// What the reader of a verdict must know about the way that the two sides are linked.
pub(crate) fn linkage_notes(
    runner: &mut ProcessRunner,
    benchmark: &Benchmark,
    base: &AllocatorSpec,
    new: &AllocatorSpec,
) -> Vec<String> {
    let base = runner.identify(benchmark, base);
    let new = runner.identify(benchmark, new);
    if is_mixed(base.linkage, new.linkage) {
        vec![
            "Mixed: one side is compiled in and the other preloaded, which is slower in itself."
                .into(),
        ]
    } else {
        Vec::new()
    }
}

/// What the runs of a command or a service have given cause to doubt, once the gate has run.
pub(crate) fn program_notes(
    runner: &ProcessRunner,
    benchmark: &Benchmark,
    sides: [&AllocatorSpec; 2],
) -> Vec<String> {
    let of_sides =
        sides.map(|side| (side.name.as_str(), runner.findings(benchmark, side).warnings));
    let by_allocator = of_sides.iter().map(|(name, warnings)| (*name, &warnings[..]));
    let lines = warnings::summarize(&benchmark.name(), by_allocator);
    let mut notes: Vec<_> = lines.iter().map(|line| format!("Warning: {line}.")).collect();
    notes.extend(notes_on_unjudged(&benchmark.user_metrics()));
    notes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::resource::TimeAndMemory;
    use crate::model::suite::AllocatorOrigin;
    use crate::runner::fake::FakeRunner;

    /// Runs a gate of four cases on a noisy simulated machine. `planted` is the true ratio of the
    /// first case, or `None` if its new side crashes. The other cases have not changed.
    fn simulated_gate(seed: u64, planted: Option<TimeAndMemory<f64>>) -> Vec<Judgement> {
        let [base, new] = ["base", "new"]
            .map(|name| AllocatorSpec::new(name, AllocatorOrigin::Builtin(name.into())));
        let benchmarks = ["a", "b", "c", "d"].map(Benchmark::placeholder);
        let truth = |benchmark: &Benchmark, spec: &AllocatorSpec| {
            if benchmark.workload == "a" && spec.name == "new" {
                planted
            } else {
                Some(TimeAndMemory { time: 1.0, memory: 1.0 })
            }
        };
        let mut runner = FakeRunner::new(seed, truth);
        let gate = Gate {
            runner: &mut runner,
            base: &base,
            new: &new,
            threshold: 0.03,
            budget: Duration::MAX,
            least_trials: 1,
            seed,
            on_progress: &mut |_, _| (),
        };
        gate.run(&benchmarks.each_ref()).unwrap()
    }

    fn count<'a>(cases: impl Iterator<Item = &'a Judgement>, verdict: Change) -> usize {
        cases.filter(|case| case.verdict == verdict).count()
    }

    #[test]
    fn planted_changes_are_found_and_noise_is_not() {
        let gates = |planted| (0..40).map(|seed| simulated_gate(seed, planted)).collect::<Vec<_>>();
        for (planted, verdict) in [
            (Some(TimeAndMemory { time: 1.05, memory: 1.0 }), Change::Regression),
            (Some(TimeAndMemory { time: 1.0, memory: 1.1 }), Change::Regression),
            (None, Change::Failed),
            (Some(TimeAndMemory { time: 0.7, memory: 1.0 }), Change::Improvement),
        ] {
            let gates = gates(planted);
            let found = count(gates.iter().map(|cases| &cases[0]), verdict);
            let false_alarms =
                count(gates.iter().flat_map(|cases| &cases[1..]), Change::Regression);
            assert!(found >= 38 && false_alarms == 0, "{planted:?}: {found}, {false_alarms}");
        }
        let below_threshold = gates(Some(TimeAndMemory { time: 1.01, memory: 1.02 }));
        assert!(count(below_threshold.iter().map(|cases| &cases[0]), Change::Regression) <= 1);
    }
}
