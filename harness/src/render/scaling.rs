//! The tables that show how allocators scale: threads against processes, and weir's locks.

use super::tables::Section;
use super::{Document, interval};
use crate::base::units::number;
use crate::model::result::{Case, Results};

/// For each number of threads, each allocator's time against as many processes, and its speed-ups.
pub(super) fn add_threads_and_processes(document: &mut Document, results: &Results) {
    Section::new("Scaling", &["threads/processes", "threads' speed-up", "processes' speed-up"])
        .with_note(
            "The first ratio is the time of N threads over that of N processes which do the same \
            work, and 1 is ideal. A speed-up is over one thread, and N is ideal. Intervals are 95%.",
        )
        .add(document, results, |case| scaling_cells(case, results));
}

fn scaling_cells(case: &Case, results: &Results) -> Option<Vec<String>> {
    let scaling = case.scaling.as_ref()?;
    let threads = case.thread_count().filter(|&count| count > 1)?;
    let processes = results.cases.iter().find(|other| {
        other.allocator == case.allocator
            && other.suite_workload() == scaling.workload
            && other.process_count() == Some(threads)
    });
    let speed_up_of_processes = processes.and_then(|other| other.scaling.as_ref()?.speed_up);
    let ratios = [scaling.vs_processes, scaling.speed_up, speed_up_of_processes];
    if ratios.iter().all(Option::is_none) {
        return None;
    }
    Some(ratios.map(interval).into())
}

/// The figures of a build with the feature `lock-stats`.
pub(super) fn add_locks(document: &mut Document, results: &Results) {
    Section::new("weir's locks", &["holdings", "held", "waited", "for shards", "speed-up bound"])
        .with_note(
            "The first three are of the arena's lock, which all threads share. `for shards` is \
            the waiting for the shards' locks. A share is of one thread's time, and includes \
            reading the clock. The bound is one over the share held with one thread. It is a \
            calculation, and other limits may be lower.",
        )
        .add(document, results, lock_cells);
}

fn lock_cells(case: &Case) -> Option<Vec<String>> {
    let locks = case.lock_use()?;
    let percent = |share: f64| format!("{:.3}%", 100.0 * share);
    let bound = match case.speed_up_bound() {
        Some(bound) if bound.is_finite() => number(bound),
        Some(_) => "none".into(),
        None => String::new(),
    };
    Some(vec![
        number(locks.holdings),
        percent(locks.held_share),
        percent(locks.waited_share),
        percent(locks.shards_waited_share),
        bound,
    ])
}
