//! The tables that show the results of a run, both in a terminal and in the HTML report.
//!
//! Each `add_` function appends one kind of table to a document, or nothing if the run has no such
//! figures. A *case* is one benchmark under one allocator, and has one row.

use super::{Document, Row, interval, programs, ratio, scaling, warm};
use crate::base::units::{MISSING, number, size, time};
use crate::model::result::{Case, Measure, OverallRatios, Percentiles, Results, Status};
use crate::stats::{self, USUAL_THRESHOLD, Verdict};
use crate::system::counters::{CounterSource, Event};

const MIB: f64 = 1048576.0;
/// More counters than this, each with its ratio, would not fit a terminal's width.
const EVENTS_PER_TABLE: usize = 2;

/// Every table that the results have figures for.
pub(super) fn add_all(document: &mut Document, results: &Results) {
    add_time_and_memory(document, results);
    warm::add_table(document, results);
    programs::add_measures(document, results);
    add_counters(document, results);
    add_metrics(document, results);
    add_detail(document, results);
    scaling::add_threads_and_processes(document, results);
    scaling::add_locks(document, results);
    add_overall(document, results);
}

/// The rows of the cases that have one, under the name of their benchmark.
fn grouped_rows(results: &Results, row: impl Fn(&Case) -> Option<Row>) -> Vec<Row> {
    let mut rows = Vec::new();
    for cases in results.by_benchmark() {
        let group: Vec<_> = cases.iter().filter_map(&row).collect();
        if !group.is_empty() {
            rows.push(Row::Group(cases[0].benchmark_name()));
            rows.extend(group);
        }
    }
    rows
}

/// A table with a heading, whose first column is the allocator.
pub(super) struct Section<'a> {
    heading: &'a str,
    /// The titles of the other columns.
    columns: &'a [&'a str],
    /// A paragraph to follow the table.
    note: Option<&'a str>,
}

impl<'a> Section<'a> {
    pub fn new(heading: &'a str, columns: &'a [&'a str]) -> Self {
        Self { heading, columns, note: None }
    }

    pub fn with_note(self, note: &'a str) -> Self {
        Self { note: Some(note), ..self }
    }

    /// Adds the section, with a row for each case that has `cells`. Adds nothing if none has.
    pub fn add(
        self,
        document: &mut Document,
        results: &Results,
        cells: impl Fn(&Case) -> Option<Vec<String>>,
    ) {
        let rows = grouped_rows(results, |case| {
            let mut row = cells(case)?;
            row.insert(0, case.allocator.clone());
            Some(Row::Cells(row))
        });
        if rows.is_empty() {
            return;
        }
        document.heading(self.heading);
        document.table(&[&["allocator"], self.columns].concat(), rows);
        if let Some(note) = self.note {
            document.text(note);
        }
    }
}

/// Whether only one of the case and its baseline is preloaded, and the other compiled in.
fn is_mixed(case: &Case) -> bool {
    case.vs_baseline.as_ref().is_some_and(|versus| versus.mixed)
}

/// The main table: each case's time and peak memory, with their ratios to the baseline.
pub(super) fn add_time_and_memory(document: &mut Document, results: &Results) {
    let mut rows = Vec::new();
    for cases in results.by_benchmark() {
        rows.push(Row::Group(cases[0].benchmark_name()));
        for case in cases {
            rows.push(time_and_memory_row(case));
            if warm::is_shown_beside_time(cases) {
                rows.extend(warm::row(case));
            }
        }
    }
    document.table(&["allocator", "time", "ratio (95%)", "verdict", "peak", "ratio"], rows);

    let mut notes = vec!["Lower is better."];
    if results.cases.iter().any(|case| case.threads.is_some()) {
        notes.push("A time is for one allocation with its free. ×N is N threads.");
    }
    notes.extend(warm::note(results));
    notes.extend(programs::notes_on_time_and_peak(results));
    notes.extend(note_on_tiny_peaks(results));
    if results.cases.iter().any(is_mixed) {
        notes.push(
            "† Mixed: one side is compiled in and the other preloaded, which is slower in itself.",
        );
    }
    if results.cases.iter().any(|case| case.process_count().is_some()) {
        notes.push("The peak of several processes is the sum of their peaks.");
    }
    if results.cases.iter().any(Case::has_timed_locks) {
        notes.push("‡ Its locks were timed, so its time cannot be compared.");
    }
    document.text(notes.join(" "));
}

pub(super) fn note_on_tiny_peaks(results: &Results) -> Option<&'static str> {
    let is_tiny = |case: &Case| case.median(Measure::Memory).is_some_and(|peak| peak < MIB);
    results.cases.iter().any(is_tiny).then_some("In a ratio, a peak below 1 MiB counts as 1 MiB.")
}

