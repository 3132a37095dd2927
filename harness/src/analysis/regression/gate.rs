//! Measures two sides until each case is decided.
//!
//! A regression is an estimate beyond the threshold whose interval, corrected for the number of
//! cases, measures and looks, excludes 1; and that shows again in trials which played no part in
//! raising the suspicion.

use std::time::{Duration, Instant};

use super::{Change, Judgement};
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::resource::{Resource, TimeAndMemory};
use crate::model::result::{Status, is_mixed};
use crate::model::suite::AllocatorSpec;
use crate::runner::{ProcessRunner, Runner, TrialSeed};
use crate::stats::{self, Ratio, USUAL_RISK};

/// The numbers of trials at which a case is looked at.
const LOOKS: [usize; 7] = [5, 8, 12, 18, 27, 40, 60];

/// The risk of the interval that has to lie below the threshold for a case to pass.
const PASSING_RISK: f64 = 0.02;
const LEAST_CONFIRMING: usize = 6;

pub(crate) struct Gate<'a> {
    pub runner: &'a mut dyn Runner,
    pub base: &'a AllocatorSpec,
    pub new: &'a AllocatorSpec,
    pub threshold: f64,
    pub budget: Duration,
    pub least_trials: usize,
    pub seed: u64,
    /// Told of the share of the budget that is spent.
    pub on_progress: &'a mut dyn FnMut(&Benchmark, f64),
}

struct CaseState<'a> {
    benchmark: &'a Benchmark,
    logs: TimeAndMemory<Vec<f64>>,
    ruling: Option<(Change, Option<String>)>,
}

