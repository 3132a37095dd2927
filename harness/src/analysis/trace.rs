//! What a trace suggests, for `weir inspect`: the pool classes to try, and a suite that resembles it.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;
use serde_json::{Value, json};
use weir_workloads::trace::{Bands, Summary, summarize};

use crate::base::error::{Error, Result};
use crate::base::units::{percent, share};
use crate::model::suite::shipped;

/// A pool class that is worth trying, and why.
#[derive(Serialize)]
pub(crate) struct Advice {
    pub class: &'static str,
    pub reason: String,
}

/// The classes that are worth trying, each with the reason.
pub(crate) fn advice(it: &Summary) -> Vec<Advice> {
    let weight = |bands: &Bands, test: fn(u64) -> bool| {
        bands.iter().filter(|band| test(band.0)).map(|band| band.1).sum::<f64>() / bands.total()
    };
    let mut advice =
        vec![("msc", "It serves every size and thread, and is the one to beat.".to_owned())];
    if let Some((top, count)) = it
        .sizes
        .iter()
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .filter(|band| band.1 >= it.sizes.total() / 2.0)
    {
        advice.push((
            "mfs",
            format!(
                "{} of allocations are of about {top} bytes: try `unit_size: {top}`.",
                percent(count / it.sizes.total())
            ),
        ));
    }
    let (large, in_order, brief) = (
        weight(&it.sizes, |size| size > 1024),
        share(it.neighbour_frees, it.frees),
        weight(&it.lifetimes, |life| life <= 1024),
    );
    if large >= 0.1 {
        advice.push((
            "mvff",
            format!(
                "{} of allocations are above 1 KiB, where size classes round up the most.",
                percent(large)
            ),
        ));
    }
    if in_order >= 0.5 {
        advice.push((
            "mvt",
            format!(
                "{} of frees follow that of the block born just before or after.",
                percent(in_order)
            ),
        ));
    }
    if brief >= 0.95 && in_order >= 0.5 && it.cross_thread_frees == 0 {
        advice.push(("mbr", format!("{} of freed blocks die within 1024 allocations. The program would have to mark frames.", percent(brief))));
    }
    advice.into_iter().map(|(class, reason)| Advice { class, reason }).collect()
}

/// The same sizes and the same peak of live bytes, on as many threads as do most of the work.
pub(crate) fn resembling_suite(it: &Summary) -> Result<Value> {
    let mut weights = BTreeMap::<u64, f64>::new();
    for (top, weight) in it.sizes.iter().filter(|band| band.1 >= it.sizes.total() / 10_000.0) {
        *weights.entry(top.next_multiple_of(8).max(8)).or_default() +=
            (1e4 * weight / it.sizes.total()).round();
    }
    let mean = weights.iter().map(|(&size, weight)| size as f64 * weight).sum::<f64>()
        / weights.values().sum::<f64>();
    if !mean.is_finite() {
        return Err(Error::new("it has no allocation to resemble"));
    }
    let busy =
        it.by_thread.iter().filter(|&&count| share(count, it.allocations) >= 0.05).count().max(1)
            as u64;
    let (pattern, threads) = match share(it.cross_thread_frees, it.frees) {
        0.5.. => ("pipeline", 2 * busy),
        0.05.. if it.thread_exits > 0 => ("server", busy),
        _ if share(it.neighbour_frees, it.frees) >= 0.8 => ("batch", busy),
        _ => ("churn", busy),
    };
    let live = ((it.peak_live_bytes.min(1 << 30) as f64 / mean) as u64 / threads).max(1);
    let weights: BTreeMap<_, _> = weights.into_iter().map(|(size, it)| (size, it as u64)).collect();
    let sizes = json!({"weights": weights});
    let workload = json!({
        "name": "like-trace",
        "pattern": pattern,
        "threads": threads,
        "ops": (4 * live).max(2_000_000),
        "live": live,
        "sizes": sizes,
    });
    Ok(json!({
        "name": "like-trace",
        "allocators": ["system", "jemalloc", "mimalloc", "weir"],
        "workloads": [workload],
    }))
}

/// Sums up a trace file, or a shipped trace.
pub(crate) fn read(path: &Path) -> Result<Summary> {
    let Some((_, bytes)) =
        shipped::TRACES.iter().find(|it| Some(it.0) == shipped::trace_name(path))
    else {
        return summarize(path).map_err(Error::new);
    };
    let copy = tempfile::NamedTempFile::new()
        .and_then(|file| std::fs::write(&file, bytes).map(|()| file))
        .map_err(Error::new)?;
    summarize(copy.path()).map_err(Error::new)
}
