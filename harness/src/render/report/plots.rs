//! Chooses the data, the axes and the caption of each plot in a report. `svg` draws them.
//!
//! Each function gives no plot if its input lacks the figures for one.

use indexmap::{IndexMap, IndexSet};

use super::svg::{self, PlotAxis, PlotPoint, Series};
use crate::analysis::regression::history::Trend;
use crate::analysis::tune::Finding;
use crate::base::units::number;
use crate::model::metric::Better;
use crate::model::result::{Case, Measure, Results, Sample, Versus, benchmark_name};
use crate::render::programs;
use crate::stats::Ratio;
use crate::system::counters::Event;

pub(super) struct Plot {
    pub caption: String,
    pub svg: String,
}

const MIB: f64 = 1048576.0;
/// The style of a series that is only there for reference: the last of the style sheet's colours.
const REFERENCE_STYLE: usize = 5;

fn tick_label(value: f64) -> String {
    if value >= 1000.0 { number(value) } else { ((value * 1e4).round() / 1e4).to_string() }
}

/// A logarithmic axis that always shows 1. It suits any figures that span orders of magnitude.
pub(super) fn ratio_axis(title: &str) -> PlotAxis<'_> {
    PlotAxis { title, is_ratio: true, label: tick_label }
}

pub(super) fn linear_axis(title: &str) -> PlotAxis<'_> {
    PlotAxis { title, is_ratio: false, label: tick_label }
}

/// A linear axis on which only whole numbers are labelled.
pub(super) fn threads_axis() -> PlotAxis<'static> {
    let whole_only =
        |value: f64| if value.fract() == 0.0 { tick_label(value) } else { String::new() };
    PlotAxis { label: whole_only, ..linear_axis("threads") }
}

pub(super) fn point(x: f64, y: f64) -> PlotPoint {
    PlotPoint { x, y, interval: None }
}

/// A ratio with its interval, for [`svg::intervals`].
pub(super) fn point_in_row(row: usize, ratio: Ratio) -> PlotPoint {
    PlotPoint { x: ratio.ratio, y: row as f64, interval: ratio.low.zip(ratio.high) }
}

/// Collects points into a series for each allocator.
pub(super) struct ByAllocator<'a>(IndexMap<&'a str, Vec<PlotPoint>>);

impl<'a> ByAllocator<'a> {
    /// Begins with all the run's allocators, so that each has the same style in every plot.
    pub(super) fn new(results: &'a Results) -> Self {
        Self(results.cases.iter().map(|case| (case.allocator.as_str(), Vec::new())).collect())
    }

    pub(super) fn add(&mut self, case: &'a Case, point: PlotPoint) {
        self.0.entry(&case.allocator).or_default().push(point);
    }

    /// The series that have any point.
    pub(super) fn into_series(self) -> Vec<Series> {
        self.0
            .into_iter()
            .enumerate()
            .map(|(style, (name, points))| Series { name: name.into(), style, points })
            .filter(|series| !series.points.is_empty())
            .collect()
    }
}

/// A plot of the ratios of a measure of which less is better.
fn ratios(results: &Results, what: &str, pick: impl Fn(&Versus) -> Option<Ratio>) -> Option<Plot> {
    directed_ratios(results, what, Some(Better::Lower), pick)
}

/// A row for each benchmark, with each allocator's ratio to the baseline. `pick` chooses the ratio.
fn directed_ratios(
    results: &Results,
    what: &str,
    better: Option<Better>,
    pick: impl Fn(&Versus) -> Option<Ratio>,
) -> Option<Plot> {
    let ratio_of = |case: &Case| pick(case.vs_baseline.as_ref()?);
    let mut rows = Vec::new();
    let mut baselines = IndexSet::new();
    let mut points = ByAllocator::new(results);
    for cases in results.by_benchmark() {
        if cases.iter().all(|case| ratio_of(case).is_none()) {
            continue;
        }
        for case in cases {
            if let Some(ratio) = ratio_of(case) {
                points.add(case, point_in_row(rows.len(), ratio));
            }
        }
        rows.push(cases[0].benchmark_name());
        baselines.insert(cases[0].baseline.as_str());
    }
    if rows.is_empty() {
        return None;
    }
    let baseline = if baselines.len() == 1 { baselines[0] } else { "baseline" };
    let direction = better.map(|it| format!("; {} is better", it.name())).unwrap_or_default();
    let title = format!("{what} / {baseline}{direction}");
    let svg = svg::intervals(&rows, &points.into_series(), ratio_axis(&title));
    Some(Plot { caption: format!("{what}, with 95% intervals"), svg })
}

pub(super) fn time_ratios(results: &Results) -> Option<Plot> {
    ratios(results, "time", |versus| Some(versus.time))
}

pub(super) fn memory_ratios(results: &Results) -> Option<Plot> {
    ratios(results, "peak memory", |versus| versus.memory)
}

