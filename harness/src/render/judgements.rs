//! The verdicts of `weir gate` and `weir compare` as a table. Here a verdict is about a change:
//! regression, pass, undecided and so on.

use super::{Document, Row, interval, ratio};
use crate::analysis::regression::{Change, Judgement, Judgements};
use crate::base::units::fine_percent;
use crate::model::result::{Measure, benchmark_name};

/// The columns that only some tables need.
#[derive(Clone, Copy)]
struct Columns {
    /// Whether each case's name says which allocator it is of.
    allocator: bool,
    instructions: bool,
}

/// `title` says what was compared with what.
pub(crate) fn document(judgements: &Judgements, title: &str) -> Document {
    let cases = &judgements.cases;
    let columns = Columns {
        allocator: cases.iter().any(|case| case.allocator != cases[0].allocator),
        instructions: cases.iter().any(|case| case.instructions.is_some()),
    };
    let mut header = vec!["case", "time (95%)", "peak (95%)"];
    if columns.instructions {
        header.push("instr.");
    }
    header.push("verdict");

    let mut document = Document::default();
    document.heading(format!("{title}: {}", outcome(judgements)));
    document.table(&header, cases.iter().map(|case| row(case, columns)));
    let further_rows: Vec<_> = cases.iter().flat_map(|case| further_rows(case, columns)).collect();
    if !further_rows.is_empty() {
        document.table(&["measure", "ratio (95%)"], further_rows);
    }
    document.text(totals(judgements));
    for case in cases.iter().filter(|case| !case.ruled_out.is_empty()) {
        document.text(what_is_ruled_out(case, columns));
    }
    for note in &judgements.notes {
        document.text(note);
    }
    document
}

/// The whole comparison's result in a few words, for the heading.
fn outcome(judgements: &Judgements) -> &'static str {
    if !judgements.passed {
        "REGRESSION"
    } else if judgements.compared_nothing() {
        "nothing could be compared"
    } else if judgements.cases.iter().any(|case| case.verdict == Change::Undecided) {
        "no regression found, but not ruled out"
    } else {
        "no regression"
    }
}

/// A sentence on how bad an undecided case could still be.
fn what_is_ruled_out(case: &Judgement, columns: Columns) -> String {
    let mut clauses = Vec::new();
    for (measure, change) in &case.ruled_out {
        clauses.push(match change {
            Some(change) => format!("{measure} is at most {} worse", fine_percent(*change)),
            None => format!("no change of {measure} is ruled out"),
        });
    }
    let trials = if case.trials == 1 { "trial" } else { "trials" };
    let name = case_name(case, columns);
    format!("{name} is undecided after {} {trials}: {}.", case.trials, clauses.join(", and "))
}

fn case_name(case: &Judgement, columns: Columns) -> String {
    let mut name = benchmark_name(&case.workload, case.threads);
    if columns.allocator {
        name += &format!(", {}", case.allocator);
    }
    name
}

/// The measures that only commands and services have, under the case's name.
fn further_rows(case: &Judgement, columns: Columns) -> Vec<Row> {
    let mut ratios = Vec::new();
    ratios.extend(case.cpu.map(|ratio| (Measure::Cpu.name(), ratio)));
    ratios.extend(case.idle_memory.map(|ratio| (Measure::IdleMemory.name(), ratio)));
    ratios.extend(case.metrics.iter().map(|(name, &ratio)| (name.as_str(), ratio)));
    if ratios.is_empty() {
        return Vec::new();
    }
    let mut rows = vec![Row::Group(case_name(case, columns))];
    rows.extend(ratios.into_iter().map(|(name, it)| Row::Cells(vec![name.into(), interval(it)])));
    rows
}

fn row(case: &Judgement, columns: Columns) -> Row {
    let name = case_name(case, columns);
    let mut verdict = format!("{:?}", case.verdict).to_lowercase();
    if let Some(note) = &case.note {
        verdict += &format!(": {note}");
    }
    if case.time.is_none() && case.instructions.is_none() {
        return Row::Remark(name, verdict);
    }
    let mut cells = vec![name, interval(case.time), interval(case.memory)];
    if columns.instructions {
        cells.push(ratio(case.instructions));
    }
    cells.push(verdict);
    Row::Cells(cells)
}

/// The sentences under the table.
fn totals(judgements: &Judgements) -> String {
    let count = |verdict| judgements.cases.iter().filter(|case| case.verdict == verdict).count();
    // Rounded to two decimals, so that 0.07 does not show as 7.000000000000001%.
    let threshold_percent = (judgements.threshold * 1e4).round() / 100.0;
    format!(
        "Ratios are new to base, and the threshold is {threshold_percent}%. \
        Of {} cases, {} regressed, {} failed and {} are undecided.",
        judgements.cases.len(),
        count(Change::Regression),
        count(Change::Failed),
        count(Change::Undecided),
    )
}
