//! The answers about weir's pools: what a buffer buys, which class suits which workload, and what
//! collection costs.

use weir_alloc::params::{BUFFER_SIZE, BUFFERED};

use super::common_baseline;
use super::settings::Weir;
use super::words::{chosen_size, effect_on_time, list, share_of_rivals};
use crate::analysis::standings::{Lead, Standings};
use crate::base::units::time;
use crate::model::result::{Measure, Results};
use crate::render::{interval, ratio};

/// One question gets at most this many lines of findings, so that the answer fits ten lines.
const MAX_FINDINGS: usize = 8;

pub(super) fn sentences(results: &Results) -> Vec<String> {
    let pools = Weir::all_in(results);
    let mut lines = buffers(results, &pools);
    // A suite about buffers has several classes only to try a buffer on each.
    if lines.is_empty() {
        lines = classes(results, &pools);
    }
    for pool in pools.iter().filter(|pool| pool.is_collected()).take(MAX_FINDINGS) {
        lines.extend(collection(results, pool, &pools));
    }
    lines
}

/// The findings under a line that introduces them. Nothing if there are none.
fn introduce(introduction: &str, findings: Vec<String>) -> Vec<String> {
    if findings.is_empty() {
        return findings;
    }
    let mut lines = vec![introduction.to_owned()];
    lines.extend(findings.iter().take(MAX_FINDINGS).map(|finding| format!("  {finding}")));
    if findings.len() > MAX_FINDINGS {
        lines.push(format!("  The table has {} more.", findings.len() - MAX_FINDINGS));
    }
    lines
}

/// Compares the pools that differ in nothing but their buffer.
fn buffers(results: &Results, pools: &[Weir]) -> Vec<String> {
    let times = Standings::of(results, Measure::Time);
    let peaks = Standings::of(results, Measure::Memory);
    let effect = |pool: &Weir, other: &Weir| {
        let time = times.compare(pool.name, other.name)?;
        let memory = ratio(peaks.compare(pool.name, other.name).map(|it| it.ratio));
        Some(format!("{} and {memory} of the peak", effect_on_time(time)))
    };

    let mut against_none = Vec::new();
    let mut against_default = Vec::new();
    for pool in pools.iter().filter(|pool| pool.is_buffered()) {
        let name = pool.name.trim_end_matches("[buffered=true]");
        let is_unbuffered =
            |other: &&Weir| !other.is_buffered() && other.is_like(pool, &[&BUFFERED]);
        if let Some(effect) = pools.iter().find(is_unbuffered).and_then(|it| effect(pool, it)) {
            against_none.push(format!("{name}: {effect}."));
        }
        let has_default_size = |other: &&Weir| {
            other.is_buffered()
                && other.buffer_bytes().is_none()
                && other.is_like(pool, &[&BUFFERED, &BUFFER_SIZE])
        };
        if let Some(bytes) = pool.buffer_bytes()
            && let Some(effect) =
                pools.iter().find(has_default_size).and_then(|it| effect(pool, it))
        {
            against_default.push(format!("{}, {}: {effect}.", pool.class(), chosen_size(bytes)));
        }
    }
    let mut lines =
        introduce("What a buffer buys, against the same pool without one:", against_none);
    lines.extend(introduce("Other sizes of buffer, against the default size:", against_default));
    lines
}

/// The fastest pool on each workload, if the suite has several classes that free by hand.
fn classes(results: &Results, pools: &[Weir]) -> Vec<String> {
    let manual: Vec<_> = pools.iter().filter(|pool| !pool.is_collected()).collect();
    if manual.iter().all(|pool| pool.class() == manual[0].class()) {
        return Vec::new();
    }
    let names: Vec<_> = manual.iter().map(|pool| pool.name).collect();
    let mut findings = Vec::new();
    for (benchmark, standings) in Standings::of(results, Measure::Time).by_benchmark() {
        if let Some(lead) = standings.lead(&names) {
            findings.push(format!("{benchmark}: {}.", fastest_pool(&lead)));
        }
    }
    introduce("The fastest pool for each workload:", findings)
}

fn fastest_pool(lead: &Lead) -> String {
    let Some(&nearest) = lead.comparisons.first() else {
        return format!("only {} ran it", lead.leader);
    };
    let undecided = lead.undecided();
    if undecided.is_empty() {
        return format!("{}, with {} time", lead.leader, share_of_rivals(nearest));
    }
    let mut names = vec![lead.leader];
    names.extend(undecided.iter().map(|comparison| comparison.rival));
    format!("no clear winner among {}", list(&names))
}

/// Sets a collected pool against a pool that frees by hand, or else against the baseline.
fn collection(results: &Results, collected: &Weir, pools: &[Weir]) -> Option<String> {
    let name = collected.name;
    let times = Standings::of(results, Measure::Time);
    let manual = pools.iter().filter(|pool| !pool.is_collected()).map(|pool| pool.name);
    let is_manual = |rival: &&str| !pools.iter().any(|it| it.name == *rival && it.is_collected());
    let mut rivals = manual.chain(common_baseline(results).filter(is_manual));
    let by_time = rivals.find_map(|rival| times.compare(name, rival))?;
    let by_memory = Standings::of(results, Measure::Memory).compare(name, by_time.rival);
    let mut text = format!(
        "Collection in {name}, against freeing by hand in {}: {} and {} of the peak.",
        by_time.rival,
        effect_on_time(by_time),
        interval(by_memory.map(|comparison| comparison.ratio))
    );

    let mut pauses = Vec::new();
    for case in results.cases.iter().filter(|case| case.allocator == name) {
        pauses.extend(case.trials.iter().filter_map(|it| Some((it.metric("pause_max_ns")?, case))));
    }
    if let Some((ns, case)) = pauses.into_iter().max_by(|left, right| left.0.total_cmp(&right.0)) {
        text += &format!(" Its longest pause was {}, on {}.", time(ns), case.benchmark_name());
    }
    Some(text)
}
