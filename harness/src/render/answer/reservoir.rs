//! The answer for the pattern `low-memory`: the smallest reservoir at which every handler survives,
//! and what it costs.

use weir_alloc::params::RESERVOIR;

use super::cells::{self, Cell};
use super::settings::Weir;
use super::words::{chosen_size, effect_on_time, list};
use super::{allocators, common_baseline, is_mostly};
use crate::analysis::standings::Standings;
use crate::model::result::{Case, Measure, Results};
use crate::render::Document;
use crate::render::colour::Tone;
use crate::render::tables::survival_percent;

fn is_low_memory(case: &Case) -> bool {
    case.limited_by.is_some()
}

pub(super) fn is_main_question(results: &Results) -> bool {
    is_mostly(results, is_low_memory)
}

/// How an allocator's handlers fared on the benchmark where they fared worst.
struct Survival {
    share: f64,
    benchmark: String,
}

impl Survival {
    /// `None` unless the allocator has a figure for every benchmark of `low-memory`.
    fn of(results: &Results, allocator: &str) -> Option<Self> {
        let mut all = Vec::new();
        for cases in results.by_benchmark().filter(|cases| is_low_memory(&cases[0])) {
            let case = cases.iter().find(|case| case.allocator == allocator)?;
            all.push(Self { share: case.metric("survived")?, benchmark: case.benchmark_name() });
        }
        all.into_iter().min_by(|left, right| left.share.total_cmp(&right.share))
    }

    fn is_complete(&self) -> bool {
        self.share >= 1.0
    }
}

pub(super) fn sentences(results: &Results) -> Vec<String> {
    if !results.cases.iter().any(is_low_memory) {
        return Vec::new();
    }
    let mut weirs = Weir::all_in(results);
    let others: Vec<_> = allocators(results)
        .into_iter()
        .filter(|&it| weirs.iter().all(|weir| weir.name != it))
        .collect();
    weirs.sort_by_key(Weir::reservoir_bytes);
    let mut lines = reservoirs(results, &weirs);

    let mut safe = Vec::new();
    let mut lossy = Vec::new();
    for name in others {
        match Survival::of(results, name) {
            Some(survival) if survival.is_complete() => safe.push(name),
            Some(_) => lossy.push(name),
            None => {}
        }
    }
    if !safe.is_empty() {
        lines.push(format!("Every handler survived under {}.", list(&safe)));
    }
    if !lossy.is_empty() {
        lines.push(format!("Handlers ran out of memory under {}.", list(&lossy)));
    }
    if lines.is_empty() {
        lines.push("No allocator ran every workload of low memory.".into());
    }
    lines
}

/// What the settings of weir show. They come with the smallest reservoir first.
fn reservoirs(results: &Results, weirs: &[Weir]) -> Vec<String> {
    let (enough, too_small): (Vec<_>, Vec<_>) = weirs
        .iter()
        .filter_map(|weir| Some((weir, Survival::of(results, weir.name)?)))
        .partition(|(_, survival)| survival.is_complete());
    let mut lines = Vec::new();
    let smallest = enough.first().map(|&(weir, _)| weir);
    if let Some(weir) = smallest {
        lines.push(format!(
            "The smallest reservoir tried at which every handler survived is {}.",
            chosen_size(weir.reservoir_bytes())
        ));
        lines.extend(everyday_cost(results, weir, weirs));
    } else if !too_small.is_empty() {
        lines.push("At no reservoir tried did every handler survive.".into());
    }
    if let Some((weir, survival)) = too_small.last() {
        lines.push(format!(
            "A reservoir of {} is not enough: {} survived on {}.",
            chosen_size(weir.reservoir_bytes()),
            survival_percent(survival.share),
            survival.benchmark
        ));
    }
    lines
}

/// What a reservoir costs on the other workloads, against the same settings with none.
fn everyday_cost(results: &Results, weir: &Weir, weirs: &[Weir]) -> Option<String> {
    if weir.reservoir_bytes() == 0 {
        return None;
    }
    let is_without =
        |other: &&Weir| other.reservoir_bytes() == 0 && other.is_like(weir, &[&RESERVOIR]);
    let without = weirs.iter().find(is_without)?;
    let comparison = Standings::of(results, Measure::Time).compare(weir.name, without.name)?;
    Some(format!(
        "On the other workloads, that reservoir against none: {}.",
        effect_on_time(comparison)
    ))
}

/// A row for each allocator: its survivors on each benchmark, and its ratios on the other workloads.
pub(super) fn add_table(document: &mut Document, results: &Results) {
    let benchmarks: Vec<_> = results.by_benchmark().filter(|it| is_low_memory(&it[0])).collect();
    let has_others = benchmarks.len() < results.by_benchmark().count();
    let baseline = common_baseline(results).filter(|_| has_others);

    let mut header = vec!["allocator".to_owned()];
    header.extend(benchmarks.iter().map(|cases| cases[0].benchmark_name()));
    let mut note = "A percentage is of the handlers that survived.".to_owned();
    if baseline.is_some() {
        header.extend(["time", "peak"].map(String::from));
        note += &format!(
            " The time and the peak are on the other workloads. {}",
            cells::legend(results)
        );
    }
    let mut rows = Vec::new();
    for allocator in allocators(results) {
        let mut row = vec![Cell::plain(allocator)];
        row.extend(benchmarks.iter().map(|cases| survival_cell(cases, allocator)));
        if let Some(baseline) = baseline {
            let measures = [Measure::Time, Measure::Memory];
            row.extend(measures.map(|measure| Cell::mean(results, measure, allocator, baseline)));
        }
        rows.push(row);
    }
    cells::add_table(document, header, rows);
    document.text(note);
}

fn survival_cell(cases: &[Case], allocator: &str) -> Cell {
    let case = cases.iter().find(|case| case.allocator == allocator);
    match case.and_then(|case| case.metric("survived")) {
        Some(share) => Cell {
            text: survival_percent(share),
            tone: if share >= 1.0 { Tone::Good } else { Tone::Bad },
        },
        None => Cell::without_figure(case),
    }
}
