//! The summary of a trace, as tables and as JSON.

use std::path::Path;

use serde_json::{Value, json};
use weir_workloads::trace::{Bands, Summary};

use super::{Document, Row};
use crate::analysis::trace::Advice;
use crate::base::units::{number, percent, share, size};

fn histogram(bands: &Bands, show: fn(f64) -> String) -> Vec<Row> {
    let (doublings, total) = (bands.by_doubling(), bands.total());
    let most = doublings.values().copied().fold(0.0, f64::max);
    let row = |(top, weight): (u64, f64)| {
        Row::Cells(vec![
            show(top as f64),
            percent(weight / total),
            "█".repeat((40.0 * weight / most).round() as usize),
        ])
    };
    doublings.into_iter().map(row).collect()
}

/// Each count by its name in the JSON. It is `None` where the trace's format does not record it.
fn counts(it: &Summary) -> Vec<(&'static str, Option<u64>)> {
    let (of_events, of_threads) =
        (|count| it.has_events.then_some(count), |count| it.has_threads.then_some(count));
    vec![
        ("events", of_events(it.events)),
        ("threads", of_threads(it.threads)),
        ("thread_exits", of_threads(it.thread_exits)),
        ("allocations", of_events(it.allocations)),
        ("reallocations", of_events(it.reallocations).filter(|_| it.format != "heaptrack")),
        ("frees", of_events(it.frees)),
        ("cross_thread_frees", of_threads(it.cross_thread_frees)),
        ("unknown_frees", of_events(it.unknown_frees)),
        ("lost_frees", of_events(it.lost_frees)),
        ("peak_live_bytes", Some(it.peak_live_bytes)),
        ("peak_live_blocks", Some(it.peak_live_blocks)),
        ("end_live_bytes", of_events(it.end_live_bytes)),
        ("end_live_blocks", of_events(it.end_live_blocks)),
    ]
}

pub(crate) fn document(path: &Path, it: &Summary, advice: &[Advice]) -> Document {
    let row = |&(name, count): &(&str, Option<u64>)| {
        let remark = count.map(|count| match name {
            "cross_thread_frees" => percent(share(count, it.frees)),
            _ if name.ends_with("bytes") => size(count as f64),
            _ => String::new(),
        });
        Row::Cells(vec![
            name.replace('_', " "),
            count.map_or("-".into(), |it| it.to_string()),
            remark.unwrap_or_default(),
        ])
    };
    let mut document = Document::default();
    document.heading(format!("{}: {}", path.display(), it.format));
    document.table(&["what", "count", ""], counts(it).iter().map(row));
    document.table(&["size up to", "share", ""], histogram(&it.sizes, size));
    document
        .table(&["freed within", "share", "(in allocations)"], histogram(&it.lifetimes, number));
    document.table(
        &["class to try", "why"],
        advice.iter().map(|it| Row::Cells(vec![it.class.into(), it.reason.clone()])),
    );
    document
}

pub(crate) fn json(it: &Summary, advice: &[Advice]) -> Value {
    let mut data = json!({"format": 1, "kind": it.format});
    counts(it).iter().for_each(|(name, count)| data[name] = json!(count));
    (data["sizes"], data["lifetimes"]) =
        (json!(it.sizes.by_doubling()), json!(it.lifetimes.by_doubling()));
    data["classes"] = json!(advice);
    data
}
