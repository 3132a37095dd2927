//! Measures a base and a new allocator side by side, for `weir gate`. It goes on until each case has
//! a verdict, or the budget is spent.
//!
//! This file decides which case gets the next trials. `evidence` judges them, with tests that stay
//! valid however often they are consulted.

mod evidence;
mod notes;
#[cfg(test)]
mod tests;

use std::time::Duration;

use evidence::{Evidence, Rules};
pub(crate) use notes::{linkage_notes, program_notes};

use super::{Change, Judgement};
use crate::base::error::Result;
use crate::model::plan::Benchmark;
use crate::model::result::{Criterion, Status, UserMetrics};
use crate::model::suite::AllocatorSpec;
use crate::runner::{Runner, TrialSeed};
use crate::stats;

/// The trials that each case gets whatever the budget: the fewest that give a 95% interval.
const MIN_TRIALS: usize = 8;
/// A suspected regression is followed up to this many trials whatever the budget, so that a slow
/// workload can fail too. To be proved, a clear regression needs 11 trials in a gate of one case,
/// and 19 in a gate of 100.
const MAX_SUSPECT_TRIALS: usize = 24;

/// The settings of one gate. [`Gate::run`] does the work.
pub(crate) struct Gate<'a> {
    pub runner: &'a mut dyn Runner,
    pub base: &'a AllocatorSpec,
    pub new: &'a AllocatorSpec,
    /// The smallest change that counts: 0.03 for 3%.
    pub threshold: f64,
    /// After this time, only a case's first trials and those of a suspect are run.
    pub budget: Duration,
    /// Gives the time since the gate began.
    pub elapsed: &'a dyn Fn() -> Duration,
    /// The fewest trials of each case, if that is above [`MIN_TRIALS`].
    pub least_trials: usize,
    pub seed: u64,
    /// Called before a trial, with its benchmark and the share of the budget that is spent.
    pub on_progress: &'a mut dyn FnMut(&Benchmark, f64),
}

fn criteria<'a>(benchmark: &Benchmark, metrics: &'a UserMetrics) -> Vec<Criterion<'a>> {
    let mut criteria = Criterion::usual(metrics);
    if benchmark.is_service() {
        criteria.extend(Criterion::OF_SERVICES);
    }
    criteria
}

/// What is known so far about one benchmark.
struct CaseState<'a> {
    benchmark: &'a Benchmark,
    measures: Vec<Evidence<'a>>,
    trials: usize,
    /// The time that its trials have taken.
    spent: Duration,
    verdict: Change,
    /// What regressed, or why there are no figures.
    note: Option<String>,
}

impl<'a> CaseState<'a> {
    fn new(benchmark: &'a Benchmark, criteria: Vec<Criterion<'a>>, rules: Rules) -> Self {
        Self {
            benchmark,
            measures: criteria.into_iter().map(|it| Evidence::new(it, rules)).collect(),
            trials: 0,
            spent: Duration::ZERO,
            verdict: Change::Undecided,
            note: None,
        }
    }

    /// Whether it has no verdict yet.
    fn is_open(&self) -> bool {
        self.verdict == Change::Undecided
    }

