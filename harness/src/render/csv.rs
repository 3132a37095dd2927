//! `--format csv`: a run's results with a row for each case, or the first table of any other
//! output. A missing figure is an empty cell.

use indexmap::IndexSet;

use super::document::has_groups;
use super::{Block, Document, Extent, Row, programs};
use crate::base::text::printable;
use crate::model::result::{Case, Measure, Results, Trial};
use crate::stats::{self, Ratio};
use crate::system::counters::Event;

/// The columns that every result has. One for each counter and each metric follows them, and
/// then those of commands and services, of the warm time, and of scaling.
const FIXED_COLUMNS: [&str; 18] = [
    "workload",
    "threads",
    "allocator",
    "status",
    "error",
    "baseline",
    "verdict",
    "mixed",
    "counter_source",
    "wall_ns",
    "ops",
    "peak_rss_bytes",
    "time_ratio",
    "time_low",
    "time_high",
    "memory_ratio",
    "memory_low",
    "memory_high",
];

/// The columns that a result with a command or a service has too.
const PROGRAM_COLUMNS: [&str; 4] = ["peak_total_bytes", "cpu_ns", "idle_bytes", "warnings"];

/// The columns that `--full` adds to a result with a warm time. Nearly every pattern has one, so
/// without the flag they would change the header that users' scripts expect of their suites.
const WARM_COLUMNS: [&str; 4] = ["warm_ns", "warm_time_ratio", "warm_time_low", "warm_time_high"];

/// The columns that a result with a pattern that runs as processes has too.
const SCALING_COLUMNS: [&str; 7] = [
    "processes",
    "speed_up_ratio",
    "speed_up_low",
    "speed_up_high",
    "vs_processes_ratio",
    "vs_processes_low",
    "vs_processes_high",
];

/// Puts an apostrophe before a cell that a spreadsheet would otherwise run as a formula.
fn escape_formula(cell: String) -> String {
    // A lone dash and a negative number are figures, and stay as they are.
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@'])
        && cell != "-"
        && !(cell.starts_with('-') && cell.parse().is_ok_and(f64::is_finite));
    if is_formula { format!("'{cell}") } else { cell }
}

fn write(rows: Vec<Vec<String>>) -> String {
    let mut writer = ::csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    for row in rows {
        let cells = row.iter().map(|cell| escape_formula(printable(cell)));
        writer.write_record(cells).expect("a vector takes any record");
    }
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into()
}

