//! Which plots a result, a tuning and a history have. Each comes with its caption.

use indexmap::{IndexMap, IndexSet};

use super::svg::{self, PlotAxis, PlotPoint, Series};
use crate::analysis::regression::history::Trend;
use crate::analysis::tune::Finding;
use crate::base::units::number;
use crate::model::result::{Case, Measure, Results, Versus, benchmark_name};
use crate::stats::Ratio;
use crate::system::counters::Event;

pub(super) type Plot = (String, String);

const MIB: f64 = 1048576.0;

fn plain(value: f64) -> String {
    if value >= 1000.0 { number(value) } else { ((value * 1e4).round() / 1e4).to_string() }
}

fn ratio_axis(title: &str) -> PlotAxis<'_> {
    PlotAxis { title, is_ratio: true, label: &plain }
}

fn linear_axis(title: &str) -> PlotAxis<'_> {
    PlotAxis { title, is_ratio: false, label: &plain }
}

fn at(x: f64, y: f64) -> PlotPoint {
    PlotPoint { x, y, interval: None }
}

fn in_row(row: usize, ratio: Ratio) -> PlotPoint {
    PlotPoint { x: ratio.ratio, y: row as f64, interval: ratio.low.zip(ratio.high) }
}

/// A series for each allocator that has any point. Each keeps its style throughout the page.
fn by_allocator<'a>(
    results: &Results,
    points: impl IntoIterator<Item = (&'a str, PlotPoint)>,
) -> Vec<Series> {
    let mut all: IndexMap<&str, Vec<_>> =
        results.cases.iter().map(|case| (case.allocator.as_str(), Vec::new())).collect();
    points.into_iter().for_each(|(name, point)| {
        all.get_mut(name).into_iter().for_each(|points| points.push(point))
    });
    all.into_iter()
        .enumerate()
        .filter(|it| !it.1.1.is_empty())
        .map(|(style, (name, points))| Series { name: name.into(), style, points })
        .collect()
}

pub(super) fn ratios(
    results: &Results,
    what: &str,
    pick: impl Fn(&Versus) -> Option<Ratio>,
) -> Option<Plot> {
    let ratio = |case: &Case| pick(case.vs_baseline.as_ref()?);
    let groups: Vec<_> = results
        .by_benchmark()
        .filter(|group| group.iter().any(|case| ratio(case).is_some()))
        .collect();
    let points = groups.iter().enumerate().flat_map(|(row, group)| {
        group
            .iter()
            .filter_map(move |case| Some((case.allocator.as_str(), in_row(row, ratio(case)?))))
    });
    let baselines: IndexSet<_> = groups.iter().map(|group| group[0].baseline.as_str()).collect();
    let title = format!(
        "{what} / {}; lower is better",
        if baselines.len() == 1 { baselines[0] } else { "baseline" }
    );
    let rows: Vec<_> = groups.iter().map(|group| group[0].benchmark_name()).collect();
    (!rows.is_empty()).then(|| {
        (
            format!("{what}, with 95% intervals"),
            svg::intervals(&rows, &by_allocator(results, points), ratio_axis(&title)),
        )
    })
}

pub(super) fn counters(results: &Results) -> Vec<Plot> {
    Event::ALL
        .iter()
        .filter_map(|event| ratios(results, event.name(), |it| it.counters.get(event).copied()))
        .collect()
}

pub(super) fn time_against_memory(results: &Results) -> Option<Plot> {
    let point = |case: &Case| {
        case.vs_baseline.as_ref().and_then(|it| Some(at(it.memory?.ratio, it.time.ratio)))
    };
    let series = by_allocator(
        results,
        results.cases.iter().filter_map(|case| Some((case.allocator.as_str(), point(case)?))),
    );
    let plot = || {
        svg::points(
            &series,
            ratio_axis("peak memory / baseline"),
            ratio_axis("time / baseline"),
            false,
        )
    };
    (!series.is_empty())
        .then(|| ("A mark for each workload; the lower left is best".into(), plot()))
}

pub(super) fn scaling(results: &Results) -> Vec<Plot> {
    let workloads = results
        .cases
        .chunk_by(|a, b| a.workload == b.workload)
        .filter(|cases| cases.iter().any(|it| it.threads != cases[0].threads));
    let plot = |cases: &[Case]| {
        let mut points: Vec<_> = cases
            .iter()
            .filter_map(|it| {
                Some((
                    it.allocator.as_str(),
                    at(it.threads? as f64, 1e3 / it.median(Measure::Time)?),
                ))
            })
            .collect();
        points.sort_by(|a, b| a.1.x.total_cmp(&b.1.x));
        let threads = PlotAxis {
            label: &|it| if it.fract() == 0.0 { plain(it) } else { String::new() },
            ..linear_axis("threads")
        };
        (
            format!("{}; the machine may drift between thread counts", cases[0].workload),
            svg::points(
                &by_allocator(results, points),
                threads,
                linear_axis("million allocations a second"),
                true,
            ),
        )
    };
    workloads.map(plot).collect()
}

