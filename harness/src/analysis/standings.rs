//! Sets the allocators of a result against each other, to find the one that leads.
//!
//! A result stores ratios to the baseline alone, and two of those cannot show which of two other
//! allocators is better. But all allocators ran each trial together, so any two can be compared
//! trial by trial, as an allocator and its baseline are.

use indexmap::IndexSet;

use crate::model::metric::Better;
use crate::model::result::{Case, Criterion, Measure, Results};
use crate::stats::{self, Ratio, USUAL_RISK, USUAL_THRESHOLD, Verdict};

/// The allocators' figures of one measure, on some benchmarks.
#[derive(Clone)]
pub(crate) struct Standings<'a> {
    benchmarks: Vec<&'a [Case]>,
    criterion: Criterion<'a>,
}

/// How one allocator compares with a rival.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Comparison<'a> {
    pub rival: &'a str,
    /// The allocator's figure over the rival's, whichever way is better.
    pub ratio: Ratio,
    /// For any measure, `Faster` means that the allocator is better.
    pub verdict: Verdict,
}

/// The allocator with the best mean, which may or may not be clearly the best.
pub(crate) struct Lead<'a> {
    pub leader: &'a str,
    /// Against each other ranked allocator, the nearest first.
    pub comparisons: Vec<Comparison<'a>>,
    /// How many benchmarks the means are of.
    pub benchmark_count: usize,
    /// The allocators that lack one of those benchmarks, and so are not ranked.
    pub unranked: Vec<&'a str>,
}

impl<'a> Lead<'a> {
    /// The comparisons that the leader does not clearly win. If there are none, it is the best.
    pub fn undecided(&self) -> Vec<Comparison<'a>> {
        self.comparisons.iter().copied().filter(|it| it.verdict != Verdict::Faster).collect()
    }

    pub fn against(&self, rival: &str) -> Option<Comparison<'a>> {
        self.comparisons.iter().copied().find(|comparison| comparison.rival == rival)
    }
}

/// A benchmark on which an allocator is clearly worse than some rival.
pub(crate) struct Loss<'a> {
    pub benchmark: String,
    /// Against the rival that beats it by most.
    pub comparison: Comparison<'a>,
}

impl<'a> Standings<'a> {
    /// On all benchmarks but those of `low-memory`, in which each allocator does different work.
    pub fn new(results: &'a Results, criterion: Criterion<'a>) -> Self {
        let benchmarks = results.by_benchmark().filter(|cases| cases[0].limited_by.is_none());
        Self { benchmarks: benchmarks.collect(), criterion }
    }

    /// Of a measure of which less is better.
    pub fn of(results: &'a Results, measure: Measure<'a>) -> Self {
        Self::new(results, Criterion::less(measure))
    }

    /// The standings on each benchmark alone, with its name.
    pub fn by_benchmark(&self) -> impl Iterator<Item = (String, Self)> {
        self.benchmarks.iter().map(|&cases| {
            (cases[0].benchmark_name(), Self { benchmarks: vec![cases], criterion: self.criterion })
        })
    }

