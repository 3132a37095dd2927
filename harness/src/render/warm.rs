//! Shows the *warm time* of patterns: their time after the heap first reached its size.

use super::tables::Section;
use super::{Document, Row, interval};
use crate::base::units::time;
use crate::model::result::{Case, Measure, Results};
use crate::stats::{self, USUAL_THRESHOLD};

/// From this peak on, the main table has the warm time too. It is beyond most processors' caches,
/// and takes thousands of page faults to fill.
const LARGE_HEAP_BYTES: f64 = (64 << 20) as f64;

const NOTE: &str = "`warm` is the time after the heap first reached its size.";

/// Whether a benchmark's heap is so large that its first touch can decide the whole time.
pub(super) fn is_shown_beside_time(cases: &[Case]) -> bool {
    let is_large = |case: &Case| case.median(Measure::Memory) >= Some(LARGE_HEAP_BYTES);
    let has_ratio =
        |case: &Case| case.vs_baseline.as_ref().is_some_and(|it| it.warm_time.is_some());
    cases.iter().any(is_large) && cases.iter().any(has_ratio)
}

/// What the word means, if the main table has it.
pub(super) fn note(results: &Results) -> Option<&'static str> {
    results.by_benchmark().any(is_shown_beside_time).then_some(NOTE)
}

/// The row that follows a case's own in the table of time and memory.
pub(super) fn row(case: &Case) -> Option<Row> {
    let ratio = case.vs_baseline.as_ref()?.warm_time?.ratio;
    let verdict = ratio.verdict(USUAL_THRESHOLD).name();
    Some(Row::Cells(vec!["  warm".into(), String::new(), interval(ratio), verdict.into()]))
}

/// Each case's warm time, beside the whole time of a trial.
pub(super) fn add_table(document: &mut Document, results: &Results) {
    Section::new("Warm time, for a trial", &["whole", "ratio (95%)", "warm", "ratio (95%)"])
        .with_note(NOTE)
        .add(document, results, cells);
}

fn cells(case: &Case) -> Option<Vec<String>> {
    let warm = time(case.median(Measure::WarmTime)?);
    let whole = time(stats::median(case.trials.iter().map(|trial| trial.wall_ns as f64)));
    let Some(versus) = &case.vs_baseline else {
        return Some(vec![whole, String::new(), warm, String::new()]);
    };
    Some(vec![whole, interval(versus.time), warm, interval(versus.warm_time.map(|it| it.ratio))])
}