    fn judged(&self) -> impl Iterator<Item = &Evidence<'a>> {
        self.measures.iter().filter(|evidence| evidence.is_judged())
    }

    /// Gives an open case its verdict, if more trials are not needed for that.
    fn decide_if_sure(&mut self) {
        if !self.is_open() {
            return;
        }
        if self.judged().any(Evidence::is_surely_worse) {
            self.fail_if_worse();
        } else if self.judged().all(Evidence::is_within_threshold) {
            let has_improved = self.judged().any(Evidence::is_better);
            self.verdict = if has_improved { Change::Improvement } else { Change::Pass };
        }
    }

    /// Calls an open case a regression, if some measure is one by the trials so far.
    fn fail_if_worse(&mut self) {
        let worse = self.judged().filter(|evidence| evidence.is_worse());
        let names: Vec<_> = worse.map(|evidence| evidence.measure().name()).collect();
        if self.is_open() && !names.is_empty() {
            self.verdict = Change::Regression;
            self.note = Some(names.join(" and "));
        }
    }

    fn into_judgement(self, allocator: &str) -> Judgement {
        let mut judgement = Judgement {
            workload: self.benchmark.workload.clone(),
            allocator: allocator.into(),
            threads: self.benchmark.threads,
            verdict: self.verdict,
            trials: self.trials,
            ..Judgement::default()
        };
        if self.verdict != Change::Failed {
            for evidence in &self.measures {
                judgement.set_ratio(evidence.measure(), evidence.ratio());
            }
        }
        if self.is_open() {
            for evidence in self.judged().filter(|evidence| !evidence.is_within_threshold()) {
                judgement.ruled_out.insert(evidence.measure().name().into(), evidence.ruled_out());
            }
        }
        Judgement { note: self.note, ..judgement }
    }
}

impl Gate<'_> {
    /// Judges each benchmark.
    pub fn run(mut self, benchmarks: &[&Benchmark]) -> Result<Vec<Judgement>> {
        let metrics: Vec<_> = benchmarks.iter().map(|benchmark| benchmark.user_metrics()).collect();
        let criteria: Vec<_> =
            benchmarks.iter().zip(&metrics).map(|(it, metrics)| criteria(it, metrics)).collect();
        let rules = Rules::new(self.threshold, criteria.iter().map(Vec::len).sum());
        let mut cases = Vec::new();
        for (benchmark, criteria) in benchmarks.iter().zip(criteria) {
            cases.push(CaseState::new(benchmark, criteria, rules));
        }

        for case in &mut cases {
            self.run_first_trials(case)?;
        }
        self.spend_budget(&mut cases)?;
        for case in &mut cases {
            self.conclude(case)?;
        }
        Ok(cases.into_iter().map(|case| case.into_judgement(&self.new.name)).collect())
    }

    fn has_time(&self) -> bool {
        (self.elapsed)() < self.budget
    }

    fn run_first_trials(&mut self, case: &mut CaseState) -> Result<()> {
        while case.is_open() && case.trials < self.least_trials.max(MIN_TRIALS) {
            self.add_trial(case)?;
        }
        case.decide_if_sure();
        Ok(())
    }

    /// Shares the time evenly among the open cases, until the time is up or every case has a
    /// verdict.
    fn spend_budget(&mut self, cases: &mut [CaseState]) -> Result<()> {
        while self.has_time() {
            let open_cases = cases.iter_mut().filter(|case| case.is_open());
            let Some(case) = open_cases.min_by_key(|case| case.spent) else { break };
            // The number of trials at which the case is next judged.
            let next_look = stats::next_look(case.trials);
            while case.is_open() && case.trials < next_look && self.has_time() {
                self.add_trial(case)?;
            }
            case.decide_if_sure();
        }
        Ok(())
    }

    /// Gives its last verdict to a case that is still open when the budget is spent.
    fn conclude(&mut self, case: &mut CaseState) -> Result<()> {
        case.fail_if_worse();
        while case.is_open()
            && case.trials < MAX_SUSPECT_TRIALS
            && case.judged().any(Evidence::is_suspect)
        {
            self.add_trial(case)?;
            case.fail_if_worse();
        }
        case.decide_if_sure();
        Ok(())
    }

    /// Runs both sides once. If either fails, that decides the case.
    fn add_trial(&mut self, case: &mut CaseState) -> Result<()> {
        let start = (self.elapsed)();
        (self.on_progress)(case.benchmark, start.div_duration_f64(self.budget).min(1.0));
        let seed = TrialSeed::new(self.seed, case.trials as u64);
        let outcomes = self.runner.run_trial(case.benchmark, &[self.base, self.new], seed)?;
        case.spent += (self.elapsed)() - start;
        match &outcomes[..] {
            [Ok(base), Ok(new)] => {
                case.trials += 1;
                for evidence in &mut case.measures {
                    evidence.add(base, new);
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
}
