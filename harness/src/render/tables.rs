//! A result as tables.

use super::{Document, Row, interval, ratio};
use crate::base::units::{MISSING, number, size, time};
use crate::model::result::{Case, Measure, Percentiles, Results, Status};
use crate::stats::{USUAL_THRESHOLD, Verdict};
use crate::system::counters::{CounterSource, Event};

/// A group for each benchmark that has any row.
fn rows(results: &Results, row: impl Fn(&Case) -> Option<Row>) -> Vec<Row> {
    let of_group = |group: &[Case]| {
        let rows: Vec<_> = group.iter().filter_map(&row).collect();
        (!rows.is_empty()).then(|| Row::Group(group[0].benchmark_name())).into_iter().chain(rows)
    };
    results.by_benchmark().flat_map(of_group).collect()
}

/// Adds a table with the allocator in its first column, unless no case has cells.
fn section(
    document: &mut Document,
    results: &Results,
    heading: &str,
    header: &[&str],
    cells: impl Fn(&Case) -> Option<Vec<String>>,
) -> bool {
    let rows = rows(results, |case| {
        Some(Row::Cells([vec![case.allocator.clone()], cells(case)?].concat()))
    });
    !rows.is_empty() && {
        document.heading(heading);
        document.table(&[&["allocator"], header].concat(), rows);
        true
    }
}

pub(crate) fn main(document: &mut Document, results: &Results) {
    let row = |case: &Case| {
        let name = case.allocator.clone()
            + if case.vs_baseline.as_ref().is_some_and(|it| it.mixed) { " †" } else { "" };
        if case.status != Status::Ok {
            return Some(Row::Remark(
                name,
                format!("{}: {}", case.status.name(), case.error.as_deref().unwrap_or_default()),
            ));
        }
        let (speed, verdict, memory) = match &case.vs_baseline {
            Some(it) => (interval(it.time), it.verdict.name(), ratio(it.memory)),
            None if case.allocator == case.baseline => (String::new(), "baseline", String::new()),
            None => (MISSING.into(), "no baseline", MISSING.into()),
        };
        Some(Row::Cells(vec![
            name,
            time(case.median(Measure::Time)),
            speed,
            verdict.into(),
            size(case.median(Measure::Memory)),
            memory,
        ]))
    };
    document.table(
        &["allocator", "time", "ratio (95%)", "verdict", "peak", "ratio"],
        rows(results, row),
    );
    let mut notes =
        vec!["Lower is better. A time is for one allocation with its free. ×N is N threads."];
    let any = |test: fn(&Case) -> bool| results.cases.iter().any(test);
    notes.extend(any(|it| it.threads.is_none()).then_some(
        "A command's time is for a whole run, and its peak is that of its largest process.",
    ));
    notes.extend(
        any(|it| it.median(Measure::Memory).is_some_and(|peak| peak < 1048576.0))
            .then_some("In a ratio, a peak below 1 MiB counts as 1 MiB."),
    );
    notes.extend(any(|it| it.vs_baseline.as_ref().is_some_and(|it| it.mixed)).then_some(
        "† Mixed: one side is compiled in and the other preloaded, which is slower in itself.",
    ));
    document.text(notes.join(" "));
}

pub(crate) fn overall(document: &mut Document, results: &Results) {
    let overall_ratios = results.overall_ratios();
    let mut rows = Vec::new();
    for group in overall_ratios.chunk_by(|a, b| a.baseline == b.baseline) {
        rows.push(Row::Group(format!("against {}", group[0].baseline)));
        rows.extend(group.iter().map(|it| {
            let count = |verdict| {
                it.cases
                    .iter()
                    .filter(|case| {
                        case.vs_baseline.as_ref().is_some_and(|it| it.verdict == verdict)
                    })
                    .count()
            };
            let record =
                format!("{}/{}/{}", count(Verdict::Faster), count(Verdict::Slower), it.cases.len());
            Row::Cells(vec![
                it.allocator.into(),
                interval(it.time),
                it.time.verdict(USUAL_THRESHOLD).name().into(),
                interval(it.memory),
                record,
            ])
        }));
    }
    if !rows.is_empty() {
        document.heading("Overall: geometric means");
        document.table(&["allocator", "time (95%)", "verdict", "peak (95%)", "won/lost/of"], rows);
    }
}

pub(crate) fn counters(document: &mut Document, results: &Results) {
    let label = if results.counters.source == CounterSource::Simulated {
        "Simulated counters"
    } else {
        "Counters"
    };
    let was_read = |event: &&Event| {
        results.cases.iter().any(|case| case.median(Measure::Counter(**event)).is_some())
    };
    let events: Vec<_> = Event::ALL.iter().filter(was_read).copied().collect();
    let is_multiplexed =
        |case: &Case, event| case.trials.iter().any(|trial| trial.multiplexed.contains(&event));
    for pair in events.chunks(2) {
        let has_ipc = pair == [Event::Instructions, Event::Cycles];
        let header: Vec<_> = pair
            .iter()
            .flat_map(|event| [event.name(), "ratio (95%)"])
            .chain(has_ipc.then_some("IPC"))
            .collect();
        section(document, results, &format!("{label}, for each allocation"), &header, |case| {
            let count = |event| case.median(Measure::Counter(event));
            let cells = pair.iter().flat_map(|&event| {
                let versus =
                    case.vs_baseline.as_ref().map(|it| interval(it.counters.get(&event).copied()));
                [
                    number(count(event)) + if is_multiplexed(case, event) { "~" } else { "" },
                    versus.unwrap_or_default(),
                ]
            });
            let ipc = has_ipc.then(|| {
                number(
                    count(pair[0])
                        .zip(count(pair[1]))
                        .map(|(instructions, cycles)| instructions / cycles),
                )
            });
            (case.status == Status::Ok).then(|| cells.chain(ipc).collect())
        });
    }
    if results.cases.iter().any(|case| events.iter().any(|&event| is_multiplexed(case, event))) {
        document.text("~ Multiplexed: counted for part of the time, and scaled up.");
    }
}

