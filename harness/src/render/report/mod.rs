//! One HTML page that needs no network and no script.

mod plots;
mod svg;

use crate::analysis::regression::history::Trend;
use crate::analysis::tune::TuningState;
use crate::base::text::printable;
use crate::model::result::{OverallRatios, Results};
use crate::render::{self, Block, Document, Row, is_numeric, tables};
use crate::stats::{USUAL_THRESHOLD, Verdict};
use plots::Plot;

const STYLE: &str = include_str!("style.css");

#[derive(Default)]
pub(crate) struct ReportInputs {
    pub results: Vec<Results>,
    pub tunings: Vec<TuningState>,
    pub trends: Vec<Trend>,
}

fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escape(text))
}

fn table(header: &[String], rows: &[Row]) -> String {
    let classes: Vec<_> = (0..header.len())
        .map(|at| if is_numeric(rows, at) { r#" class="figure""# } else { "" })
        .collect();
    let line = |kind: &str, cells: &[String]| {
        cells
            .iter()
            .zip(&classes)
            .map(|(cell, class)| format!("<{kind}{class}>{}</{kind}>", escape(cell)))
            .collect::<String>()
    };
    let row = |row: &Row| match row {
        Row::Group(name) => {
            format!(r#"<tr><th colspan="{}">{}</th></tr>"#, header.len(), escape(name))
        }
        Row::Cells(cells) => format!("<tr>{}</tr>", line("td", cells)),
        Row::Remark(first, text) => format!(
            r#"<tr>{}<td colspan="{}">{}</td></tr>"#,
            tag("td", first),
            header.len() - 1,
            escape(text)
        ),
    };
    format!(
        r#"<div class="scroll"><table><tr>{}</tr>{}</table></div>"#,
        line("th", header),
        rows.iter().map(row).collect::<String>()
    )
}

fn blocks(document: &Document) -> String {
    let block = |block: &Block| match block {
        Block::Heading(text) => tag("h3", text),
        Block::Text(text) => tag("p", text),
        Block::Code(text) => tag("pre", text),
        Block::Table(header, rows) => table(header, rows),
    };
    document.0.iter().map(block).collect()
}

/// Nothing, if it has neither plots nor figures.
fn section(
    heading: &str,
    class: &str,
    plots: impl IntoIterator<Item = Plot>,
    figures: &Document,
) -> String {
    let plots: String = plots
        .into_iter()
        .map(|(caption, svg)| format!("<figure>{}{svg}</figure>\n", tag("figcaption", &caption)))
        .collect();
    match (plots.is_empty(), blocks(figures)) {
        (true, figures) if figures.is_empty() => String::new(),
        (true, figures) => tag("h2", heading) + &figures,
        (false, figures) => {
            let folded = (!figures.is_empty())
                .then(|| format!("<details><summary>The figures</summary>{figures}</details>"));
            format!(
                r#"{}<div class="plots {class}">{plots}</div>{}"#,
                tag("h2", heading),
                folded.unwrap_or_default()
            )
        }
    }
}

fn sentence(it: &OverallRatios) -> String {
    let named = |verdict| {
        it.cases
            .iter()
            .filter(|case| case.vs_baseline.as_ref().is_some_and(|it| it.verdict == verdict))
            .map(|case| case.benchmark_name())
            .collect::<Vec<_>>()
    };
    let overall = match it.time.verdict(USUAL_THRESHOLD) {
        Verdict::Faster => "is faster than",
        Verdict::Slower => "is slower than",
        Verdict::Same => "is as fast as",
        Verdict::Inconclusive => "cannot be told apart from",
    };
    let list = |words: &str, names: Vec<String>| match names.len() {
        0 => String::new(),
        1..=3 => format!(" It {words} on {}.", names.join(", ")),
        count => format!(" It {words} on {count} of {} workloads.", it.cases.len()),
    };
    let (time, memory) = (render::interval(it.time), render::interval(it.memory));
    format!(
        "{} {overall} {}: {time} of its time, with {memory} of its memory.{}{}",
        it.allocator,
        it.baseline,
        list("wins", named(Verdict::Faster)),
        list("loses", named(Verdict::Slower))
    )
}

fn answer(results: &Results) -> String {
    let mut overall_ratios = results.overall_ratios();
    overall_ratios.sort_by(|a, b| a.time.ratio.total_cmp(&b.time.ratio));
    let failed = results.cases.iter().filter(|case| case.status.is_failure()).count();
    let warnings = [
        (failed > 0).then(|| {
            format!("{failed} cases failed, and are left out; the figures below say why.")
        }),
        (!results.machine.optimized)
            .then(|| "This build was not optimized, so its times say nothing.".into()),
        results.run.is_interrupted.then(|| "The run was interrupted.".into()),
    ];
    let lines: String = overall_ratios
        .iter()
        .take(6)
        .map(sentence)
        .chain(warnings.into_iter().flatten())
        .map(|line| tag("p", &line))
        .collect();
    let context = format!(
        "Geometric means, fastest first, with 95% intervals. On {}.",
        results.machine.kind()
    );
    format!(
        r#"{}<div class="answer">{lines}</div>{}"#,
        tag("h1", results.name()),
        tag("p", &context)
    )
}

fn of_results(results: &Results) -> String {
    let figures = |parts: &[fn(&mut Document, &Results)]| {
        let mut document = Document::default();
        parts.iter().for_each(|part| part(&mut document, results));
        document
    };
    let ratios = [
        plots::ratios(results, "time", |it| Some(it.time)),
        plots::ratios(results, "peak memory", |it| it.memory),
    ];
    let mut counters = figures(&[tables::counters]);
    if !counters.0.is_empty() {
        counters.text(format!("Source: {}.", results.counters.note));
    }
    let is_simulated = results.counters.source == crate::system::counters::CounterSource::Simulated;
    [
        answer(results),
        section(
            "Ratios",
            "wide",
            ratios.into_iter().flatten(),
            &figures(&[tables::main, tables::overall]),
        ),
        section("Time against memory", "wide", plots::time_against_memory(results), &figures(&[])),
        section("Scaling over threads", "", plots::scaling(results), &figures(&[])),
        section("Sweeps", "", plots::sweeps(results), &figures(&[])),
        section(
            if is_simulated { "Simulated counters" } else { "Counters" },
            "",
            plots::counters(results),
            &counters,
        ),
        section("Metrics", "", [], &figures(&[tables::metrics])),
        section("Memory over time", "", plots::memory_over_time(results), &figures(&[])),
        section("Latency", "", plots::latency(results), &figures(&[tables::detail])),
    ]
    .concat()
}

pub(crate) fn page(inputs: &ReportInputs) -> String {
    let of_tuning = |tuned: &TuningState| {
        let details =
            Document(tuned.workloads.iter().flat_map(|it| render::tuning::finding(it).0).collect());
        tag("h1", "Tuning")
            + &blocks(&render::tuning::summary(tuned))
            + &section(
                "The front of time against memory",
                "",
                tuned.workloads.iter().filter_map(plots::front),
                &details,
            )
    };
    let mut body: String =
        inputs.results.iter().map(of_results).chain(inputs.tunings.iter().map(of_tuning)).collect();
    if !inputs.trends.is_empty() {
        body += &section(
            "History",
            "",
            plots::history(&inputs.trends),
            &render::history::document(&inputs.trends),
        );
    }
    let title =
        tag("title", &format!("weir: {}", inputs.results.first().map_or("report", Results::name)));
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         {title}<style>\n{STYLE}</style>\n<body>\n{body}</body>\n</html>\n"
    )
}

/// The plot of the times, as a file of its own.
pub(crate) fn plot(results: &Results) -> String {
    let svg = plots::ratios(results, "time", |it| Some(it.time)).unwrap_or_default().1;
    svg.replacen('>', &format!("><style>{STYLE}</style>"), 1) + "\n"
}