fn time_and_memory_row(case: &Case) -> Row {
    let mut name = case.allocator.clone();
    if is_mixed(case) {
        name += " †";
    }
    if case.has_timed_locks() {
        name += " ‡";
    }
    if case.status != Status::Ok {
        let error = case.error.as_deref().unwrap_or_default();
        return Row::Remark(name, format!("{}: {error}", case.status.name()));
    }
    let (time_ratio, verdict, memory_ratio) = match &case.vs_baseline {
        Some(versus) => (interval(versus.time), versus.verdict.name(), ratio(versus.memory)),
        None if case.allocator == case.baseline => (String::new(), "baseline", String::new()),
        None => (MISSING.into(), "no baseline", MISSING.into()),
    };
    Row::Cells(vec![
        name,
        time(case.median(Measure::Time)),
        time_ratio,
        verdict.into(),
        size(case.median(Measure::Memory)),
        memory_ratio,
    ])
}

/// Each allocator's ratios over all the benchmarks, as geometric means.
pub(super) fn add_overall(document: &mut Document, results: &Results) {
    let overall_ratios = results.overall_ratios();
    let mut rows = Vec::new();
    for group in overall_ratios.chunk_by(|left, right| left.baseline == right.baseline) {
        rows.push(Row::Group(format!("against {}", group[0].baseline)));
        rows.extend(group.iter().map(overall_row));
    }
    if !rows.is_empty() {
        document.heading("Overall: geometric means");
        document.table(&["allocator", "time (95%)", "verdict", "peak (95%)", "won/lost/of"], rows);
    }
}

/// The names of the benchmarks on which an allocator got this verdict.
pub(super) fn benchmarks_with(overall: &OverallRatios, verdict: Verdict) -> Vec<String> {
    overall
        .cases
        .iter()
        .filter(|case| case.vs_baseline.as_ref().is_some_and(|versus| versus.verdict == verdict))
        .map(|case| case.benchmark_name())
        .collect()
}

fn overall_row(overall: &OverallRatios) -> Row {
    let won = benchmarks_with(overall, Verdict::Faster).len();
    let lost = benchmarks_with(overall, Verdict::Slower).len();
    Row::Cells(vec![
        overall.allocator.into(),
        interval(overall.time),
        overall.time.verdict(USUAL_THRESHOLD).name().into(),
        interval(overall.memory),
        format!("{won}/{lost}/{}", overall.cases.len()),
    ])
}

/// What to call the run's counters, which are either the processor's or a simulator's.
pub(super) fn counters_title(results: &Results) -> &'static str {
    if results.counters.source == CounterSource::Simulated {
        "Simulated counters"
    } else {
        "Counters"
    }
}

/// Whether the event had to share a hardware counter, so that its count is an estimate.
fn is_multiplexed(case: &Case, event: Event) -> bool {
    case.trials.iter().any(|trial| trial.multiplexed.contains(&event))
}

/// Whether a table of these events also has a column of instructions per cycle.
fn has_ipc(events: &[Event]) -> bool {
    events == [Event::Instructions, Event::Cycles]
}

