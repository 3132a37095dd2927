//! Regression tracking: measuring two sides now, comparing stored results, and their history.

pub(crate) mod compare;
pub(crate) mod gate;
pub(crate) mod history;
pub(crate) mod merge;

use serde::Serialize;

use crate::stats::Ratio;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Change {
    Regression,
    /// The new side has no figures where the base has.
    Failed,
    Improvement,
    /// Neither time nor memory is worse by the threshold.
    Pass,
    #[default]
    Undecided,
    /// The base has no figures, or the two sides did different work.
    Incomparable,
    New,
    Gone,
    /// Its definition is no longer the same.
    Changed,
}

/// One case's new side against its base.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Judgement {
    pub workload: String,
    pub allocator: String,
    pub threads: Option<usize>,
    pub verdict: Change,
    pub time: Option<Ratio>,
    pub memory: Option<Ratio>,
    pub instructions: Option<Ratio>,
    /// What regressed, or why there are no figures.
    pub note: Option<String>,
    pub trials: usize,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Judgements {
    pub format: u64,
    pub passed: bool,
    pub threshold: f64,
    pub notes: Vec<String>,
    pub cases: Vec<Judgement>,
}

impl Judgements {
    pub fn new(cases: Vec<Judgement>, threshold: f64, notes: Vec<String>) -> Self {
        let passed =
            !cases.iter().any(|it| matches!(it.verdict, Change::Regression | Change::Failed));
        Self { format: 1, passed, threshold, notes, cases }
    }

    /// Whether no case could be compared. Such a gate has not passed.
    pub fn compared_nothing(&self) -> bool {
        self.cases.iter().all(|it| it.verdict == Change::Incomparable)
    }
}
