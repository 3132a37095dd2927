//! Works out each case's ratios to its baseline, and each allocator's mean over all workloads.
//!
//! Trial `n` of a case ran together with trial `n` of its baseline, so ratios are taken pair by pair,
//! which cancels the machine's drift. They are averaged as logarithms, which gives geometric means.

use indexmap::IndexMap;
use rayon::prelude::*;

use super::{Case, CasePair, JudgedRatio, Linkage, Results, Trial, UserMetrics, Versus};
use crate::model::metric::Better;
use crate::stats::{self, Ratio, USUAL_RISK, USUAL_THRESHOLD};
use crate::system::counters::Event;

/// A smaller peak counts as this much in a ratio. The kernel counts resident memory in batches, so
/// such a peak is mostly error.
const MIN_PEAK_BYTES: u64 = 1 << 20;

/// What a ratio can be of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure<'a> {
    Time,
    /// A pattern's time after its live set was first full. It is a total, not per allocation.
    WarmTime,
    /// The peak. For a command or a service, that of all its processes together.
    Memory,
    /// The user and system time of all the processes of a command or a service.
    Cpu,
    /// A service's memory after it has been left without load for a while.
    IdleMemory,
    Counter(Event),
    /// One of the user's metrics.
    Metric(&'a str),
}

/// A measure that a case is judged by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Criterion<'a> {
    pub measure: Measure<'a>,
    /// `None` for a metric that is only shown, since the user has not said which way is better.
    pub better: Option<Better>,
}

impl<'a> Criterion<'a> {
    /// Processor time and idle memory, by which a service is judged too.
    pub const OF_SERVICES: [Self; 2] = [Self::less(Measure::Cpu), Self::less(Measure::IdleMemory)];

    /// A measure of which less is better.
    pub const fn less(measure: Measure<'a>) -> Self {
        Self { measure, better: Some(Better::Lower) }
    }

    /// Time, memory, and the user's metrics.
    pub fn usual(metrics: &'a UserMetrics) -> Vec<Self> {
        let mut criteria = vec![Self::less(Measure::Time), Self::less(Measure::Memory)];
        let of_metric =
            |(name, &better): (&'a String, _)| Self { measure: Measure::Metric(name), better };
        criteria.extend(metrics.iter().map(of_metric));
        criteria
    }

    /// The logarithms of ratios, negated if higher is better, so that above 0 is always worse. The
    /// result is empty if the measure has no better direction.
    pub fn as_losses(self, logs: &[f64]) -> Vec<f64> {
        match self.better {
            Some(Better::Lower) => logs.to_vec(),
            Some(Better::Higher) => logs.iter().map(|log| -log).collect(),
            None => Vec::new(),
        }
    }
}

impl<'a> Measure<'a> {
    pub fn name(self) -> &'a str {
        match self {
            Self::Time => "time",
            Self::WarmTime => "warm_time",
            Self::Memory => "memory",
            Self::Cpu => "cpu",
            Self::IdleMemory => "idle_memory",
            Self::Counter(event) => event.name(),
            Self::Metric(name) => name,
        }
    }

    /// This figure of a trial. Times and counts are per allocation, if the number of those is
    /// known.
    pub fn of(self, trial: &Trial) -> Option<f64> {
        let per_op = |total: u64| total as f64 / trial.ops.unwrap_or(1).max(1) as f64;
        match self {
            Self::Time => Some(per_op(trial.wall_ns)),
            Self::WarmTime => trial.warm_ns.map(|ns| ns as f64),
            Self::Memory => trial.peak_total_bytes.or(trial.peak_rss_bytes).map(|it| it as f64),
            Self::Cpu => trial.cpu_ns.map(|ns| ns as f64),
            Self::IdleMemory => trial.idle_bytes.map(|bytes| bytes as f64),
            Self::Metric(name) => trial.metric(name),
            Self::Counter(event) => trial.counters.get(event).map(per_op),
        }
    }

    /// The logarithm of a trial's ratio to the baseline's. It is not finite where either is 0.
    pub fn log_ratio(self, trial: &Trial, baseline: &Trial) -> Option<f64> {
        let value = self.of(trial)?;
        let mut baseline_value = self.of(baseline)?;
        // Allocators that do not all fit in memory run in groups, each with the baseline. Compare
        // with the baseline's time in this trial's group.
        if let (Self::Time, Some(in_group)) = (self, trial.baseline_wall_ns) {
            baseline_value *= in_group as f64 / baseline.wall_ns as f64;
        }
        if let (Self::WarmTime, Some(in_group)) = (self, trial.baseline_warm_ns) {
            baseline_value = in_group as f64;
        }
        let is_memory = matches!(self, Self::Memory | Self::IdleMemory);
        let floor = if is_memory { MIN_PEAK_BYTES as f64 } else { 0.0 };
        Some((value.max(floor) / baseline_value.max(floor)).ln())
    }

    /// The [`Self::log_ratio`] of each pair of trials that has this figure.
    pub fn log_ratios(self, trials: &[Trial], baseline: &[Trial]) -> Vec<f64> {
        trials
            .iter()
            .zip(baseline)
            .filter_map(|(trial, baseline)| self.log_ratio(trial, baseline))
            .collect()
    }
}