/// The performance counters that were read, each with its ratio to the baseline.
pub(super) fn add_counters(document: &mut Document, results: &Results) {
    let was_read = |&event: &Event| {
        results.cases.iter().any(|case| case.median(Measure::Counter(event)).is_some())
    };
    let all_events: Vec<_> = Event::ALL.iter().copied().filter(was_read).collect();
    // Only a pattern or a trace has a number of threads, and its counts are per allocation.
    let has_jobs = results.cases.iter().any(|case| case.threads.is_some());
    let has_commands = results.cases.iter().any(|case| case.threads.is_none());
    let unit = match (has_jobs, has_commands) {
        (true, true) => "allocation, or each run of a command",
        (true, false) => "allocation",
        (false, _) => "run",
    };
    let heading = format!("{}, for each {unit}", counters_title(results));
    for events in all_events.chunks(EVENTS_PER_TABLE) {
        let mut columns: Vec<_> =
            events.iter().flat_map(|event| [event.name(), "ratio (95%)"]).collect();
        if has_ipc(events) {
            columns.push("IPC");
        }
        Section::new(&heading, &columns).add(document, results, |case| counter_cells(case, events));
    }
    let has_estimate = |case: &Case| all_events.iter().any(|&event| is_multiplexed(case, event));
    if results.cases.iter().any(has_estimate) {
        document.text("~ Multiplexed: counted for part of the time, and scaled up.");
    }
    if let Some(legend) = results.counters.legend(&all_events) {
        document.text(legend);
    }
}

fn counter_cells(case: &Case, events: &[Event]) -> Option<Vec<String>> {
    if case.status != Status::Ok {
        return None;
    }
    let count = |event| case.median(Measure::Counter(event));
    let mut cells = Vec::new();
    for &event in events {
        let mark = if is_multiplexed(case, event) { "~" } else { "" };
        cells.push(number(count(event)) + mark);
        cells.push(match &case.vs_baseline {
            Some(versus) => interval(versus.counters.get(&event).copied()),
            None => String::new(),
        });
    }
    if has_ipc(events) {
        let counts = count(Event::Instructions).zip(count(Event::Cycles));
        cells.push(number(counts.map(|(instructions, cycles)| instructions / cycles)));
    }
    Some(cells)
}

/// The figures that only some workloads or allocators report.
pub(super) fn add_metrics(document: &mut Document, results: &Results) {
    // Leave out the cases that have metrics of the user's, since one of those may have the same
    // name as a figure below.
    let cases = results.cases.iter().filter(|case| case.user_metrics.is_empty()).cloned().collect();
    let results = &Results { cases, ..results.clone() };
    Section::new("Low memory", &["survived", "usable", "limited by", "withdrawals"])
        .with_note(
            "A commit limit counts pages in use, and a resource limit counts \
            mappings. Compare `usable` only within one kind.",
        )
        .add(document, results, low_memory_cells);
    Section::new(
        "The replay's own cost, with an allocator that does nothing",
        &["in all", "share of the time"],
    )
    .add(document, results, replay_cost_cells);
    // The pools' figures are of interest only where several settings of weir are compared.
    let has_pool = |case: &&Case| case.metric("buffer_fills").is_some();
    if results.by_benchmark().any(|cases| cases.iter().filter(has_pool).count() > 1) {
        Section::new(
            "weir's pools",
            &["fills", "filled", "emptied", "total", "free", "failed over"],
        )
        .add(document, results, pool_cells);
    }
    Section::new("Collections", &["collections", "pause p50", "p99", "max", "failed commits"]).add(
        document,
        results,
        collection_cells,
    );
}

/// A share of handlers, rounded down so that 100% means every one.
pub(super) fn survival_percent(share: f64) -> String {
    format!("{:.0}%", (share * 100.0).floor())
}