    /// The allocators that have a figure on some benchmark.
    pub fn allocators(&self) -> Vec<&'a str> {
        let cases = self.benchmarks.iter().copied().flatten().filter(|case| self.counts(case));
        let names: IndexSet<_> = cases.map(|case| case.allocator.as_str()).collect();
        names.into_iter().collect()
    }

    /// Whether the case has the figure in every trial, in a form that can be compared.
    fn counts(&self, case: &Case) -> bool {
        let measure = self.criterion.measure;
        let is_meant =
            !matches!(measure, Measure::Metric(_)) || case.criteria().contains(&self.criterion);
        let logs = measure.log_ratios(&case.trials, &case.trials);
        let is_complete = !logs.is_empty() && logs.len() == case.trials.len();
        is_meant && is_complete && logs.iter().all(|log| log.is_finite()) && !case.has_timed_locks()
    }

    fn case_of(&self, cases: &'a [Case], allocator: &str) -> Option<&'a Case> {
        cases.iter().find(|case| case.allocator == allocator && self.counts(case))
    }

    /// For each trial of one benchmark, the logarithm of the allocator's figure over the rival's.
    fn log_ratios(&self, cases: &'a [Case], allocator: &str, rival: &str) -> Option<Vec<f64>> {
        let case = self.case_of(cases, allocator)?;
        let rival = self.case_of(cases, rival)?;
        // Allocators that ran in different groups are comparable only through the baseline.
        let reference = self.case_of(cases, &case.baseline).unwrap_or(rival);
        let logs_of = |it: &Case| self.criterion.measure.log_ratios(&it.trials, &reference.trials);
        Some(logs_of(case).iter().zip(logs_of(rival)).map(|(own, rivals)| own - rivals).collect())
    }

    /// For each trial, the mean of those logarithms over the benchmarks that both allocators ran.
    fn mean_log_ratios(&self, allocator: &str, rival: &str) -> Vec<f64> {
        let by_benchmark: Vec<_> = self
            .benchmarks
            .iter()
            .filter_map(|cases| self.log_ratios(cases, allocator, rival))
            .collect();
        stats::mean_by_trial(&by_benchmark)
    }

    /// Compares two allocators on the benchmarks that both ran. `None` if there are none.
    pub fn compare(&self, allocator: &str, rival: &'a str) -> Option<Comparison<'a>> {
        let ratio = Ratio::of(&self.mean_log_ratios(allocator, rival), USUAL_RISK)?;
        let as_cost =
            if self.criterion.better == Some(Better::Higher) { ratio.inverse() } else { ratio };
        Some(Comparison { rival, ratio, verdict: as_cost.verdict(USUAL_THRESHOLD) })
    }

    /// Finds the leader among `allocators`. `None` if none of them has a figure.
    ///
    /// Means over different benchmarks cannot be compared. So the ranking is on the benchmarks of
    /// the allocator that ran the most, and has only the allocators that ran all of those.
    pub fn lead(&self, allocators: &[&'a str]) -> Option<Lead<'a>> {
        let ran_by = |allocator: &str| -> Vec<&'a [Case]> {
            let has_run = |cases: &&'a [Case]| self.case_of(cases, allocator).is_some();
            self.benchmarks.iter().copied().filter(has_run).collect()
        };
        let benchmarks = allocators.iter().map(|it| ran_by(it)).max_by_key(Vec::len)?;
        if benchmarks.is_empty() {
            return None;
        }
        let common = Self { benchmarks, criterion: self.criterion };
        let (mut ranked, unranked): (Vec<&str>, Vec<&str>) =
            allocators.iter().partition(|allocator| {
                common.benchmarks.iter().all(|cases| common.case_of(cases, allocator).is_some())
            });

        let reference = ranked[0];
        let cost = |allocator: &str| {
            stats::mean(&self.criterion.as_losses(&common.mean_log_ratios(allocator, reference)))
        };
        ranked.sort_by(|left, right| cost(left).total_cmp(&cost(right)));
        let leader = ranked[0];
        let comparisons =
            ranked[1..].iter().map(|rival| common.compare(leader, rival)).collect::<Option<_>>()?;
        Some(Lead { leader, comparisons, benchmark_count: common.benchmarks.len(), unranked })
    }

    /// The benchmarks on which some rival clearly beats the allocator, the worst first.
    pub fn losses(&self, allocator: &str) -> Vec<Loss<'a>> {
        let margin = |comparison: &Comparison| comparison.ratio.ratio.ln().abs();
        let mut losses = Vec::new();
        for (benchmark, standings) in self.by_benchmark() {
            let worst = standings
                .allocators()
                .into_iter()
                .filter_map(|rival| standings.compare(allocator, rival))
                .filter(|comparison| comparison.verdict == Verdict::Slower)
                .max_by(|left, right| margin(left).total_cmp(&margin(right)));
            losses.extend(worst.map(|comparison| Loss { benchmark, comparison }));
        }
        losses
            .sort_by(|left, right| margin(&right.comparison).total_cmp(&margin(&left.comparison)));
        losses
    }
}
