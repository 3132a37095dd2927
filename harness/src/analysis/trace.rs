//! What `weir inspect` concludes from the summary of an allocation trace: which pool classes to
//! try, and a synthetic suite that resembles the traced program.
//!
//! The thresholds here are rules of thumb. They only choose what is worth measuring.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;
use serde_json::{Value, json};
use weir_workloads::MAX_BLOCK_SIZE;
use weir_workloads::trace::{Bands, Observer, Summary, summarize_with};

use crate::base::error::{Error, Result};
use crate::base::units::{percent, share};
use crate::model::suite::shipped;

/// A pool class that is worth trying, and why.
#[derive(Serialize)]
pub(crate) struct ClassToTry {
    pub class: &'static str,
    pub reason: String,
}

/// Sizes above this many bytes count as large.
const LARGE_SIZE: u64 = 1024;
/// A block that is freed within this many allocations counts as short-lived.
const SHORT_LIFETIME: u64 = 1024;
/// The size weights of a resembling suite add up to about this. A size whose weight would be below
/// 1 is left out.
const TOTAL_WEIGHT: f64 = 10_000.0;
/// A thread counts as busy if it makes this share of the allocations.
const BUSY_THREAD_SHARE: f64 = 0.05;
/// A resembling suite keeps at most this much alive, so that it fits a small machine.
const MAX_LIVE_BYTES: u64 = 1 << 30;
/// A resembling suite makes at least this many allocations, so that it can be timed.
const MIN_OPS: u64 = 2_000_000;

/// The share of a histogram that is in the bands (its buckets) whose upper bounds pass `test`.
fn share_where(bands: &Bands, test: fn(u64) -> bool) -> f64 {
    let weight: f64 = bands.iter().filter(|&(top, _)| test(top)).map(|(_, weight)| weight).sum();
    weight / bands.total()
}

/// The classes that are worth trying, each with the reason.
pub(crate) fn classes_to_try(summary: &Summary) -> Vec<ClassToTry> {
    let mut classes = Vec::new();
    let mut suggest = |class, reason| classes.push(ClassToTry { class, reason });
    suggest("msc", "It serves every size and thread, and is the one to beat.".to_owned());

    // Fixed-size units suit a program in which one size dominates.
    let commonest = summary.sizes.iter().max_by(|(_, left), (_, right)| left.total_cmp(right));
    if let Some((size, count)) = commonest
        && count >= summary.sizes.total() / 2.0
    {
        let share = percent(count / summary.sizes.total());
        suggest(
            "mfs",
            format!("{share} of allocations are of about {size} bytes: try `unit_size: {size}`."),
        );
    }

    // First fit does not round sizes up to a class.
    let large = share_where(&summary.sizes, |size| size > LARGE_SIZE);
    if large >= 0.1 {
        let share = percent(large);
        suggest(
            "mvff",
            format!(
                "{share} of allocations are above 1 KiB, where size classes round up the most."
            ),
        );
    }

    // Temporal fit suits blocks that are freed in the order of their allocation.
    // A *neighbour* is the block that was allocated just before or after the one freed last.
    let freed_in_order = share(summary.neighbour_frees, summary.frees);
    let is_mostly_in_order = freed_in_order >= 0.5;
    if is_mostly_in_order {
        let share = percent(freed_in_order);
        suggest(
            "mvt",
            format!("{share} of frees follow that of the block born just before or after."),
        );
    }

    // Frames free many blocks at once, so nearly all must be short-lived and stay on their thread.
    let short_lived = share_where(&summary.lifetimes, |lifetime| lifetime <= SHORT_LIFETIME);
    if short_lived >= 0.95 && is_mostly_in_order && summary.cross_thread_frees == 0 {
        let share = percent(short_lived);
        suggest(
            "mbr",
            format!(
                "{share} of freed blocks die within {SHORT_LIFETIME} allocations. \
                The program would have to mark frames."
            ),
        );
    }
    classes
}

/// A whole-number weight for each size, with the sizes rounded up to multiples of 8. A size that
/// no pattern can allocate is left out.
fn size_weights(sizes: &Bands) -> BTreeMap<u64, u64> {
    let mut weights = BTreeMap::new();
    for (size, count) in sizes.iter() {
        if count >= sizes.total() / TOTAL_WEIGHT && size <= MAX_BLOCK_SIZE {
            let weight = (TOTAL_WEIGHT * count / sizes.total()).round() as u64;
            *weights.entry(size.next_multiple_of(8).max(8)).or_default() += weight;
        }
    }
    weights
}

/// The built-in pattern that frees its blocks most as the trace does.
fn closest_pattern(summary: &Summary) -> &'static str {
    let cross_thread = share(summary.cross_thread_frees, summary.frees);
    if cross_thread >= 0.5 {
        "pipeline"
    } else if cross_thread >= 0.05 && summary.thread_exits > 0 {
        "server"
    } else if share(summary.neighbour_frees, summary.frees) >= 0.8 {
        "batch"
    } else {
        "churn"
    }
}

/// A suite with the trace's sizes and its peak of live bytes, on as many threads as it kept busy.
pub(crate) fn resembling_suite(summary: &Summary) -> Result<Value> {
    let weights = size_weights(&summary.sizes);
    let weighted_sizes: f64 =
        weights.iter().map(|(&size, &weight)| size as f64 * weight as f64).sum();
    let mean_size = weighted_sizes / weights.values().sum::<u64>() as f64;
    if !mean_size.is_finite() {
        return Err(Error::new("it has no allocation to resemble"));
    }
    let is_busy = |&&count: &&u64| share(count, summary.allocations) >= BUSY_THREAD_SHARE;
    let busy_threads = summary.by_thread.iter().filter(is_busy).count().max(1) as u64;
    let pattern = closest_pattern(summary);
    // In a pipeline, each thread that allocates has a partner that frees.
    let threads = if pattern == "pipeline" { 2 * busy_threads } else { busy_threads };
    let live_blocks = (summary.peak_live_bytes.min(MAX_LIVE_BYTES) as f64 / mean_size) as u64;
    let live_per_thread = (live_blocks / threads).max(1);
    let workload = json!({
        "name": "like-trace",
        "pattern": pattern,
        "threads": threads,
        "ops": (4 * live_per_thread).max(MIN_OPS),
        "live": live_per_thread,
        "sizes": {"weights": weights},
    });
    Ok(json!({
        "name": "like-trace",
        "allocators": ["system", "jemalloc", "mimalloc", "weir"],
        "workloads": [workload],
    }))
}

/// Summarizes a trace file, or the shipped trace that `path` names. `observer` is told of each call.
pub(crate) fn read(path: &Path, observer: &mut impl Observer) -> Result<Summary> {
    let wanted = shipped::trace_name(path);
    let Some((_, bytes)) = shipped::TRACES.iter().find(|(name, _)| Some(*name) == wanted) else {
        return summarize_with(path, observer).map_err(Error::new);
    };
    // A shipped trace is embedded in this program, and the reader needs a file.
    let copy = tempfile::NamedTempFile::new().map_err(Error::new)?;
    std::fs::write(&copy, bytes).map_err(Error::new)?;
    summarize_with(copy.path(), observer).map_err(Error::new)
}