fn low_memory_cells(case: &Case) -> Option<Vec<String>> {
    Some(vec![
        survival_percent(case.metric("survived")?),
        size(case.metric("usable_bytes")),
        case.limited_by.clone()?,
        number(case.metric("reservoir_withdrawals")),
    ])
}

fn replay_cost_cells(case: &Case) -> Option<Vec<String>> {
    let shares = case
        .trials
        .iter()
        .filter_map(|trial| Some(trial.metric("replay_ns")? / trial.wall_ns as f64));
    let share = stats::median(shares)?;
    Some(vec![time(case.metric("replay_ns")), format!("{:.0}%", 100.0 * share)])
}

fn pool_cells(case: &Case) -> Option<Vec<String>> {
    Some(vec![
        number(case.metric("buffer_fills")?),
        size(case.metric("bytes_filled")),
        size(case.metric("bytes_emptied")),
        size(case.metric("pool_total_size")),
        size(case.metric("pool_free_size")),
        number(case.metric("ranges_failed_over")),
    ])
}

fn collection_cells(case: &Case) -> Option<Vec<String>> {
    Some(vec![
        number(case.metric("collections")?),
        time(case.metric("pause_p50_ns")),
        time(case.metric("pause_p99_ns")),
        time(case.metric("pause_max_ns")),
        number(case.metric("failed_commits")),
    ])
}

/// The figures of `weir run --detail`: memory held over time, and the latency of single calls.
pub(super) fn add_detail(document: &mut Document, results: &Results) {
    let waits: Vec<_> =
        results.run.detail_waits_ms.iter().flatten().map(|&ms| wait_title(ms)).collect();
    let mut columns = vec!["peak", "live", "unused"];
    columns.extend(waits.iter().map(String::as_str));
    columns.push("lazy");
    Section::new("Memory", &columns)
        .with_note(
            "`after` is what an idle process still holds once all is freed. \
            `lazy` is the part of that which the system may take.",
        )
        .add(document, results, memory_cells);

    let columns = ["p50", "p99", "p99.9", "max", "clock's part"];
    Section::new("Latency of allocate", &columns).add(document, results, |case| {
        let latency = case.detail.as_ref()?.latency?;
        Some(latency_cells(latency.alloc?, latency.clock_ns as f64))
    });
    Section::new("Latency of free", &columns).add(document, results, |case| {
        let latency = case.detail.as_ref()?.latency?;
        Some(latency_cells(latency.free?, latency.clock_ns as f64))
    });
}

/// Such as "after 10 s", without the zeros that a measured time would have.
fn wait_title(ms: u64) -> String {
    let wait = time(ms as f64 * 1e6).replace(".00", "").replace(".0 ", " ");
    format!("after {wait}")
}

fn memory_cells(case: &Case) -> Option<Vec<String>> {
    // A service's detail has only its samples.
    let memory = case.detail.as_ref()?.memory.as_ref().filter(|_| !case.is_service())?;
    let mut cells = vec![
        size(memory.peak_rss_bytes as f64),
        size(memory.peak_live_bytes.map(|bytes| bytes as f64)),
        memory.fragmentation.map_or(MISSING.into(), |share| format!("{:.0}%", 100.0 * share)),
    ];
    cells.extend(memory.held.iter().map(|held| size(held.rss_bytes as f64)));
    let lazily_freed = memory.held.last().and_then(|held| held.lazy_free_bytes);
    cells.push(size(lazily_freed.map(|bytes| bytes as f64)));
    Some(cells)
}

fn latency_cells(percentiles: Percentiles, clock_ns: f64) -> Vec<String> {
    let Percentiles { p50_ns, p99_ns, p999_ns, max_ns } = percentiles;
    let mut cells = Vec::from([p50_ns, p99_ns, p999_ns, max_ns].map(|ns| time(ns as f64)));
    cells.push(time(clock_ns));
    cells
}
