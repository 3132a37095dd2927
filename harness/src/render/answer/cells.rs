//! The cells of the compact main tables. A ratio has no room for its interval there, so a mark
//! after it says whether the interval shows a difference.

use super::common_baseline;
use crate::analysis::standings::Standings;
use crate::base::units::MISSING;
use crate::model::result::{Case, Measure, Results};
use crate::render::colour::Tone;
use crate::render::{self, Block, Document, Row, programs, terminal};
use crate::stats::{Ratio, USUAL_THRESHOLD, Verdict};

#[derive(Clone, Default)]
pub(super) struct Cell {
    pub text: String,
    pub tone: Tone,
}

impl Cell {
    pub fn plain(text: impl ToString) -> Self {
        Self { text: text.to_string(), tone: Tone::Plain }
    }

    /// A ratio of a measure of which less is better, with its mark.
    fn of_ratio(ratio: Ratio) -> Self {
        let verdict = ratio.verdict(USUAL_THRESHOLD);
        let mark = match verdict {
            Verdict::Inconclusive => '?',
            Verdict::Same => '=',
            // A space keeps the digits of a column below each other.
            Verdict::Faster | Verdict::Slower => ' ',
        };
        Self { text: format!("{}{mark}", render::ratio(ratio)), tone: verdict.into() }
    }

    /// For a case that failed, cannot run, or is not in the result.
    pub fn without_figure(case: Option<&Case>) -> Self {
        match case {
            Some(case) if case.status.is_failure() => {
                Self { text: "failed".into(), tone: Tone::Bad }
            }
            _ => Self::plain(format!("{MISSING} ")),
        }
    }

    /// A case's ratio to its baseline, or its own figure if it has no ratios.
    pub fn of_case(case: &Case, measure: Measure) -> Self {
        let cell = match (&case.vs_baseline, measure) {
            (None, _) => programs::value_of(case, measure)
                .map(|value| Self::plain(programs::with_unit(value, measure))),
            (Some(versus), Measure::Time) => Some(Self::of_ratio(versus.time)),
            (Some(versus), Measure::Memory) => versus.memory.map(Self::of_ratio),
            (Some(versus), _) => versus.judged(measure).map(|judged| Self {
                tone: Tone::of_word(judged.verdict.name()),
                ..Self::of_ratio(judged.ratio)
            }),
        };
        cell.unwrap_or_else(|| Self::without_figure(Some(case)))
    }

    /// An allocator's mean ratio to the baseline. It is missing unless both ran every benchmark that
    /// either ran, since means over different benchmarks cannot be compared.
    pub fn mean(results: &Results, measure: Measure, allocator: &str, baseline: &str) -> Self {
        if allocator == baseline {
            return Self::default();
        }
        let standings = Standings::of(results, measure);
        let lead = standings.lead(&[allocator, baseline]);
        let ran_the_same = lead.is_some_and(|lead| lead.unranked.is_empty());
        match standings.compare(allocator, baseline) {
            Some(comparison) if ran_the_same => Self::of_ratio(comparison.ratio),
            _ => Self::without_figure(None),
        }
    }
}

/// A row for each case: the benchmark's name in the first only, the allocator, and its `figures`.
pub(super) fn rows_of_benchmark<'a>(
    cases: impl Iterator<Item = &'a Case>,
    figures: impl Fn(&Case) -> Vec<Cell>,
) -> Vec<Vec<Cell>> {
    let mut rows = Vec::new();
    for case in cases {
        let benchmark = if rows.is_empty() { case.benchmark_name() } else { String::new() };
        let mut row = vec![Cell::plain(benchmark), Cell::plain(&case.allocator)];
        row.extend(figures(case));
        rows.push(row);
    }
    rows
}

fn to_rows(rows: &[Vec<Cell>]) -> Vec<Row> {
    let row = |cells: &Vec<Cell>| {
        let (texts, tones) = cells.iter().map(|cell| (cell.text.clone(), cell.tone)).unzip();
        Row::Judged(texts, tones)
    };
    rows.iter().map(row).collect()
}

/// Whether the table fits a terminal's width.
pub(super) fn fits(header: &[String], rows: &[Vec<Cell>]) -> bool {
    terminal::fits(header, &to_rows(rows))
}

pub(super) fn add_table(document: &mut Document, header: Vec<String>, rows: Vec<Vec<Cell>>) {
    document.blocks.push(Block::Table { header, rows: to_rows(&rows) });
}

/// How to read these cells.
pub(super) fn legend(results: &Results) -> String {
    let baseline = common_baseline(results).unwrap_or("the baseline");
    format!(
        "Lower is better. Ratios are to {baseline}. ? is too uncertain to tell from 1, and = is \
         within 3% of it."
    )
}