pub(crate) fn metrics(document: &mut Document, results: &Results) {
    let header = ["survived", "usable", "limited by", "withdrawals"];
    let low_memory = |case: &Case| {
        let survived = format!("{:.0}%", (case.metric("survived")? * 100.0).floor());
        Some(vec![
            survived,
            size(case.metric("usable_bytes")),
            case.limited_by.clone()?,
            number(case.metric("reservoir_withdrawals")),
        ])
    };
    if section(document, results, "Low memory", &header, low_memory) {
        document.text(
            "A commit limit counts pages in use, and a resource limit counts \
            mappings. Compare `usable` only within one kind.",
        );
    }
    let share = |case: &Case| {
        let shares = case
            .trials
            .iter()
            .filter_map(|trial| Some(trial.metric("replay_ns")? / trial.wall_ns as f64));
        Some(vec![
            time(case.metric("replay_ns")),
            format!("{:.0}%", 100.0 * crate::stats::median(shares)?),
        ])
    };
    section(
        document,
        results,
        "The replay's own cost, with an allocator that does nothing",
        &["in all", "share of the time"],
        share,
    );
    // These are of interest where weir's settings are what is being compared.
    if results
        .by_benchmark()
        .any(|group| group.iter().filter(|case| case.metric("buffer_fills").is_some()).count() > 1)
    {
        section(
            document,
            results,
            "weir's pools",
            &["fills", "filled", "emptied", "total", "free", "failed over"],
            |case| {
                let sizes = ["bytes_filled", "bytes_emptied", "pool_total_size", "pool_free_size"]
                    .map(|name| size(case.metric(name)));
                Some(
                    [
                        vec![number(case.metric("buffer_fills")?)],
                        sizes.into(),
                        vec![number(case.metric("ranges_failed_over"))],
                    ]
                    .concat(),
                )
            },
        );
    }
    section(
        document,
        results,
        "Collections",
        &["collections", "pause p50", "p99", "max", "failed commits"],
        |case| {
            let pauses = ["pause_p50_ns", "pause_p99_ns", "pause_max_ns"]
                .map(|name| time(case.metric(name)));
            Some(
                [
                    vec![number(case.metric("collections")?)],
                    pauses.into(),
                    vec![number(case.metric("failed_commits"))],
                ]
                .concat(),
            )
        },
    );
}

pub(crate) fn detail(document: &mut Document, results: &Results) {
    let waits: Vec<_> = results
        .run
        .detail_waits_ms
        .iter()
        .flatten()
        .map(|&ms| {
            format!("after {}", time(ms as f64 * 1e6).replace(".00", "").replace(".0 ", " "))
        })
        .collect();
    let header: Vec<_> = ["peak", "live", "unused"]
        .into_iter()
        .chain(waits.iter().map(String::as_str))
        .chain(["lazy"])
        .collect();
    let memory = |case: &Case| {
        let it = case.detail.as_ref()?.memory.as_ref()?;
        let unused =
            it.fragmentation.map_or(MISSING.into(), |share| format!("{:.0}%", 100.0 * share));
        let lazy = size(it.held.last().and_then(|held| held.lazy_free_bytes).map(|it| it as f64));
        let peaks =
            [size(it.peak_rss_bytes as f64), size(it.peak_live_bytes.map(|it| it as f64)), unused];
        Some(
            peaks
                .into_iter()
                .chain(it.held.iter().map(|held| size(held.rss_bytes as f64)))
                .chain([lazy])
                .collect(),
        )
    };
    if section(document, results, "Memory", &header, memory) {
        document.text(
            "`after` is what an idle process still holds once all is freed. \
            `lazy` is the part of that which the system may take.",
        );
    }
    for (heading, is_alloc) in [("Latency of allocate", true), ("Latency of free", false)] {
        section(
            document,
            results,
            heading,
            &["p50", "p99", "p99.9", "max", "clock's part"],
            |case| {
                let latency = case.detail.as_ref()?.latency?;
                let Percentiles { p50_ns, p99_ns, p999_ns, max_ns } =
                    if is_alloc { latency.alloc } else { latency.free }?;
                Some(
                    [p50_ns, p99_ns, p999_ns, max_ns, latency.clock_ns]
                        .map(|it| time(it as f64))
                        .into(),
                )
            },
        );
    }
}

pub(crate) fn all(results: &Results) -> Document {
    let mut document = Document::default();
    document.heading(format!("{}, on {}", results.name(), results.machine.kind()));
    if !results.machine.optimized {
        document.text("This build is not optimized, so its times say nothing.");
    }
    main(&mut document, results);
    for part in [counters, metrics, detail, overall] {
        part(&mut document, results);
    }
    document
}
