//! The main table for services, and for commands with metrics: every measure side by side.

use super::cells::{self, Cell};
use crate::model::result::{Case, Measure, Results, Status};
use crate::render::{Document, programs};

/// With more cases than this, the baseline's own figures are left to `--full`, to save their rows.
const MAX_CASES_WITH_BASELINE: usize = 16;

/// Whether any case is judged by more than time and peak memory.
pub(super) fn has_further_criteria(results: &Results) -> bool {
    results.cases.iter().any(|case| case.is_service() || !case.user_metrics.is_empty())
}

pub(super) fn add_table(document: &mut Document, results: &Results) {
    let mut measures = vec![Measure::Time, Measure::Memory];
    measures.extend(programs::further_measures(results));
    let mut header = vec!["workload".to_owned(), "allocator".to_owned()];
    header.extend(measures.iter().map(|&measure| title(measure).to_owned()));

    let mut rows = Vec::new();
    for cases in results.by_benchmark() {
        let has_ratios = cases.iter().any(|case| case.vs_baseline.is_some());
        let shows_baseline = results.cases.len() <= MAX_CASES_WITH_BASELINE || !has_ratios;
        let is_shown = |case: &&Case| {
            case.status != Status::Unsupported
                && (shows_baseline || case.allocator != case.baseline)
        };
        rows.extend(cells::rows_of_benchmark(cases.iter().filter(is_shown), |case| {
            measures.iter().map(|&measure| Cell::of_case(case, measure)).collect()
        }));
    }
    cells::add_table(document, header, rows);

    let mut note = cells::legend(results);
    if results.cases.iter().any(|case| !case.user_metrics.is_empty()) {
        note += " For a metric, higher may be better.";
    }
    if results.cases.iter().any(Case::is_service) {
        note += " A service's time is that of its load, and `idle` is its memory after a rest.";
    }
    document.text(note);
}

fn title(measure: Measure<'_>) -> &str {
    match measure {
        Measure::Memory => "peak",
        Measure::IdleMemory => "idle",
        other => other.name(),
    }
}
