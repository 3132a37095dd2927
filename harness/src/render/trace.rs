//! What `weir inspect` prints: the summary of an allocation trace and the advice that it gives, as
//! tables or as JSON.

use std::path::Path;

use serde_json::{Value, json};
use weir_workloads::trace::{Bands, Summary};

use super::{Document, Row};
use crate::analysis::advice::{Advice, Goal, PoolChoice, Recommendation};
use crate::analysis::trace::ClassToTry;
use crate::base::units::{number, percent, share, size};

/// The length of a histogram's longest bar, in characters.
const LONGEST_BAR: f64 = 40.0;

/// A row for each power of two: its upper bound as `show` spells it, its share, and a bar.
fn histogram(bands: &Bands, show: fn(f64) -> String) -> Vec<Row> {
    let doublings = bands.by_doubling();
    let heaviest = doublings.values().copied().fold(0.0, f64::max);
    let row = |(upper_bound, weight): (u64, f64)| {
        let bar = "█".repeat((LONGEST_BAR * weight / heaviest).round() as usize);
        Row::Cells(vec![show(upper_bound as f64), percent(weight / bands.total()), bar])
    };
    doublings.into_iter().map(row).collect()
}

/// Each count by its name in the JSON. It is `None` where the trace's format does not record it.
fn counts(summary: &Summary) -> Vec<(&'static str, Option<u64>)> {
    // A size profile has no events, and some formats of trace name no threads.
    let of_events = |count| summary.has_events.then_some(count);
    let of_threads = |count| summary.has_threads.then_some(count);
    vec![
        ("events", of_events(summary.events)),
        ("threads", of_threads(summary.threads)),
        ("thread_exits", of_threads(summary.thread_exits)),
        ("allocations", of_events(summary.allocations)),
        (
            "reallocations",
            of_events(summary.reallocations).filter(|_| summary.format != "heaptrack"),
        ),
        ("frees", of_events(summary.frees)),
        ("cross_thread_frees", of_threads(summary.cross_thread_frees)),
        ("unknown_frees", of_events(summary.unknown_frees)),
        ("lost_frees", of_events(summary.lost_frees)),
        ("peak_live_bytes", Some(summary.peak_live_bytes)),
        ("peak_live_blocks", Some(summary.peak_live_blocks)),
        ("end_live_bytes", of_events(summary.end_live_bytes)),
        ("end_live_blocks", of_events(summary.end_live_blocks)),
    ]
}

fn pool_row(choice: &PoolChoice) -> Row {
    let sizes = match choice.max_size {
        Some(max_size) => format!("up to {}", size(max_size as f64)),
        None => "larger".to_owned(),
    };
    let allocations = choice.allocations.to_string();
    Row::Cells(vec![sizes, allocations, choice.class.into(), choice.reason.clone()])
}

fn parameter_row(advised: &Recommendation) -> Row {
    let cell = |goal| advised.value(goal).unwrap_or("-").to_owned();
    Row::Cells(vec![
        advised.name.into(),
        cell(Goal::Memory),
        cell(Goal::Time),
        advised.reason.clone(),
    ])
}

pub(crate) fn document(path: &Path, advice: &Advice, classes: &[ClassToTry]) -> Document {
    let summary = &advice.summary;
    let row = |&(name, count): &(&str, Option<u64>)| {
        let label = name.replace('_', " ");
        let Some(count) = count else { return Row::Cells(vec![label, "-".into(), String::new()]) };
        let remark = match name {
            "cross_thread_frees" => percent(share(count, summary.frees)),
            _ if name.ends_with("bytes") => size(count as f64),
            _ => String::new(),
        };
        Row::Cells(vec![label, count.to_string(), remark])
    };
    let mut document = Document::default();
    document.heading(format!("{}: {}", path.display(), summary.format));
    document.table(&["what", "count", ""], counts(summary).iter().map(row));
    document.table(&["size up to", "share", ""], histogram(&summary.sizes, size));
    document.table(
        &["freed within", "share", "(in allocations)"],
        histogram(&summary.lifetimes, number),
    );
    document.table(
        &["class to try", "why"],
        classes.iter().map(|tried| Row::Cells(vec![tried.class.into(), tried.reason.clone()])),
    );
    if !advice.pools.is_empty() {
        let header = ["sizes", "allocations", "own pool", "why"];
        document.table(&header, advice.pools.iter().map(pool_row));
    }
    if !advice.parameters.is_empty() {
        let header = ["parameter", "for memory", "for time", "why"];
        document.table(&header, advice.parameters.iter().map(parameter_row));
        document.text("These are guesses. `weir tune` measures them on the program.");
    }
    document
}

pub(crate) fn json(advice: &Advice, classes: &[ClassToTry]) -> Value {
    let summary = &advice.summary;
    let mut data = json!({"format": 1, "kind": summary.format});
    for (name, count) in counts(summary) {
        data[name] = json!(count);
    }
    data["sizes"] = json!(summary.sizes.by_doubling());
    data["lifetimes"] = json!(summary.lifetimes.by_doubling());
    data["classes"] = json!(classes);
    data["pools"] = json!(advice.pools);
    data["parameters"] = json!(advice.parameters);
    data
}
