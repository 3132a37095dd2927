//! `weir inspect`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use weir_workloads::trace::{Bands, Summary, summarize};

use crate::base::error::{Error, Outcome, Result};
use crate::harness::Registry;
use crate::model::suite::{self, shipped};
use crate::render::{self, Document, Format, Row, number, size};

/// Says what is in a trace or a size profile
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir inspect app.trace --to-suite > like-app.yaml")]
pub(super) struct Args {
    /// weir's, Android's, heaptrack's or glibc's mtrace, or a size profile; plain or packed
    trace: PathBuf,
    /// Prints a small suite that resembles it instead
    #[arg(long)]
    to_suite: bool,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// The classes that are worth trying, each with the reason.
fn advice(it: &Summary) -> Vec<(&'static str, String)> {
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
    advice
}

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

/// The same sizes and the same peak of live bytes, on as many threads as do most of the work.
fn resembling(it: &Summary) -> Result<Value> {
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

fn read(path: &Path) -> Result<Summary> {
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

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let it = read(&args.trace)?;
    it.warnings.iter().for_each(render::warn);
    if args.to_suite {
        return render::print(&suite::to_text(&resembling(&it)?)).map(|()| Outcome::DONE);
    }
    let (of_events, of_threads) =
        (|count| it.has_events.then_some(count), |count| it.has_threads.then_some(count));
    let counts = [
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
    ];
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
    document.heading(format!("{}: {}", args.trace.display(), it.format));
    document.table(&["what", "count", ""], counts.iter().map(row));
    document.table(&["size up to", "share", ""], histogram(&it.sizes, size));
    document
        .table(&["freed within", "share", "(in allocations)"], histogram(&it.lifetimes, number));
    document.table(
        &["class to try", "why"],
        advice(&it).into_iter().map(|(class, why)| Row::Cells(vec![class.into(), why])),
    );

    let mut data = json!({"format": 1, "kind": it.format});
    counts.iter().for_each(|(name, count)| data[name] = json!(count));
    (data["sizes"], data["lifetimes"]) =
        (json!(it.sizes.by_doubling()), json!(it.lifetimes.by_doubling()));
    data["classes"] = advice(&it)
        .into_iter()
        .map(|(class, why)| json!({"class": class, "reason": why}))
        .collect();
    args.format.print(&data, &document).map(|()| Outcome::DONE)
}
