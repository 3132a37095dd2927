//! The page that `weir report` writes: one HTML file that needs no network and no script.
//!
//! This file decides what the page says, and in which order. `plots` chooses the data for each
//! plot, `svg` draws it, and `html` writes the markup.

mod flame_graph;
mod heap_profile;
mod html;
mod plots;
mod scaling_plots;
mod svg;

use crate::analysis::regression::history::Trend;
use crate::analysis::tune::TuningState;
use crate::model::result::{OverallRatios, Results};
use crate::render::{self, Document, answer, programs, scaling, tables, warm};
use crate::stats::{USUAL_THRESHOLD, Verdict};
pub(crate) use heap_profile::NamedFindings;
use html::{Section, tag};

const STYLE: &str = include_str!("style.css");
/// The page's opening has a sentence for at most this many allocators.
const MAX_SENTENCES: usize = 6;
/// A sentence names at most this many workloads. It counts them if there are more.
const MAX_NAMED_WORKLOADS: usize = 3;

/// Everything that a page shows. Any part may be empty.
#[derive(Default)]
pub(crate) struct ReportInputs {
    pub results: Vec<Results>,
    pub tunings: Vec<TuningState>,
    pub trends: Vec<Trend>,
    pub profiles: Vec<NamedFindings>,
}

/// The whole HTML file.
pub(crate) fn page(inputs: &ReportInputs) -> String {
    let mut body = String::new();
    body.extend(inputs.results.iter().map(results_part));
    body.extend(inputs.tunings.iter().map(tuning_part));
    body.extend(inputs.profiles.iter().map(heap_profile::part));
    if !inputs.trends.is_empty() {
        let mut history = Section::new("History", plots::history(&inputs.trends));
        history.tables = render::history::document(&inputs.trends);
        body += &history.to_html();
    }
    let name = inputs.results.first().map_or("report", Results::name);
    let title = tag("title", &format!("weir: {name}"));
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
{title}<style>
{STYLE}</style>
<body>
{body}</body>
</html>
"#
    )
}

/// The plot of the times, as an SVG file of its own.
pub(crate) fn plot(results: &Results) -> String {
    let svg = plots::time_ratios(results).map(|plot| plot.svg).unwrap_or_default();
    standalone(&svg)
}

/// A profile's flame graph, as an SVG file of its own. `None` if it would be empty.
pub(crate) fn flame_graph(profile: &NamedFindings) -> Option<String> {
    heap_profile::main_graph(&profile.findings).map(|svg| standalone(&svg))
}

fn standalone(svg: &str) -> String {
    // With no page around it, it needs the style sheet inside its opening tag.
    svg.replacen('>', &format!("><style>{STYLE}</style>"), 1) + "\n"
}

/// The part of the page for one run.
fn results_part(results: &Results) -> String {
    let ratio_plots = [plots::time_ratios(results), plots::memory_ratios(results)];
    let mut ratios = Section::new("Ratios", ratio_plots.into_iter().flatten().collect());
    ratios.is_wide = true;
    tables::add_time_and_memory(&mut ratios.tables, results);
    warm::add_table(&mut ratios.tables, results);
    tables::add_overall(&mut ratios.tables, results);

    let mut trade_off =
        Section::new("Time against memory", Vec::from_iter(plots::time_against_memory(results)));
    trade_off.is_wide = true;

    let mut programs = Section::new("Commands and services", plots::further_ratios(results));
    programs::add_measures(&mut programs.tables, results);

    let mut processes = Section::new("Processes", Vec::new());
    programs::add_processes(&mut processes.tables, results);

    let mut scaling_plots = Vec::from_iter(scaling_plots::threads_against_processes(results));
    scaling_plots.extend(scaling_plots::speed_ups(results));
    scaling_plots.extend(plots::scaling(results));
    let mut scaling = Section::new("Scaling over threads", scaling_plots);
    scaling::add_threads_and_processes(&mut scaling.tables, results);
    scaling::add_locks(&mut scaling.tables, results);

    let mut counters = Section::new(tables::counters_title(results), plots::counters(results));
    tables::add_counters(&mut counters.tables, results);
    if !counters.tables.blocks.is_empty() {
        counters.tables.text(format!("Source: {}.", results.counters.note));
    }

    let mut metrics = Section::new("Metrics", Vec::new());
    tables::add_metrics(&mut metrics.tables, results);

    let mut latency = Section::new("Latency", plots::latency(results));
    tables::add_detail(&mut latency.tables, results);

    let sections = [
        ratios,
        trade_off,
        programs,
        scaling,
        Section::new("Sweeps", plots::sweeps(results)),
        counters,
        metrics,
        Section::new("Memory over time", plots::memory_over_time(results)),
        latency,
        processes,
    ];
    let mut part = opening(results);
    part.extend(sections.iter().map(Section::to_html));
    part
}

/// The run's title, and its conclusions and warnings in sentences.
fn opening(results: &Results) -> String {
    let mut overall_ratios = results.overall_ratios();
    overall_ratios.sort_by(|left, right| left.time.ratio.total_cmp(&right.time.ratio));
    let mut lines = answer::sentences(results);
    lines.extend(overall_ratios.iter().take(MAX_SENTENCES).map(conclusion));
    lines.extend(programs::warning_lines(results).iter().map(|line| format!("Warning: {line}.")));
    let title = tag("h1", results.name());
    let paragraphs: String = lines.iter().map(|line| tag("p", line)).collect();
    let machine = results.machine.kind();
    let context = format!("Geometric means, fastest first, with 95% intervals. On {machine}.");
    format!(r#"{title}<div class="answer">{paragraphs}</div>{}"#, tag("p", &context))
}

/// How one allocator compares with its baseline, and where it wins and loses.
fn conclusion(overall: &OverallRatios) -> String {
    let comparison = match overall.time.verdict(USUAL_THRESHOLD) {
        Verdict::Faster => "is faster than",
        Verdict::Slower => "is slower than",
        Verdict::Same => "is as fast as",
        Verdict::Inconclusive => "cannot be told apart from",
    };
    let time = render::interval(overall.time);
    let memory = render::interval(overall.memory);
    let mut text = format!(
        "{} {comparison} {}: {time} of its time, with {memory} of its memory.",
        overall.allocator, overall.baseline
    );
    for (verb, verdict) in [("wins", Verdict::Faster), ("loses", Verdict::Slower)] {
        let names = tables::benchmarks_with(overall, verdict);
        match names.len() {
            0 => {}
            1..=MAX_NAMED_WORKLOADS => text += &format!(" It {verb} on {}.", names.join(", ")),
            count => {
                text += &format!(" It {verb} on {count} of {} workloads.", overall.cases.len())
            }
        }
    }
    text
}

/// The part of the page for one tuning.
fn tuning_part(tuned: &TuningState) -> String {
    let mut details = Document::default();
    for finding in &tuned.workloads {
        details.append(render::tuning::details(tuned, finding));
        if let Some(paste) = &finding.paste {
            details.code(paste);
        }
    }
    let plots = tuned.workloads.iter().filter_map(plots::front).collect();
    let fronts =
        Section { tables: details, ..Section::new("The front of time against memory", plots) };
    tag("h1", "Tuning") + &html::document(&render::tuning::summary(tuned)) + &fronts.to_html()
}
