//! The verdicts of `weir gate` and `weir compare` as a table.

use super::{Document, Row, interval, ratio};
use crate::analysis::regression::{Change, Judgement, Judgements};
use crate::model::result::benchmark_name;

pub(crate) fn document(judgements: &Judgements, title: &str) -> Document {
    let count = |verdict| judgements.cases.iter().filter(|it| it.verdict == verdict).count();
    let is_one_allocator =
        judgements.cases.iter().all(|it| it.allocator == judgements.cases[0].allocator);
    let has_instructions = judgements.cases.iter().any(|it| it.instructions.is_some());
    let row = |it: &Judgement| {
        let name = benchmark_name(&it.workload, it.threads)
            + &if is_one_allocator { String::new() } else { format!(", {}", it.allocator) };
        let verdict = format!("{:?}", it.verdict).to_lowercase()
            + &it.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
        match (it.time, it.instructions) {
            (None, None) => Row::Remark(name, verdict),
            _ => Row::Cells(
                [name, interval(it.time), interval(it.memory)]
                    .into_iter()
                    .chain(has_instructions.then(|| ratio(it.instructions)))
                    .chain([verdict])
                    .collect(),
            ),
        }
    };
    let mut document = Document::default();
    document.heading(format!(
        "{title}: {}",
        if judgements.passed { "no regression" } else { "REGRESSION" }
    ));
    let header: Vec<_> = ["case", "time (95%)", "peak (95%)"]
        .into_iter()
        .chain(has_instructions.then_some("instr."))
        .chain(["verdict"])
        .collect();
    document.table(&header, judgements.cases.iter().map(row));
    document.text(format!(
            "Ratios are new to base, and the threshold is {}%. Of {} cases, {} regressed, {} failed and {} are undecided.",
            (judgements.threshold * 1e4).round() / 100.0,
            judgements.cases.len(),
            count(Change::Regression),
            count(Change::Failed),
            count(Change::Undecided),
        ));
    judgements.notes.iter().for_each(|note| document.text(note));
    document
}