/// Whether one allocator is compiled in and the other preloaded. Their calls then differ in cost
/// for reasons other than the allocators.
pub(crate) fn is_mixed(a: Option<Linkage>, b: Option<Linkage>) -> bool {
    [a, b].contains(&Some(Linkage::Builtin)) && [a, b].contains(&Some(Linkage::Preloaded))
}

impl Versus {
    /// The ratios that only commands and services have.
    pub fn further_ratios(&self) -> Vec<(Measure<'_>, Ratio)> {
        let mut ratios = Vec::new();
        ratios.extend(self.cpu.map(|cpu| (Measure::Cpu, cpu.ratio)));
        ratios.extend(self.idle_memory.map(|idle| (Measure::IdleMemory, idle.ratio)));
        ratios.extend(self.metrics.iter().map(|(name, it)| (Measure::Metric(name), it.ratio)));
        ratios
    }

    /// The ratio of the warm time, or one that only commands and services have, with its verdict.
    pub fn judged(&self, measure: Measure) -> Option<JudgedRatio> {
        match measure {
            Measure::WarmTime => self.warm_time,
            Measure::Cpu => self.cpu,
            Measure::IdleMemory => self.idle_memory,
            Measure::Metric(name) => self.metrics.get(name).copied(),
            Measure::Time | Measure::Memory | Measure::Counter(_) => None,
        }
    }
}

impl Case {
    pub fn median(&self, measure: Measure) -> Option<f64> {
        stats::median(self.trials.iter().filter_map(|trial| measure.of(trial)))
    }

    /// The typical value of a named metric over the trials.
    pub fn metric(&self, name: &str) -> Option<f64> {
        let values = self.trials.iter().filter_map(|trial| trial.metric(name));
        // The `low-memory` pattern's `survived` takes the mean: a median would hide a single trial
        // that did not survive. A user's metric of that name is treated like any other.
        if name == "survived" && self.user_metrics.is_empty() {
            Some(stats::mean(&values.collect::<Vec<_>>())).filter(|mean| mean.is_finite())
        } else {
            stats::median(values)
        }
    }

    /// The measures that it is judged by.
    pub fn criteria(&self) -> Vec<Criterion<'_>> {
        let mut criteria = Criterion::usual(&self.user_metrics);
        if self.is_service() {
            criteria.extend(Criterion::OF_SERVICES);
        }
        criteria
    }

    /// This case's ratios to `baseline`, or `None` if their times give no ratio.
    fn versus(&self, baseline: &Self) -> Option<Versus> {
        let ratio = |measure: Measure| {
            Ratio::of(&measure.log_ratios(&self.trials, &baseline.trials), USUAL_RISK)
        };
        let time = ratio(Measure::Time)?;
        let counters = Event::ALL
            .iter()
            .filter_map(|&event| Some((event, ratio(Measure::Counter(event))?)))
            .collect();
        let judged = |measure: Measure, better| Some(JudgedRatio::new(ratio(measure)?, better));
        let mut metrics = IndexMap::new();
        for (name, &better) in &self.user_metrics {
            if let Some(ratio) = judged(Measure::Metric(name), better) {
                metrics.insert(name.clone(), ratio);
            }
        }
        let mixed = is_mixed(self.linkage, baseline.linkage);
        Some(Versus {
            verdict: time.verdict(USUAL_THRESHOLD),
            time,
            memory: ratio(Measure::Memory),
            warm_time: judged(Measure::WarmTime, Some(Better::Lower)),
            cpu: judged(Measure::Cpu, Some(Better::Lower)),
            idle_memory: judged(Measure::IdleMemory, Some(Better::Lower)),
            metrics,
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
    /// The overall ratios of each allocator to each of its baselines. The `low-memory` pattern,
    /// whose cases alone have `limited_by`, is left out: each allocator does different work in it.
    pub fn overall_ratios(&self) -> Vec<OverallRatios<'_>> {
        let mut groups = IndexMap::<_, Vec<_>>::new();
        for CasePair { case, baseline } in self.pairs() {
            if let Some(baseline) = baseline
                && case.vs_baseline.is_some()
                && case.limited_by.is_none()
            {
                let names = (case.allocator.as_str(), case.baseline.as_str());
                groups.entry(names).or_default().push((case, baseline));
            }
        }
        let mut overall = Vec::new();
        for ((allocator, baseline), pairs) in groups {
            let Some(time) = mean_ratio(&pairs, Measure::Time) else { continue };
            let memory = mean_ratio(&pairs, Measure::Memory);
            let cases = pairs.iter().map(|&(case, _)| case).collect();
            overall.push(OverallRatios { allocator, baseline, cases, time, memory });
        }
        overall
    }
}

/// The geometric mean of the ratios of some `(case, baseline)` pairs.
///
/// The first trials of all pairs give one sample of that mean, the second trials another, and so on.
/// Where `--precision` gave a case more trials than another, several of them go into each sample.
fn mean_ratio(pairs: &[(&Case, &Case)], measure: Measure) -> Option<Ratio> {
    let logs_by_case: Vec<_> = pairs
        .iter()
        .map(|(case, baseline)| measure.log_ratios(&case.trials, &baseline.trials))
        .collect();
    Ratio::of(&stats::mean_by_trial(&logs_by_case), USUAL_RISK)
}
