//! Regression tracking: measuring two sides now, comparing stored results, and their history.

pub(crate) mod compare;
pub(crate) mod gate;
pub(crate) mod history;
pub(crate) mod merge;

use serde::Serialize;

use crate::render::{Document, Row, interval};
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

    pub fn document(&self, title: &str) -> Document {
        let count = |verdict| self.cases.iter().filter(|it| it.verdict == verdict).count();
        let is_one_allocator = self.cases.iter().all(|it| it.allocator == self.cases[0].allocator);
        let has_instructions = self.cases.iter().any(|it| it.instructions.is_some());
        let row = |it: &Judgement| {
            let name = crate::model::result::race_name(&it.workload, it.threads)
                + &if is_one_allocator { String::new() } else { format!(", {}", it.allocator) };
            let verdict = format!("{:?}", it.verdict).to_lowercase()
                + &it.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
            match (it.time, it.instructions) {
                (None, None) => Row::Remark(name, verdict),
                _ => Row::Cells(
                    [name, interval(it.time), interval(it.memory)]
                        .into_iter()
                        .chain(has_instructions.then(|| crate::render::ratio(it.instructions)))
                        .chain([verdict])
                        .collect(),
                ),
            }
        };
        let mut document = Document::default();
        document.heading(format!(
            "{title}: {}",
            if self.passed { "no regression" } else { "REGRESSION" }
        ));
        let header: Vec<_> = ["case", "time (95%)", "peak (95%)"]
            .into_iter()
            .chain(has_instructions.then_some("instr."))
            .chain(["verdict"])
            .collect();
        document.table(&header, self.cases.iter().map(row));
        document.text(format!(
            "Ratios are new to base, and the threshold is {}%. Of {} cases, {} regressed, {} failed and {} are undecided.",
            (self.threshold * 1e4).round() / 100.0,
            self.cases.len(),
            count(Change::Regression),
            count(Change::Failed),
            count(Change::Undecided),
        ));
        self.notes.iter().for_each(|note| document.text(note));
        document
    }
}
