//! The trends of a history as a table.

use super::{Document, Row};
use crate::analysis::regression::history::Trend;
use crate::base::units::number;
use crate::stats;

/// The whole trend in at most 16 marks, on a scale of at least 10%.
fn sparkline(ratios: &[f64]) -> String {
    let marks: Vec<_> =
        ratios.chunks(ratios.len().div_ceil(16)).map(|it| stats::mean(it).ln()).collect();
    let (low, high) =
        marks.iter().fold((f64::MAX, f64::MIN), |(low, high), &it| (low.min(it), high.max(it)));
    marks
        .iter()
        .filter_map(|mark| {
            "▁▂▃▄▅▆▇█".chars().nth((7.0 * (mark - low) / (high - low).max(0.1)).round() as usize)
        })
        .collect()
}

pub(crate) fn document(trends: &[Trend]) -> Document {
    let row = |it: &Trend| {
        let steps: Vec<_> = it
            .steps
            .iter()
            .map(|step| format!("at {:.12} {:+.1}%", step.commit, 100.0 * (step.ratio - 1.0)))
            .collect();
        let latest = number(it.ratios.last().copied());
        Row::Cells(vec![
            it.case.clone(),
            it.measure.into(),
            it.ratios.len().to_string(),
            latest,
            sparkline(&it.ratios),
            steps.join("; "),
        ])
    };
    let groups = trends.chunk_by(|a, b| (&a.machine, &a.suite) == (&b.machine, &b.suite));
    let rows = groups.flat_map(|group| {
        [Row::Group(format!("{}, on {}", group[0].suite, group[0].machine))]
            .into_iter()
            .chain(group.iter().map(row))
    });
    let mut document = Document::default();
    document.table(&["case", "measure", "runs", "latest", "trend", "steps"], rows);
    document.text(
        "Each figure is the ratio to its own run's baseline, since the case's \
        definition last changed.",
    );
    document
}
