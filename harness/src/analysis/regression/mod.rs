//! Finds regressions. [`gate`] measures two allocators side by side, [`compare`] judges two stored
//! results, and [`history`] follows results over commits. [`merge`] joins a run that CI has split.
//!
//! This file has the verdicts that `gate` and `compare` share.

pub(crate) mod compare;
pub(crate) mod gate;
pub(crate) mod history;
pub(crate) mod merge;

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use crate::model::result::{Measure, UserMetrics};
use crate::stats::Ratio;

/// The version of the JSON form of [`Judgements`].
const FORMAT: u64 = 1;

/// The verdict on one case: how its new side differs from its base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Change {
    /// Some measure is worse by more than the threshold.
    Regression,
    /// The new side has no figures where the base has.
    Failed,
    /// Some measure is better by more than the threshold, and none is worse by as much.
    Improvement,
    /// No measure is worse by the threshold.
    Pass,
    /// The figures are too noisy either to show a regression or to rule one out.
    #[default]
    Undecided,
    /// The base has no figures, or the two sides did different work.
    Incomparable,
    /// Only the new result has this case.
    New,
    /// Only the base has this case.
    Gone,
    /// The two results define this case differently.
    Changed,
}

/// One case's verdict, with the ratios of its new side to its base.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Judgement {
    pub workload: String,
    pub allocator: String,
    pub threads: Option<usize>,
    pub verdict: Change,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
    pub instructions: Option<Ratio>,
    /// A service's processor time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Ratio>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_memory: Option<Ratio>,
    /// The user's metrics. Above 1 the new side has more, whichever way is better.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub metrics: IndexMap<String, Ratio>,
    /// For an undecided case, each measure that kept it from passing, with the largest loss that
    /// the trials have not ruled out: 0.05 for 5% worse. That is `None` if the trials were too few
    /// to tell.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub ruled_out: IndexMap<String, Option<f64>>,
    /// What regressed, or why there are no figures.
    pub note: Option<String>,
    pub trials: usize,
}

impl Judgement {
    /// Stores the ratio of one measure in its field.
    fn set_ratio(&mut self, measure: Measure, ratio: Option<Ratio>) {
        match measure {
            Measure::Time => self.time = ratio,
            // It is only reported: a case is judged by its whole time.
            Measure::WarmTime => {}
            Measure::Memory => self.memory = ratio,
            Measure::Cpu => self.cpu = ratio,
            Measure::IdleMemory => self.idle_memory = ratio,
            Measure::Counter(_) => self.instructions = ratio,
            Measure::Metric(name) => self.metrics.extend(ratio.map(|it| (name.to_owned(), it))),
        }
    }
}

/// A note for each metric that cannot fail a case, since nothing says which way is worse.
fn notes_on_unjudged(metrics: &UserMetrics) -> Vec<String> {
    let unjudged = metrics.iter().filter(|(_, better)| better.is_none());
    let note =
        |name| format!("The metric {name} is not judged: give it `better: higher` or `lower`.");
    unjudged.map(|(name, _)| note(name)).collect()
}

/// The whole answer of `weir gate` or `weir compare`, as their JSON has it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Judgements {
    pub format: u64,
    /// Whether no case regressed or failed.
    pub passed: bool,
    /// The smallest change that counts: 0.03 for 3%.
    pub threshold: f64,
    /// Caveats about the comparison as a whole.
    pub notes: Vec<String>,
    pub cases: Vec<Judgement>,
}

impl Judgements {
    pub fn new(cases: Vec<Judgement>, threshold: f64, notes: Vec<String>) -> Self {
        let passed =
            !cases.iter().any(|case| matches!(case.verdict, Change::Regression | Change::Failed));
        // Several cases may give the same note. Keep the first of each.
        let notes = notes.into_iter().collect::<IndexSet<_>>().into_iter().collect();
        Self { format: FORMAT, passed, threshold, notes, cases }
    }

    /// Whether no case could be compared. Such a gate has not passed.
    pub fn compared_nothing(&self) -> bool {
        self.cases.iter().all(|case| case.verdict == Change::Incomparable)
    }
}
