//! CSV. A missing figure is an empty cell.

use indexmap::IndexSet;

use super::{Block, Document, Row};
use crate::base::text::printable;
use crate::model::result::{Case, Measure, Results};
use crate::stats::{self, Ratio};
use crate::system::counters::Event;

/// A spreadsheet would run a cell that starts with one of these.
fn defused(cell: String) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) && cell != "-" {
        format!("'{cell}")
    } else {
        cell
    }
}

fn write(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut writer = ::csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    for row in rows {
        writer
            .write_record(row.iter().map(|cell| defused(printable(cell))))
            .expect("a vector takes any record");
    }
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into()
}

/// Figures are medians over the trials, and counters are for a whole trial.
pub(super) fn cases(results: &Results) -> String {
    let trials = || results.cases.iter().flat_map(|case| &case.trials);
    let metrics: IndexSet<&str> =
        trials().flat_map(|trial| trial.metrics.keys()).map(String::as_str).collect();
    let events = || {
        Event::ALL
            .iter()
            .copied()
            .filter(|it| Event::DEFAULT.contains(it) || results.counters.events.contains(it))
    };
    let header = "workload threads allocator status error baseline verdict mixed counter_source wall_ns ops peak_rss_bytes \
                  time_ratio time_low time_high memory_ratio memory_low memory_high";
    let header = header
        .split_whitespace()
        .chain(events().map(|event| -> &str { event.name() }))
        .chain(metrics.iter().copied());
    let source = serde_json::to_value(results.counters.source).unwrap_or_default();
    let row = |case: &Case| {
        let versus = case.vs_baseline.as_ref();
        let texts = [
            Some(case.workload.clone()),
            case.threads.map(|it| it.to_string()),
            Some(case.allocator.clone()),
            Some(case.status.name().into()),
            case.error.clone(),
            Some(case.baseline.clone()),
            versus.map(|it| it.verdict.name().into()),
            versus.map(|it| it.mixed.to_string()),
            source.as_str().map(Into::into),
        ];
        let median = |of: &dyn Fn(&crate::model::result::Trial) -> Option<u64>| {
            stats::median(case.trials.iter().filter_map(of).map(|it| it as f64))
        };
        let ends =
            |ratio: Option<Ratio>| ratio.map_or([None; 3], |it| [Some(it.ratio), it.low, it.high]);
        let figures =
            [median(&|it| Some(it.wall_ns)), median(&|it| it.ops), case.median(Measure::Memory)]
                .into_iter()
                .chain(
                    [versus.map(|it| it.time), versus.and_then(|it| it.memory)]
                        .into_iter()
                        .flat_map(ends),
                )
                .chain(events().map(|event| median(&|it| it.counters.get(event))))
                .chain(metrics.iter().map(|name| case.metric(name)));
        texts
            .into_iter()
            .chain(figures.map(|it| it.map(|it| it.to_string())))
            .map(Option::unwrap_or_default)
            .collect()
    };
    write([header.map(Into::into).collect()].into_iter().chain(results.cases.iter().map(row)))
}

/// A group's name becomes a first column.
pub(super) fn first_table(document: &Document) -> String {
    let table = document.0.iter().find_map(|block| {
        if let Block::Table(header, rows) = block { Some((header, rows)) } else { None }
    });
    let Some((header, rows)) = table else { return String::new() };
    let mut group = rows.iter().any(|row| matches!(row, Row::Group(_))).then(|| "group".to_owned());
    let line = |group: &Option<String>, cells: &[String]| {
        group
            .iter()
            .cloned()
            .chain((0..header.len()).map(|at| cells.get(at).cloned().unwrap_or_default()))
            .collect()
    };
    let mut lines = vec![line(&group, header)];
    for row in rows {
        match row {
            Row::Group(name) => group = Some(name.clone()),
            Row::Cells(cells) => lines.push(line(&group, cells)),
            Row::Remark(first, text) => lines.push(line(&group, &[first.clone(), text.clone()])),
        }
    }
    write(lines)
}
