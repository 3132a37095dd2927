//! What a run prints first: a few sentences that answer its question, and one main table.
//!
//! The question follows from the result's data and never from the suite's name, so users' suites
//! and stored results are answered as the shipped suites are.
//!
//! | The result has | Module | Its question |
//! |---|---|---|
//! | The pattern `low-memory` | `reservoir` | How large must the reservoir be? |
//! | Threads beside processes | `scaling` | What do threads lose? |
//! | weir with and without a buffer | `pools` | What does a buffer buy? |
//! | Several pool classes | `pools` | Which suits which workload? |
//! | A collected pool | `pools` | What does collection cost? |
//! | Any two allocators | `ranking` | Which is the best, and where does it lose? |
//!
//! A sentence calls something faster, slower or best only if the interval of a direct comparison
//! says so. `analysis::standings` makes those comparisons.

mod cells;
mod grid;
mod pools;
mod programs;
mod ranking;
mod reservoir;
mod scaling;
mod settings;
#[cfg(test)]
mod tests;
mod words;

use indexmap::IndexSet;

use super::{Document, Extent, tables};
use crate::model::result::{Case, Results, Status, is_mixed};

/// The table of time and memory has every interval, but also a row for each case and benchmark. With
/// more rows than this it would push the answer off a small terminal, and a grid takes its place.
const MAX_DETAILED_ROWS: usize = 20;

/// The answer, and then the main table or all tables.
pub(super) fn document(results: &Results, extent: Extent) -> Document {
    let mut document = Document::default();
    document.text(sentences(results).join("\n"));
    document.heading(format!("{}, on {}", results.name(), results.machine.kind()));
    if extent == Extent::Full {
        tables::add_all(&mut document, results);
        return document;
    }
    add_main_table(&mut document, results);
    // A run has these figures only if the user asked for them.
    if results.run.detail_waits_ms.is_some() {
        tables::add_detail(&mut document, results);
    }
    super::scaling::add_locks(&mut document, results);
    document.text("Intervals are 95%. --full prints every table.");
    document
}

/// The answer, with each line of it apart. What would make a reader distrust the rest comes first.
pub(super) fn sentences(results: &Results) -> Vec<String> {
    let mut lines = doubts(results);
    lines.extend(reservoir::sentences(results));
    lines.extend(scaling::sentences(results));
    lines.extend(pools::sentences(results));
    if !reservoir::is_main_question(results) {
        lines.extend(ranking::sentences(results));
    }
    lines.extend(unfair_comparisons(results));
    lines
}

fn doubts(results: &Results) -> Vec<String> {
    let mut lines = Vec::new();
    if !results.machine.optimized {
        lines.push("This build is not optimized, so its times say nothing.".into());
    }
    if results.run.is_interrupted {
        lines.push("The run was interrupted, so some workloads may be missing.".into());
    }
    if let Some(shard) = results.run.shard.filter(|shard| shard.count > 1) {
        lines.push(format!("This is only shard {} of {}.", shard.index, shard.count));
    }
    if !results.run.other_machines.is_empty() {
        lines.push("Its shards ran on different kinds of machine.".into());
    }
    let failed: Vec<_> = failures(results).map(words::case_name).collect();
    if !failed.is_empty() {
        lines.push(format!("Failed, and left out: {}.", words::list(&failed)));
    }
    lines
}

fn failures(results: &Results) -> impl Iterator<Item = &Case> {
    results.cases.iter().filter(|case| case.status.is_failure())
}

fn unfair_comparisons(results: &Results) -> Vec<String> {
    let mut lines = Vec::new();
    let has_both_kinds = |cases: &[Case]| {
        let measured = || cases.iter().filter(|case| case.status == Status::Ok);
        measured().any(|case| measured().any(|other| is_mixed(case.linkage, other.linkage)))
    };
    if results.by_benchmark().any(has_both_kinds) {
        lines
            .push("Some allocators are compiled in, which favours them over the preloaded.".into());
    }
    let timed = results.cases.iter().filter(|case| case.has_timed_locks());
    let names = Vec::from_iter(timed.map(|case| &case.allocator).collect::<IndexSet<_>>());
    if !names.is_empty() {
        lines.push(format!("Not compared, since its locks were timed: {}.", words::list(&names)));
    }
    lines
}

fn add_main_table(document: &mut Document, results: &Results) {
    let detailed_rows = results.cases.len() + results.by_benchmark().count();
    if reservoir::is_main_question(results) {
        reservoir::add_table(document, results);
    } else if scaling::is_main_question(results) {
        scaling::add_table(document, results);
    } else if programs::has_further_criteria(results) {
        programs::add_table(document, results);
    } else if detailed_rows > MAX_DETAILED_ROWS {
        grid::add_table(document, results);
    } else {
        // This table has the causes in its rows.
        return tables::add_time_and_memory(document, results);
    }
    add_causes(document, results);
}

/// Says why each failed case has no figures, and each benchmark that no allocator could run.
fn add_causes(document: &mut Document, results: &Results) {
    let cause = |case: &Case| {
        format!("{}: {}", case.status.name(), case.error.as_deref().unwrap_or_default())
    };
    let mut lines: Vec<_> = failures(results)
        .map(|case| format!("{}: {}", words::case_name(case), cause(case)))
        .collect();
    for cases in results.by_benchmark() {
        if cases.iter().all(|case| case.status == Status::Unsupported) {
            lines.push(format!("{}: {}", cases[0].benchmark_name(), cause(&cases[0])));
        }
    }
    if !lines.is_empty() {
        document.text(lines.join("\n"));
    }
}

/// Whether at least half of the benchmarks pass the test, and there is one.
fn is_mostly(results: &Results, test: impl Fn(&Case) -> bool) -> bool {
    let passing = results.by_benchmark().filter(|cases| test(&cases[0])).count();
    passing > 0 && 2 * passing >= results.by_benchmark().count()
}

/// The allocators of the result, in its order.
fn allocators(results: &Results) -> Vec<&str> {
    let names: IndexSet<_> = results.cases.iter().map(|case| case.allocator.as_str()).collect();
    names.into_iter().collect()
}

/// The baseline, if all benchmarks have the same.
fn common_baseline(results: &Results) -> Option<&str> {
    let first = &results.cases.first()?.baseline;
    results.cases.iter().all(|case| &case.baseline == first).then_some(first)
}
