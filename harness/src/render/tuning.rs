//! A tuning's findings as tables.

use super::{Block, Document, Row, interval};
use crate::analysis::tune::{Finding, TuningState, TuningVerdict, describe};
use crate::model::resource::TimeAndMemory;
use crate::model::result::benchmark_name;

pub(crate) fn summary(tuned: &TuningState) -> Document {
    let row = |it: &Finding| {
        let verdict = match it.verdict {
            TuningVerdict::Better => "better",
            TuningVerdict::NoGain => "no-gain",
            TuningVerdict::NotConfirmed => "not confirmed",
        };
        let time =
            it.time.or(it.gain.filter(|_| tuned.minimize == crate::model::suite::Goal::Time));
        Row::Cells(vec![
            benchmark_name(&it.workload, it.threads),
            verdict.into(),
            interval(time),
            interval(it.memory),
            it.tried.to_string(),
        ])
    };
    let mut document = Document::default();
    document.heading(format!("Tuning from {}", tuned.start));
    document.table(
        &["workload", "verdict", "time (95%)", "peak (95%)", "tried"],
        tuned.workloads.iter().map(row),
    );
    document.text(
        "Ratios are to the start, and lower is better. A confirmed one comes from \
        fresh seeds that the search never saw.",
    );
    document
}

pub(crate) fn finding(it: &Finding) -> Document {
    let mut document = Document::default();
    document.heading(benchmark_name(&it.workload, it.threads));
    it.note.iter().for_each(|note| document.text(format!("No gain: {note}.")));
    if !it.best.is_empty() {
        let row = |(key, value): (String, String)| {
            let without = it
                .mattered
                .get(&key)
                .map_or("-".into(), |ratio| format!("{:+.1}%", 100.0 * (ratio - 1.0)));
            Row::Cells(vec![describe(&[(key, value)].into()), without])
        };
        let title =
            if it.verdict == TuningVerdict::Better { "best" } else { "best so far, not confirmed" };
        document.table(&[title, "without it"], it.best_point().into_iter().map(row));
        document.0.push(it.paste.clone().map_or(
            Block::Text(
                "That class is for a pool of the program's own, not for a whole program.".into(),
            ),
            Block::Code,
        ));
    }
    let front =
        it.front.iter().filter_map(|&index| it.candidates.get(index)).filter_map(|candidate| {
            let TimeAndMemory { time, memory } =
                candidate.ratios()?.map(|ratio| format!("{ratio:.2}"));
            Some(Row::Cells(vec![time, memory, describe(&candidate.point)]))
        });
    if !it.front.is_empty() {
        document.table(&["time", "peak", "the front, as the search saw it"], front);
    }
    let failed: Vec<_> = it.candidates.iter().filter_map(|it| it.error.as_ref()).collect();
    failed.first().inspect(|first| {
        document.text(format!("{} passed over; the first: {first}", failed.len()))
    });
    document
}

pub(crate) fn document(tuned: &TuningState) -> Document {
    let findings =
        tuned.workloads.iter().filter(|it| it.tried > 0 || it.note.is_some()).map(finding);
    Document([summary(tuned)].into_iter().chain(findings).flat_map(|part| part.0).collect())
}
