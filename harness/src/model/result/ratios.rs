//! From trials to ratios.

use indexmap::IndexMap;
use rayon::prelude::*;

use super::{Case, CasePair, Linkage, Results, Trial, Versus};
use crate::stats::{self, Ratio, USUAL_RISK, USUAL_THRESHOLD};
use crate::system::counters::Event;

/// The kernel counts resident memory in batches, so a smaller peak is mostly error.
const LEAST_PEAK: u64 = 1 << 20;

/// What a ratio can be of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    Time,
    Memory,
    Counter(Event),
}

impl Measure {
    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Memory => "memory",
            Self::Counter(event) => event.name(),
        }
    }

    /// A time or a count is for each allocation, where those are known.
    pub fn of(self, trial: &Trial) -> Option<f64> {
        let each = |total: u64| total as f64 / trial.ops.unwrap_or(1).max(1) as f64;
        match self {
            Self::Time => Some(each(trial.wall_ns)),
            Self::Memory => trial.peak_rss_bytes.map(|bytes| bytes as f64),
            Self::Counter(event) => trial.counters.get(event).map(each),
        }
    }

    /// The logarithm of a trial's ratio to the baseline's. It is not finite where either is 0.
    pub fn log_ratio(self, trial: &Trial, baseline: &Trial) -> Option<f64> {
        let (own, mut other) = (self.of(trial)?, self.of(baseline)?);
        if let (Self::Time, Some(in_group)) = (self, trial.baseline_wall_ns) {
            other *= in_group as f64 / baseline.wall_ns as f64;
        }
        let least = if self == Self::Memory { LEAST_PEAK as f64 } else { 0.0 };
        Some((own.max(least) / other.max(least)).ln())
    }

    pub fn log_ratios(self, trials: &[Trial], baseline: &[Trial]) -> Vec<f64> {
        trials
            .iter()
            .zip(baseline)
            .filter_map(|(trial, baseline)| self.log_ratio(trial, baseline))
            .collect()
    }
}

pub(crate) fn is_mixed(a: Option<Linkage>, b: Option<Linkage>) -> bool {
    [a, b].contains(&Some(Linkage::Builtin)) && [a, b].contains(&Some(Linkage::Preloaded))
}

impl Case {
    pub fn median(&self, measure: Measure) -> Option<f64> {
        stats::median(self.trials.iter().filter_map(|trial| measure.of(trial)))
    }

    pub fn metric(&self, name: &str) -> Option<f64> {
        let values = self.trials.iter().filter_map(|trial| trial.metric(name));
        // A share of episodes must not hide a trial in which a handler failed.
        if name == "survived" {
            Some(stats::mean(&values.collect::<Vec<_>>())).filter(|it| it.is_finite())
        } else {
            stats::median(values)
        }
    }

    fn versus(&self, baseline: &Self) -> Option<Versus> {
        let ratio = |measure: Measure| {
            Ratio::of(&measure.log_ratios(&self.trials, &baseline.trials), USUAL_RISK)
        };
        let time = ratio(Measure::Time)?;
        let counters = Event::ALL
            .iter()
            .filter_map(|&event| Some((event, ratio(Measure::Counter(event))?)))
            .collect();
        let mixed = is_mixed(self.linkage, baseline.linkage);
        Some(Versus {
            verdict: time.verdict(USUAL_THRESHOLD),
            time,
            memory: ratio(Measure::Memory),
            counters,
            mixed,
        })
    }

    /// Gives each case of one benchmark its ratios.
    pub fn compare_all(group: &mut [Self]) {
        let Some(baseline) = group.iter().find(|case| case.allocator == case.baseline).cloned()
        else {
            return;
        };
        group
            .par_iter_mut()
            .filter(|case| case.allocator != baseline.allocator)
            .for_each(|case| case.vs_baseline = case.versus(&baseline));
    }
}

/// An allocator's geometric means over the workloads that both it and the baseline ran.
#[derive(Clone, Debug)]
pub(crate) struct OverallRatios<'a> {
    pub allocator: &'a str,
    pub baseline: &'a str,
    pub cases: Vec<&'a Case>,
    pub time: Ratio,
    pub memory: Option<Ratio>,
}

impl Results {
    /// `low-memory` is left out, since each allocator does different work in it.
    pub fn overall_ratios(&self) -> Vec<OverallRatios<'_>> {
        let mut groups = IndexMap::<_, Vec<_>>::new();
        for CasePair { case, baseline } in self
            .pairs()
            .filter(|pair| pair.case.vs_baseline.is_some() && pair.case.limited_by.is_none())
        {
            groups
                .entry((case.allocator.as_str(), case.baseline.as_str()))
                .or_default()
                .extend(baseline.map(|it| (case, it)));
        }
        let overall_ratio = |((allocator, baseline), pairs): (_, Vec<(_, _)>)| {
            // The first trials of all workloads are one sample of the mean, and so on.
            let overall = |measure: Measure| {
                let of_pair = |&(case, baseline): &(&Case, &Case)| {
                    measure.log_ratios(&case.trials, &baseline.trials)
                };
                let logs: Vec<_> = pairs.iter().map(of_pair).collect();
                let across =
                    |trial: usize| logs.iter().map(|it| it[trial]).sum::<f64>() / logs.len() as f64;
                Ratio::of(
                    &(0..logs.iter().map(Vec::len).min()?).map(across).collect::<Vec<_>>(),
                    USUAL_RISK,
                )
            };
            let cases = pairs.iter().map(|pair| pair.0).collect();
            Some(OverallRatios {
                allocator,
                baseline,
                cases,
                time: overall(Measure::Time)?,
                memory: overall(Measure::Memory),
            })
        };
        groups.into_iter().filter_map(overall_ratio).collect()
    }
}
