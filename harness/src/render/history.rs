//! What `weir history show` prints: a row for each trend, with a small graph and its steps.
//!
//! A *trend* is one measure of one case over the recorded runs. A *step* is a change of its level.

use super::{Document, Row};
use crate::analysis::regression::history::Trend;
use crate::base::units::number;
use crate::stats;

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// The most bars in a sparkline. In a longer trend, each bar is the mean of several runs.
const MAX_BARS: usize = 16;
/// The full height of a sparkline (a graph in one line of text) stands for at least about 10%, so
/// that noise looks flat.
const MIN_LOG_RANGE: f64 = 0.1;

/// A graph of the ratios in one line of text, on a logarithmic scale.
fn sparkline(ratios: &[f64]) -> String {
    let runs_per_bar = ratios.len().div_ceil(MAX_BARS).max(1);
    let logs: Vec<_> = ratios.chunks(runs_per_bar).map(|runs| stats::mean(runs).ln()).collect();
    let low = logs.iter().copied().fold(f64::MAX, f64::min);
    let high = logs.iter().copied().fold(f64::MIN, f64::max);
    let range = (high - low).max(MIN_LOG_RANGE);
    let tallest = (BARS.len() - 1) as f64;
    logs.iter()
        .filter_map(|log| BARS.get((tallest * (log - low) / range).round() as usize))
        .collect()
}

fn row(trend: &Trend) -> Row {
    let steps: Vec<_> = trend
        .steps
        .iter()
        .map(|step| format!("at {:.12} {:+.1}%", step.commit, 100.0 * (step.ratio - 1.0)))
        .collect();
    let latest = number(trend.ratios.last().copied());
    Row::Cells(vec![
        trend.case.clone(),
        trend.measure.clone(),
        trend.ratios.len().to_string(),
        latest,
        sparkline(&trend.ratios),
        steps.join("; "),
    ])
}

pub(crate) fn document(trends: &[Trend]) -> Document {
    let mut rows = Vec::new();
    for group in
        trends.chunk_by(|left, right| left.machine == right.machine && left.suite == right.suite)
    {
        rows.push(Row::Group(format!("{}, on {}", group[0].suite, group[0].machine)));
        rows.extend(group.iter().map(row));
    }
    let mut document = Document::default();
    document.table(&["case", "measure", "runs", "latest", "trend", "steps"], rows);
    document.text(
        "Each figure is the ratio to its own run's baseline. Runs from before the case's \
        definition last changed are left out.",
    );
    document
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sparkline_has_a_bar_for_each_run_up_to_a_limit() {
        assert_eq!(sparkline(&[]), "");
        assert_eq!(sparkline(&[1.0, 4.0, 2.5]), "▁█▆");
        assert_eq!(sparkline(&[1.0; 160]), "▁".repeat(MAX_BARS));
    }
}
