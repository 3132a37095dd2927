//! What `weir tune` prints: a summary of all the workloads, and then each one's finding in detail.
//! A *finding* is what the search for one workload has learnt. Its ratios are to the *start*, the
//! allocator before tuning.

use super::{Document, Row, interval};
use crate::analysis::tune::{Finding, TuningState, TuningVerdict, describe};
use crate::model::result::benchmark_name;
use crate::model::suite::Goal;

/// The summary, and the details of each search that has begun.
pub(crate) fn document(tuned: &TuningState) -> Document {
    let mut document = summary(tuned);
    for finding in &tuned.workloads {
        if finding.tried > 0 || finding.note.is_some() {
            document.append(details(finding));
        }
    }
    document
}

/// A row for each workload, with its verdict and its ratios.
pub(super) fn summary(tuned: &TuningState) -> Document {
    // Time and memory always have a column. Any other goal gets one too, except the reservoir.
    let has_own_column = !matches!(tuned.minimize, Goal::Time | Goal::Memory | Goal::Reservoir);
    let row = |finding: &Finding| {
        let verdict = match finding.verdict {
            TuningVerdict::Better => "better",
            TuningVerdict::NoGain => "no-gain",
            TuningVerdict::NotConfirmed => "not confirmed",
        };
        // An interrupted search has no confirmed time, but may have its best so far.
        let time_so_far = finding.gain.filter(|_| tuned.minimize == Goal::Time);
        let mut cells = vec![benchmark_name(&finding.workload, finding.threads), verdict.into()];
        if has_own_column {
            cells.push(interval(finding.gain));
        }
        cells.push(interval(finding.time.or(time_so_far)));
        cells.push(interval(finding.memory));
        cells.push(finding.tried.to_string());
        Row::Cells(cells)
    };
    let mut document = Document::default();
    document.heading(format!("Tuning from {}", tuned.start));
    let objective_title = format!("{} (95%)", tuned.minimize.name());
    let mut header = vec!["workload", "verdict", "time (95%)", "peak (95%)", "tried"];
    if has_own_column {
        header.insert(2, &objective_title);
    }
    document.table(&header, tuned.workloads.iter().map(row));
    let exception = match tuned.minimize {
        Goal::Metric(_) => ", unless the metric says otherwise",
        _ => "",
    };
    document.text(format!(
        "Ratios are to the start, and lower is better{exception}. A confirmed one comes from \
        fresh seeds that the search never saw."
    ));
    document
}

/// One workload's best parameters, its Pareto front, and the candidates that failed.
pub(super) fn details(finding: &Finding) -> Document {
    let mut document = Document::default();
    document.heading(benchmark_name(&finding.workload, finding.threads));
    if let Some(note) = &finding.note {
        document.text(format!("No gain: {note}."));
    }
    if !finding.best.is_empty() {
        add_best(&mut document, finding);
    }
    if !finding.front.is_empty() {
        add_front(&mut document, finding);
    }
    let errors: Vec<_> =
        finding.candidates.iter().filter_map(|candidate| candidate.error.as_ref()).collect();
    if let Some(first) = errors.first() {
        document.text(format!("{} passed over; the first: {first}", errors.len()));
    }
    document
}

/// Each parameter with the cost of leaving it out, and then the line that sets them all.
fn add_best(document: &mut Document, finding: &Finding) {
    let row = |(key, value): (String, String)| {
        let cost = match finding.mattered.get(&key) {
            Some(ratio) => format!("{:+.1}%", 100.0 * (ratio - 1.0)),
            None => "-".into(),
        };
        Row::Cells(vec![describe(&[(key, value)].into()), cost])
    };
    let title = if finding.verdict == TuningVerdict::Better {
        "best"
    } else {
        "best so far, not confirmed"
    };
    document.table(&[title, "without it"], finding.best_point().into_iter().map(row));
    match &finding.paste {
        Some(variables) => document.code(variables),
        None => {
            document.text("That class is for a pool of the program's own, not for a whole program.")
        }
    }
}

/// The candidates that no other beats in both time and memory.
fn add_front(document: &mut Document, finding: &Finding) {
    let row = |&index: &usize| {
        let candidate = finding.candidates.get(index)?;
        let ratios = candidate.ratios()?.map(|ratio| format!("{ratio:.2}"));
        Some(Row::Cells(vec![ratios.time, ratios.memory, describe(&candidate.point)]))
    };
    document.table(
        &["time", "peak", "the front, as the search saw it"],
        finding.front.iter().filter_map(row),
    );
}
