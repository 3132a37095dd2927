//! The answer for patterns that run as threads and as processes: what each allocator's threads lose.

use super::cells::{self, Cell};
use super::words::list;
use super::{allocators, is_mostly};
use crate::model::result::{Case, Measure, Results};
use crate::render::{Document, interval};
use crate::stats::{Ratio, USUAL_THRESHOLD, Verdict};

/// At most this many allocators get a sentence, so that the answer fits ten lines.
const MAX_SENTENCES: usize = 4;

/// The time of several threads, over that of as many processes.
fn vs_processes(case: &Case) -> Option<Ratio> {
    case.scaling.as_ref()?.vs_processes.filter(|_| case.thread_count() > Some(1))
}

pub(super) fn is_main_question(results: &Results) -> bool {
    is_mostly(results, |case| case.scaling.is_some())
        && results.cases.iter().any(|case| vs_processes(case).is_some())
}

pub(super) fn sentences(results: &Results) -> Vec<String> {
    let of_allocator = |allocator| threads_against_processes(results, allocator);
    allocators(results).into_iter().filter_map(of_allocator).take(MAX_SENTENCES).collect()
}

/// Where an allocator's threads are clearly slower than processes, or else how slow they may be.
fn threads_against_processes(results: &Results, allocator: &str) -> Option<String> {
    let mut ratios: Vec<_> = results
        .cases
        .iter()
        .filter(|case| case.allocator == allocator && !case.has_timed_locks())
        .filter_map(|case| Some((case.benchmark_name(), vs_processes(case)?)))
        .collect();
    ratios.sort_by(|(_, left), (_, right)| right.ratio.total_cmp(&left.ratio));
    let is_loss = |(_, ratio): &&(String, Ratio)| ratio.verdict(USUAL_THRESHOLD) == Verdict::Slower;
    let losses: Vec<_> = ratios.iter().filter(is_loss).collect();

    let Some(((worst, ratio), others)) = losses.split_first() else {
        let (benchmark, ratio) = ratios.first()?;
        return Some(format!(
            "{allocator}'s threads are nowhere clearly slower than processes. Their highest ratio \
             of time is {}, on {benchmark}.",
            interval(*ratio)
        ));
    };
    let mut text = format!(
        "{allocator}'s threads take {} of the time of as many processes on {worst}",
        interval(*ratio)
    );
    if !others.is_empty() {
        let names: Vec<_> = others.iter().map(|(benchmark, _)| benchmark).collect();
        text += &format!(", and lose by less on {}", list(&names));
    }
    Some(text + ".")
}

/// Whether the benchmark has its workload's most threads, or is of a workload with no processes.
fn is_shown(case: &Case, results: &Results) -> bool {
    let siblings = results.cases.iter().filter(|it| it.suite_workload() == case.suite_workload());
    let most_threads = siblings.filter_map(Case::thread_count).max();
    case.scaling.is_none() || case.thread_count() == most_threads
}

/// A row for each allocator on each workload, at its most threads.
pub(super) fn add_table(document: &mut Document, results: &Results) {
    let mut rows = Vec::new();
    for cases in results.by_benchmark().filter(|cases| is_shown(&cases[0], results)) {
        rows.extend(cells::rows_of_benchmark(cases.iter(), |case| {
            let against_processes = vs_processes(case);
            let tone = against_processes.map(|ratio| ratio.verdict(USUAL_THRESHOLD).into());
            vec![
                Cell::of_case(case, Measure::Time),
                Cell { text: interval(against_processes), tone: tone.unwrap_or_default() },
                Cell::plain(interval(case.scaling.as_ref().and_then(|scaling| scaling.speed_up))),
            ]
        }));
    }
    let header = ["workload", "allocator", "time", "threads/processes", "speed-up"];
    cells::add_table(document, header.map(String::from).into(), rows);
    document.text(format!(
        "{} ×N is N threads. Against N processes 1 is ideal, and as a speed-up over one thread N is.",
        cells::legend(results)
    ));
}