fn cell(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// A row for each case. Figures are medians over the trials, and counters are for a whole trial.
pub(super) fn cases(results: &Results, extent: Extent) -> String {
    let trials = results.cases.iter().flat_map(|case| &case.trials);
    let metrics: IndexSet<&str> =
        trials.flat_map(|trial| trial.metrics.keys()).map(String::as_str).collect();
    let has_column =
        |event: &Event| Event::DEFAULT.contains(event) || results.counters.events.contains(event);
    let events: Vec<_> = Event::ALL.iter().copied().filter(has_column).collect();
    let counter_source = serde_json::to_value(results.counters.source).unwrap_or_default();

    let has_warm_time = extent == Extent::Full
        && results.cases.iter().any(|case| case.median(Measure::WarmTime).is_some());
    let has_scaling = results.cases.iter().any(|case| case.scaling.is_some());
    let mut last_columns = Vec::new();
    if has_warm_time {
        last_columns.extend(WARM_COLUMNS);
    }
    if has_scaling {
        last_columns.extend(SCALING_COLUMNS);
    }

    let mut header = Vec::from(FIXED_COLUMNS.map(String::from));
    header.extend(events.iter().map(|event| event.name().to_owned()));
    for &name in &metrics {
        // A user's metric must not hide another column.
        let is_taken =
            header.iter().map(String::as_str).chain(PROGRAM_COLUMNS).any(|it| it == name)
                || last_columns.contains(&name);
        header.push(if is_taken { format!("metric_{name}") } else { name.to_owned() });
    }
    let further_measures = programs::further_measures(results);
    if !further_measures.is_empty() {
        header.extend(PROGRAM_COLUMNS.map(String::from));
    }
    for measure in &further_measures {
        header.extend(["ratio", "low", "high"].map(|part| format!("{}_{part}", measure.name())));
    }
    header.extend(last_columns.into_iter().map(String::from));
    let mut rows = vec![header];
    for case in &results.cases {
        let mut row = fixed_cells(case, counter_source.as_str());
        row.extend(
            events.iter().map(|&event| median_cell(case, |trial| trial.counters.get(event))),
        );
        row.extend(metrics.iter().map(|name| cell(case.metric(name))));
        if !further_measures.is_empty() {
            row.push(median_cell(case, |trial| trial.peak_total_bytes));
            row.push(median_cell(case, |trial| trial.cpu_ns));
            row.push(median_cell(case, |trial| trial.idle_bytes));
            row.push(case.warnings.join(" | "));
        }
        for &measure in &further_measures {
            let judged = case.vs_baseline.as_ref().and_then(|versus| versus.judged(measure));
            row.extend(ratio_cells(judged.map(|judged| judged.ratio)));
        }
        if has_warm_time {
            row.extend(warm_cells(case));
        }
        if has_scaling {
            row.extend(scaling_cells(case));
        }
        rows.push(row);
    }
    write(rows)
}

/// A case's cells for [`FIXED_COLUMNS`].
fn fixed_cells(case: &Case, counter_source: Option<&str>) -> Vec<String> {
    let versus = case.vs_baseline.as_ref();
    let mut cells = vec![
        case.workload.clone(),
        cell(case.threads),
        case.allocator.clone(),
        case.status.name().into(),
        cell(case.error.as_ref()),
        case.baseline.clone(),
        cell(versus.map(|versus| versus.verdict.name())),
        cell(versus.map(|versus| versus.mixed)),
        cell(counter_source),
        median_cell(case, |trial| Some(trial.wall_ns)),
        median_cell(case, |trial| trial.ops),
        median_cell(case, |trial| trial.peak_rss_bytes),
    ];
    cells.extend(ratio_cells(versus.map(|versus| versus.time)));
    cells.extend(ratio_cells(versus.and_then(|versus| versus.memory)));
    cells
}

/// A case's cells for [`WARM_COLUMNS`].
fn warm_cells(case: &Case) -> Vec<String> {
    let judged = case.vs_baseline.as_ref().and_then(|versus| versus.warm_time);
    let mut cells = vec![median_cell(case, |trial| trial.warm_ns)];
    cells.extend(ratio_cells(judged.map(|judged| judged.ratio)));
    cells
}

/// A case's cells for [`SCALING_COLUMNS`].
fn scaling_cells(case: &Case) -> Vec<String> {
    let scaling = case.scaling.as_ref();
    let mut cells = vec![cell(case.process_count())];
    cells.extend(ratio_cells(scaling.and_then(|scaling| scaling.speed_up)));
    cells.extend(ratio_cells(scaling.and_then(|scaling| scaling.vs_processes)));
    cells
}

fn median_cell(case: &Case, figure: impl Fn(&Trial) -> Option<u64>) -> String {
    cell(stats::median(case.trials.iter().filter_map(figure).map(|value| value as f64)))
}

/// The estimate, and the two ends of its interval.
fn ratio_cells(ratio: Option<Ratio>) -> [String; 3] {
    let Some(Ratio { ratio, low, high }) = ratio else { return Default::default() };
    [ratio.to_string(), cell(low), cell(high)]
}

/// The document's first table. If its rows are in groups, their names become a first column.
pub(super) fn first_table(document: &Document) -> String {
    let is_table = |block: &&Block| matches!(block, Block::Table { .. });
    let Some(Block::Table { header, rows }) = document.blocks.iter().find(is_table) else {
        return String::new();
    };
    let line = |group: &str, mut cells: Vec<String>| {
        cells.resize(header.len(), String::new());
        if has_groups(rows) {
            cells.insert(0, group.into());
        }
        cells
    };
    // The header's line takes this first value, as the title of the added column.
    let mut group = "group";
    let mut lines = vec![line(group, header.clone())];
    for row in rows {
        match row {
            Row::Group(name) => group = name,
            Row::Cells(cells) | Row::Judged(cells, _) => lines.push(line(group, cells.clone())),
            Row::Remark(first, text) => lines.push(line(group, vec![first.clone(), text.clone()])),
        }
    }
    write(lines)
}
