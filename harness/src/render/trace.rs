//! What `weir inspect` prints: the summary of an allocation trace, as tables or as JSON.

use std::path::Path;

use serde_json::{Value, json};
use weir_workloads::trace::{Bands, Summary};

use super::{Document, Row};
use crate::analysis::trace::Advice;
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

pub(crate) fn document(path: &Path, summary: &Summary, advice: &[Advice]) -> Document {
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
        advice.iter().map(|advice| Row::Cells(vec![advice.class.into(), advice.reason.clone()])),
    );
    document
}

pub(crate) fn json(summary: &Summary, advice: &[Advice]) -> Value {
    let mut data = json!({"format": 1, "kind": summary.format});
    for (name, count) in counts(summary) {
        data[name] = json!(count);
    }
    data["sizes"] = json!(summary.sizes.by_doubling());
    data["lifetimes"] = json!(summary.lifetimes.by_doubling());
    data["classes"] = json!(advice);
    data
}
