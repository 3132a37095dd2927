//! The tables and notes that only commands and services have: processor time, idle memory, the
//! user's metrics, and the programs that ran.

use indexmap::IndexSet;

use super::tables::Section;
use super::{Document, Row, interval};
use crate::base::units::{MISSING, number, percent, size, time};
use crate::model::result::{Case, Measure, Results};
use crate::runner::warnings;
use crate::system::processes::AccountingMethod;

/// What a time and a peak mean for these results' commands and services.
pub(super) fn notes_on_time_and_peak(results: &Results) -> Vec<&'static str> {
    // A case with no number of threads is a command or a service.
    let programs =
        || results.cases.iter().filter(|it| it.threads.is_none() && !it.trials.is_empty());
    let mut notes = Vec::new();
    if programs().any(|case| !case.is_service()) {
        notes.push("A command's time is for a whole run.");
    }
    if programs().any(Case::is_service) {
        notes.push("A service's time is that of its load, over all rounds.");
    }
    if programs().any(Case::has_total_memory) {
        notes.push("Its peak is that of all its processes, with shared pages counted once.");
    } else if programs().next().is_some() {
        notes.push("Its peak is that of its largest process.");
    }
    notes
}

/// The measures beyond time and peak that any case has.
pub(super) fn further_measures(results: &Results) -> Vec<Measure<'_>> {
    let names: IndexSet<_> = results.cases.iter().flat_map(|it| it.user_metrics.keys()).collect();
    let mut measures = vec![Measure::Cpu, Measure::IdleMemory];
    measures.extend(names.into_iter().map(|name| Measure::Metric(name)));
    measures.retain(|&measure| results.cases.iter().any(|case| value_of(case, measure).is_some()));
    measures
}

/// A case's median of one of the `further_measures`. A metric counts only if the user defined it
/// for this case, since a pattern may report a figure of the same name.
pub(super) fn value_of(case: &Case, measure: Measure) -> Option<f64> {
    match measure {
        Measure::Metric(name) if !case.user_metrics.contains_key(name) => None,
        _ => case.median(measure),
    }
}

/// What to call a measure in a heading or a caption.
pub(super) fn title(measure: Measure<'_>) -> &str {
    match measure {
        Measure::Memory => "Peak memory",
        Measure::Cpu => "Processor time",
        Measure::IdleMemory => "Memory when idle",
        other => other.name(),
    }
}

/// Adds a table for each of the `further_measures`.
pub(super) fn add_measures(document: &mut Document, results: &Results) {
    let accounting = accounting_note(results);
    for measure in further_measures(results) {
        let columns = [measure.name(), "ratio (95%)", "verdict"];
        let mut section = Section::new(title(measure), &columns);
        if let (Measure::Cpu, Some(note)) = (measure, &accounting) {
            section = section.with_note(note);
        }
        section.add(document, results, |case| measure_cells(case, measure));
    }
}

/// A value of a measure, in that measure's unit.
pub(super) fn with_unit(value: f64, measure: Measure) -> String {
    match measure {
        Measure::Time | Measure::WarmTime | Measure::Cpu => time(value),
        Measure::Memory | Measure::IdleMemory => size(value),
        _ if value < 0.0 => format!("-{}", number(-value)),
        _ => number(value),
    }
}

fn measure_cells(case: &Case, measure: Measure) -> Option<Vec<String>> {
    let value = value_of(case, measure)?;
    let figure = with_unit(value, measure);
    Some(match case.vs_baseline.as_ref().and_then(|versus| versus.judged(measure)) {
        Some(judged) => vec![figure, interval(judged.ratio), judged.verdict.name().into()],
        None if case.allocator == case.baseline => vec![figure, String::new(), "baseline".into()],
        None => vec![figure, MISSING.into(), MISSING.into()],
    })
}

/// How the processes were measured, and how exactly.
fn accounting_note(results: &Results) -> Option<String> {
    let trials = results.cases.iter().flat_map(|case| &case.trials);
    let accounts: Vec<_> = trials.filter_map(|trial| trial.accounting).collect();
    let longest_gap_ns = accounts.iter().map(|accounting| accounting.longest_gap_ns).max()?;
    let has_cgroup = accounts.iter().all(|it| it.method == AccountingMethod::Cgroup);
    let source = if has_cgroup { "a cgroup" } else { "/proc" };
    let is_exact = accounts.iter().all(|accounting| accounting.cpu_is_exact);
    let exactness = if is_exact { "exact" } else { "a lower bound" };
    Some(format!(
        "Processor time is of all processes, comes from {source}, and is {exactness}. Memory is \
         sampled from /proc, at most {} apart.",
        time(longest_gap_ns as f64)
    ))
}

/// For each case, the programs that ran and whose `malloc` each had.
pub(super) fn add_processes(document: &mut Document, results: &Results) {
    let mut rows = Vec::new();
    for case in results.cases.iter().filter(|case| !case.processes.is_empty()) {
        rows.push(Row::Group(format!("{} under {}", case.benchmark_name(), case.allocator)));
        rows.extend(case.processes.iter().map(|summary| {
            Row::Cells(vec![
                summary.program.clone(),
                summary.count.to_string(),
                percent(summary.cpu_share),
                summary.malloc.clone(),
                number(summary.malloc_calls.map(|calls| calls as f64)),
            ])
        }));
    }
    if !rows.is_empty() {
        document.table(&["program", "processes", "of the time", "malloc", "calls"], rows);
    }
}

/// The cases' warnings, each once.
pub(crate) fn warning_lines(results: &Results) -> Vec<String> {
    let of_benchmark = |cases: &[Case]| {
        let by_allocator = cases.iter().map(|case| (case.allocator.as_str(), &case.warnings[..]));
        warnings::summarize(&cases[0].benchmark_name(), by_allocator)
    };
    results.by_benchmark().flat_map(of_benchmark).collect()
}