/// For each swept allocator and workload, a row for each setting.
pub(super) fn sweeps(results: &Results) -> Vec<Plot> {
    let mut groups = IndexMap::<_, Vec<_>>::new();
    for case in &results.cases {
        if let Some(((family, setting), versus)) = case
            .allocator
            .strip_suffix(']')
            .and_then(|it| it.split_once('['))
            .zip(case.vs_baseline.as_ref())
        {
            let values: Vec<_> =
                setting.split(',').map(|it| it.split_once('=').unwrap_or(("", it))).collect();
            let [keys, values] =
                [|it: &(&str, &str)| it.0.to_owned(), |it: &(&str, &str)| it.1.to_owned()]
                    .map(|part| values.iter().map(part).collect::<Vec<_>>().join(", "));
            groups
                .entry(format!("{}: {family} by {keys}", case.benchmark_name()))
                .or_default()
                .push((values, versus));
        }
    }
    let plot = |(caption, settings): (String, Vec<(String, &Versus)>)| {
        let series = |style, name: &str, pick: fn(&Versus) -> Option<Ratio>| Series {
            name: name.into(),
            style,
            points: settings
                .iter()
                .enumerate()
                .filter_map(|(row, it)| Some(in_row(row, pick(it.1)?)))
                .collect(),
        };
        let (rows, both): (Vec<_>, _) = (
            settings.iter().map(|it| it.0.clone()).collect(),
            [series(0, "time", |it| Some(it.time)), series(1, "peak memory", |it| it.memory)],
        );
        (caption, svg::intervals(&rows, &both, ratio_axis("ratio to the baseline")))
    };
    groups.into_iter().map(plot).collect()
}

pub(super) fn memory_over_time(results: &Results) -> Vec<Plot> {
    let plot = |group: &[Case]| {
        let samples = |case: &Case| {
            case.detail
                .as_ref()
                .and_then(|it| it.memory.as_ref())
                .map(|it| it.samples.clone())
                .unwrap_or_default()
        };
        let progress = |all: &[crate::model::result::Sample], ms: f64| {
            100.0 * ms / all.last().map_or(1.0, |last| last.ms)
        };
        let resident = group.iter().flat_map(|case| {
            let all = samples(case);
            all.iter()
                .map(|it| {
                    (case.allocator.as_str(), at(progress(&all, it.ms), it.rss_bytes as f64 / MIB))
                })
                .collect::<Vec<_>>()
        });
        let (mut series, first) =
            (by_allocator(results, resident), group.iter().map(samples).find(|it| !it.is_empty())?);
        let live = first
            .iter()
            .filter_map(|it| Some(at(progress(&first, it.ms), it.live_bytes? as f64 / MIB)))
            .collect();
        series.push(Series { name: "live bytes".into(), style: 5, points: live });
        Some((
            group[0].benchmark_name(),
            svg::points(
                &series,
                linear_axis("% of each one's run"),
                linear_axis("resident MiB"),
                true,
            ),
        ))
    };
    results.by_benchmark().filter_map(plot).collect()
}

pub(super) fn latency(results: &Results) -> Vec<Plot> {
    let plot = |group: &[Case]| {
        let rows: Vec<_> = ["allocate", "free"]
            .iter()
            .flat_map(|call| ["p50", "p99", "p99.9"].map(|it| format!("{call} {it}")))
            .collect();
        let of_case = |case: &Case| {
            let calls = case
                .detail
                .as_ref()
                .and_then(|it| it.latency)
                .map_or([None; 2], |it| [it.alloc, it.free]);
            calls
                .into_iter()
                .flat_map(|it| {
                    [it.map(|it| it.p50_ns), it.map(|it| it.p99_ns), it.map(|it| it.p999_ns)]
                })
                .collect::<Vec<_>>()
        };
        let points = group.iter().flat_map(|case| {
            (0..).zip(of_case(case)).filter_map(|(row, ns)| {
                Some((case.allocator.as_str(), at(ns? as f64 / 1000.0, row.into())))
            })
        });
        let series = by_allocator(results, points);
        (!series.is_empty()).then(|| {
            (
                group[0].benchmark_name(),
                svg::intervals(&rows, &series, ratio_axis("µs, with the clock's own cost")),
            )
        })
    };
    results.by_benchmark().filter_map(plot).collect()
}

pub(super) fn front(finding: &Finding) -> Option<Plot> {
    let points = |on_front: bool| {
        let chosen = finding
            .candidates
            .iter()
            .enumerate()
            .filter(|(index, _)| finding.front.contains(index) == on_front);
        chosen
            .filter_map(|(_, it)| it.ratios())
            .map(|ratios| at(ratios.memory, ratios.time))
            .collect()
    };
    let series = [
        Series { name: "other candidates".into(), style: 5, points: points(false) },
        Series { name: "the front".into(), style: 1, points: points(true) },
    ];
    let plot = || {
        svg::points(&series, ratio_axis("peak memory / start"), ratio_axis("time / start"), false)
    };
    (!finding.front.is_empty())
        .then(|| (benchmark_name(&finding.workload, finding.threads), plot()))
}

pub(super) fn history(trends: &[Trend]) -> Vec<Plot> {
    let plot = |measures: &[Trend]| {
        let series = |(style, it): (usize, &Trend)| {
            let steps: String =
                it.steps.iter().map(|step| format!(", step at {:.10}", step.commit)).collect();
            Series {
                name: format!("{}{steps}", it.measure),
                style,
                points: (1..).zip(&it.ratios).map(|(run, &ratio)| at(run.into(), ratio)).collect(),
            }
        };
        let series: Vec<_> = measures.iter().enumerate().map(series).collect();
        (
            measures[0].case.clone(),
            svg::points(&series, linear_axis("run"), ratio_axis("ratio to the baseline"), true),
        )
    };
    trends
        .chunk_by(|a, b| (&a.machine, &a.suite, &a.case) == (&b.machine, &b.suite, &b.case))
        .map(plot)
        .collect()
}