/// A plot of ratios for processor time, idle memory and each of the user's metrics.
pub(super) fn further_ratios(results: &Results) -> Vec<Plot> {
    let plot = |measure: Measure| {
        // Two workloads may have a metric of one name, and disagree on whether higher is better.
        // The plot then says neither.
        let directions: IndexSet<_> =
            results.cases.iter().filter_map(|it| it.user_metrics.get(measure.name())).collect();
        let better = match measure {
            Measure::Metric(_) if directions.len() == 1 => *directions[0],
            Measure::Metric(_) => None,
            _ => Some(Better::Lower),
        };
        let pick = |versus: &Versus| Some(versus.judged(measure)?.ratio);
        directed_ratios(results, programs::title(measure), better, pick)
    };
    programs::further_measures(results).into_iter().filter_map(plot).collect()
}

/// A plot of ratios for each counter that was read.
pub(super) fn counters(results: &Results) -> Vec<Plot> {
    Event::ALL
        .iter()
        .filter_map(|event| {
            ratios(results, event.name(), |versus| versus.counters.get(event).copied())
        })
        .collect()
}

/// Each case's ratio of time against its ratio of memory.
pub(super) fn time_against_memory(results: &Results) -> Option<Plot> {
    let mut points = ByAllocator::new(results);
    for case in &results.cases {
        if let Some(Versus { time, memory: Some(memory), .. }) = &case.vs_baseline {
            points.add(case, point(memory.ratio, time.ratio));
        }
    }
    let series = points.into_series();
    if series.is_empty() {
        return None;
    }
    let svg =
        svg::scatter(&series, ratio_axis("peak memory / baseline"), ratio_axis("time / baseline"));
    Some(Plot { caption: "A mark for each workload; the lower left is best".into(), svg })
}

/// Throughput against threads, for each workload that ran with several numbers of them.
pub(super) fn scaling(results: &Results) -> Vec<Plot> {
    let mut plots = Vec::new();
    for cases in results.cases.chunk_by(|left, right| left.workload == right.workload) {
        // A workload with `processes` has a plot of its speed-ups instead.
        let has_speed_ups =
            cases.iter().any(|case| case.scaling.as_ref().is_some_and(|it| it.speed_up.is_some()));
        if has_speed_ups || cases.iter().all(|case| case.threads == cases[0].threads) {
            continue;
        }
        let mut by_threads: Vec<_> = cases.iter().collect();
        by_threads.sort_by_key(|case| case.threads);
        let mut points = ByAllocator::new(results);
        for case in by_threads {
            if let (Some(threads), Some(ns_per_op)) = (case.threads, case.median(Measure::Time)) {
                points.add(case, point(threads as f64, 1e3 / ns_per_op));
            }
        }
        let rate_axis = linear_axis("million allocations a second");
        plots.push(Plot {
            caption: format!("{}; the machine may drift between thread counts", cases[0].workload),
            svg: svg::lines(&points.into_series(), threads_axis(), rate_axis),
        });
    }
    plots
}

/// The parts of the name that a sweep gives each of its allocators: `family[key=value,key=value]`.
struct SweptName<'a> {
    family: &'a str,
    keys: Vec<&'a str>,
    values: Vec<&'a str>,
}

impl<'a> SweptName<'a> {
    fn parse(allocator: &'a str) -> Option<Self> {
        let (family, settings) = allocator.strip_suffix(']')?.split_once('[')?;
        let (keys, values) = settings
            .split(',')
            .map(|setting| setting.split_once('=').unwrap_or(("", setting)))
            .unzip();
        Some(Self { family, keys, values })
    }
}

/// For each swept allocator and benchmark, a plot with a row for each setting.
pub(super) fn sweeps(results: &Results) -> Vec<Plot> {
    #[derive(Default)]
    struct Sweep {
        rows: Vec<String>,
        times: Vec<PlotPoint>,
        peaks: Vec<PlotPoint>,
    }

    let mut by_caption = IndexMap::<String, Sweep>::new();
    for case in &results.cases {
        let Some(name) = SweptName::parse(&case.allocator) else { continue };
        let Some(versus) = &case.vs_baseline else { continue };
        let caption =
            format!("{}: {} by {}", case.benchmark_name(), name.family, name.keys.join(", "));
        let sweep = by_caption.entry(caption).or_default();
        let row = sweep.rows.len();
        sweep.rows.push(name.values.join(", "));
        sweep.times.push(point_in_row(row, versus.time));
        sweep.peaks.extend(versus.memory.map(|memory| point_in_row(row, memory)));
    }
    let plot = |(caption, sweep): (String, Sweep)| {
        let series = [
            Series { name: "time".into(), style: 0, points: sweep.times },
            Series { name: "peak memory".into(), style: 1, points: sweep.peaks },
        ];
        Plot {
            caption,
            svg: svg::intervals(&sweep.rows, &series, ratio_axis("ratio to the baseline")),
        }
    };
    by_caption.into_iter().map(plot).collect()
}