impl Gate<'_> {
    fn add_trials(&mut self, case: &mut CaseState, total: usize) -> Result<()> {
        while case.logs.time.len() < total && case.ruling.is_none() {
            let trial_seed = TrialSeed::new(self.seed, case.logs.time.len() as u64);
            case.ruling = match &self.runner.run_trial(
                case.benchmark,
                &[self.base, self.new],
                trial_seed,
            )?[..]
            {
                [Ok(base), Ok(new)] => {
                    for resource in Resource::ALL {
                        case.logs[resource].extend(resource.measure().log_ratio(new, base));
                    }
                    None
                }
                [base, Err(new)] if new.status != Status::Unsupported || base.is_ok() => {
                    Some((Change::Failed, Some(format!("{}: {}", new.status.name(), new.error))))
                }
                [Err(base), _] => Some((
                    Change::Incomparable,
                    Some(format!("the base is {}: {}", base.status.name(), base.error)),
                )),
                _ => Some((Change::Incomparable, None)),
            };
        }
        Ok(())
    }

    fn look(&mut self, case: &mut CaseState, risk: f64) -> Result<()> {
        let (limit, seen) = (1.0 + self.threshold, case.logs.time.len());
        let is_suspect = |logs: &[f64]| {
            Ratio::of(logs, risk).is_some_and(|it| it.ratio > limit && it.is_above(1.0))
        };
        let suspects: Vec<_> = Resource::ALL
            .into_iter()
            .filter(|&resource| is_suspect(&case.logs[resource]))
            .collect();
        if !suspects.is_empty() {
            self.add_trials(case, seen + (seen / 2).max(LEAST_CONFIRMING))?;
            let holds = |logs: &[f64]| {
                stats::mean(logs).exp() > limit
                    && Ratio::of(&logs[seen..], USUAL_RISK).is_some_and(|it| it.is_above(1.0))
            };
            let confirmed: Vec<_> = suspects
                .into_iter()
                .filter(|&resource| holds(&case.logs[resource]))
                .map(|resource| resource.name())
                .collect();
            case.ruling = case.ruling.take().or((!confirmed.is_empty())
                .then(|| (Change::Regression, Some(confirmed.join(" and ")))));
        } else if case
            .logs
            .iter()
            .all(|logs| Ratio::of(logs, PASSING_RISK).is_none_or(|it| it.is_below(limit)))
        {
            let is_gain = |logs: &Vec<f64>| {
                Ratio::of(logs, risk).is_some_and(|it| it.ratio < 1.0 / limit && it.is_below(1.0))
            };
            case.ruling = Some((
                if case.logs.iter().any(is_gain) { Change::Improvement } else { Change::Pass },
                None,
            ));
        }
        Ok(())
    }

    /// Every case gets its first look, whatever the budget.
    pub fn run(mut self, benchmarks: &[&Benchmark]) -> Result<Vec<Judgement>> {
        let mut cases: Vec<_> = benchmarks
            .iter()
            .map(|benchmark| CaseState { benchmark, logs: Default::default(), ruling: None })
            .collect();
        // Only one side of each interval can raise an alarm.
        let (risk, start) = (
            2.0 * USUAL_RISK / (cases.len() * Resource::ALL.len() * LOOKS.len()) as f64,
            Instant::now(),
        );
        for (look, trials) in LOOKS
            .map(|trials| trials + self.least_trials.saturating_sub(LOOKS[0]))
            .into_iter()
            .enumerate()
        {
            // The likeliest regressions come first, in case the budget runs out.
            let mut open: Vec<_> = cases
                .iter_mut()
                .filter(|it| it.ruling.is_none() && it.logs.time.len() < trials)
                .collect();
            let worst = |case: &CaseState| {
                case.logs.iter().map(|logs| stats::mean(logs)).fold(f64::MIN, f64::max)
            };
            open.sort_by(|a, b| worst(b).total_cmp(&worst(a)));
            for case in open {
                let seen = case.logs.time.len();
                while case.logs.time.len() < trials
                    && case.ruling.is_none()
                    && (look == 0 || start.elapsed() < self.budget)
                {
                    (self.on_progress)(
                        case.benchmark,
                        start.elapsed().div_duration_f64(self.budget).min(1.0),
                    );
                    self.add_trials(case, case.logs.time.len() + 1)?;
                }
                if case.ruling.is_none() && case.logs.time.len() > seen {
                    self.look(case, risk)?;
                }
            }
        }
        let judge = |CaseState { benchmark, logs, ruling }: CaseState| {
            let ((verdict, note), trials) = (ruling.unwrap_or_default(), logs.time.len());
            let TimeAndMemory { time, memory } =
                logs.map(|logs| Ratio::of(logs, USUAL_RISK).filter(|_| verdict != Change::Failed));
            let (workload, allocator) = (benchmark.workload.clone(), self.new.name.clone());
            Judgement {
                workload,
                allocator,
                threads: benchmark.threads,
                verdict,
                time,
                memory,
                instructions: None,
                note,
                trials,
            }
        };
        Ok(cases.into_iter().map(judge).collect())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::suite::AllocatorOrigin;
    use crate::runner::fake::FakeRunner;

    /// How many of 40 gates give the first of four cases each verdict, or any other case an alarm.
    fn verdicts(planted: Option<(f64, f64)>, verdict: Change) -> (usize, usize) {
        let (sides, benchmarks) = (
            ["base", "new"]
                .map(|name| AllocatorSpec::new(name, AllocatorOrigin::Builtin(name.into()))),
            ["a", "b", "c", "d"].map(Benchmark::placeholder),
        );
        let gate = |seed| {
            let truth = |benchmark: &Benchmark, spec: &AllocatorSpec| {
                if (&*benchmark.workload, &*spec.name) == ("a", "new") {
                    planted.map(|(time, memory)| TimeAndMemory { time, memory })
                } else {
                    Some(TimeAndMemory { time: 1.0, memory: 1.0 })
                }
            };
            let (runner, budget) = (&mut FakeRunner::new(seed, truth), Duration::MAX);
            Gate {
                runner,
                base: &sides[0],
                new: &sides[1],
                threshold: 0.03,
                budget,
                least_trials: 1,
                seed,
                on_progress: &mut |_, _| (),
            }
            .run(&benchmarks.each_ref())
            .unwrap()
        };
        let gates: Vec<_> = (0..40).map(gate).collect();
        let alarms = gates
            .iter()
            .flat_map(|cases| &cases[1..])
            .filter(|it| it.verdict == Change::Regression)
            .count();
        (gates.iter().filter(|cases| cases[0].verdict == verdict).count(), alarms)
    }

    #[test]
    fn planted_changes_are_found_and_noise_is_not() {
        for (planted, verdict) in [
            (Some((1.05, 1.0)), Change::Regression),
            (Some((1.0, 1.1)), Change::Regression),
            (None, Change::Failed),
            (Some((0.7, 1.0)), Change::Improvement),
        ] {
            let (found, alarms) = verdicts(planted, verdict);
            assert!(found >= 38 && alarms == 0, "{planted:?}: {found}, {alarms}");
        }
        assert!(verdicts(Some((1.01, 1.02)), Change::Regression).0 <= 1);
    }
}