fn memory_samples(case: &Case) -> &[Sample] {
    let memory = case.detail.as_ref().and_then(|detail| detail.memory.as_ref());
    memory.map_or(&[], |memory| &memory.samples)
}

/// One figure of each sample, in MiB, against the percentage of the run that had passed.
fn memory_curve(samples: &[Sample], bytes: fn(&Sample) -> Option<u64>) -> Vec<PlotPoint> {
    let total_ms = samples.last().map_or(1.0, |last| last.ms);
    samples
        .iter()
        .filter_map(|sample| Some(point(100.0 * sample.ms / total_ms, bytes(sample)? as f64 / MIB)))
        .collect()
}

/// For each benchmark, each allocator's resident memory during its run, beside the live bytes.
pub(super) fn memory_over_time(results: &Results) -> Vec<Plot> {
    let mut plots = Vec::new();
    for cases in results.by_benchmark() {
        // The live bytes are the workload's own, so any allocator's samples will do for them.
        let Some(samples) = cases.iter().map(memory_samples).find(|samples| !samples.is_empty())
        else {
            continue;
        };
        let live = memory_curve(samples, |sample| sample.live_bytes);
        let mut resident = ByAllocator::new(results);
        for case in cases {
            for point in memory_curve(memory_samples(case), |sample| Some(sample.rss_bytes)) {
                resident.add(case, point);
            }
        }
        let mut series = resident.into_series();
        if !live.is_empty() {
            series.push(Series { name: "live bytes".into(), style: REFERENCE_STYLE, points: live });
        }
        let svg =
            svg::lines(&series, linear_axis("% of each one's run"), linear_axis("resident MiB"));
        plots.push(Plot { caption: cases[0].benchmark_name(), svg });
    }
    plots
}

/// For each benchmark, a plot with a row for each percentile of each call.
pub(super) fn latency(results: &Results) -> Vec<Plot> {
    const PERCENTILES: [&str; 3] = ["p50", "p99", "p99.9"];
    let rows: Vec<_> = ["allocate", "free"]
        .iter()
        .flat_map(|call| PERCENTILES.map(|name| format!("{call} {name}")))
        .collect();
    let mut plots = Vec::new();
    for cases in results.by_benchmark() {
        let mut points = ByAllocator::new(results);
        for case in cases {
            let Some(latency) = case.detail.as_ref().and_then(|detail| detail.latency) else {
                continue;
            };
            for (first_row, call) in [(0, latency.alloc), (PERCENTILES.len(), latency.free)] {
                let Some(call) = call else { continue };
                for (row, ns) in (first_row..).zip([call.p50_ns, call.p99_ns, call.p999_ns]) {
                    points.add(case, point(ns as f64 / 1000.0, row as f64));
                }
            }
        }
        let series = points.into_series();
        if !series.is_empty() {
            let svg = svg::intervals(&rows, &series, ratio_axis("µs, with the clock's own cost"));
            plots.push(Plot { caption: cases[0].benchmark_name(), svg });
        }
    }
    plots
}

/// A tuning's candidates by time and memory. Those on the Pareto front, which no other beats in
/// both, are a series of their own.
pub(super) fn front(finding: &Finding) -> Option<Plot> {
    if finding.front.is_empty() {
        return None;
    }
    let mut others =
        Series { name: "other candidates".into(), style: REFERENCE_STYLE, points: Vec::new() };
    let mut front = Series { name: "the front".into(), style: 1, points: Vec::new() };
    for (index, candidate) in finding.candidates.iter().enumerate() {
        let Some(ratios) = candidate.ratios() else { continue };
        let series = if finding.front.contains(&index) { &mut front } else { &mut others };
        series.points.push(point(ratios.memory, ratios.time));
    }
    let svg = svg::scatter(
        &[others, front],
        ratio_axis("peak memory / start"),
        ratio_axis("time / start"),
    );
    Some(Plot { caption: benchmark_name(&finding.workload, finding.threads), svg })
}

/// For each case of a history, a line for each measure. The legend names the commit of each step,
/// which is a lasting change of level.
pub(super) fn history(trends: &[Trend]) -> Vec<Plot> {
    let is_same_case = |left: &Trend, right: &Trend| {
        left.machine == right.machine && left.suite == right.suite && left.case == right.case
    };
    let mut plots = Vec::new();
    for measures in trends.chunk_by(is_same_case) {
        let mut series = Vec::new();
        for (style, trend) in measures.iter().enumerate() {
            let mut name = trend.measure.clone();
            name.extend(trend.steps.iter().map(|step| format!(", step at {:.10}", step.commit)));
            let points = (1..).zip(&trend.ratios).map(|(run, &ratio)| point(run.into(), ratio));
            series.push(Series { name, style, points: points.collect() });
        }
        let svg = svg::lines(&series, linear_axis("run"), ratio_axis("ratio to the baseline"));
        plots.push(Plot { caption: measures[0].case.clone(), svg });
    }
    plots
}
