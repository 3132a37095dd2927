//! The main table of a large result: a cell for each benchmark and allocator.
//!
//! The benchmarks are usually its rows. If that is too wide, the table is turned, or has no peaks.

use super::cells::{self, Cell};
use super::{allocators, common_baseline};
use crate::model::result::{Case, Measure, Results};
use crate::render::{Document, tables, warm};

/// One allocator's figures on one benchmark.
#[derive(Clone, Default)]
struct Figures {
    time: Cell,
    peak: Cell,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Peaks {
    Shown,
    Hidden,
}

struct Grid {
    /// What the rows are, as the title of the first column.
    corner: &'static str,
    row_names: Vec<String>,
    column_names: Vec<String>,
    /// By row, and then by column.
    figures: Vec<Vec<Figures>>,
}

impl Grid {
    /// A row for each benchmark, one for each warm time that is shown, and one for the means.
    fn new(results: &Results) -> Self {
        let allocators = allocators(results);
        let column_names = allocators.iter().map(ToString::to_string).collect();
        let mut grid =
            Self { corner: "workload", row_names: Vec::new(), column_names, figures: Vec::new() };
        for cases in results.by_benchmark() {
            let name = cases[0].benchmark_name();
            let case_of = |allocator: &&str| cases.iter().find(|case| case.allocator == *allocator);
            let cases_in_order = || allocators.iter().map(case_of);
            grid.add_row(name, cases_in_order().map(whole_figures));
            if warm::is_shown_beside_time(cases) {
                grid.add_row("  warm".into(), cases_in_order().map(warm_figures));
            }
        }
        if let Some(baseline) = common_baseline(results) {
            let means = allocators.iter().map(|allocator| Figures {
                time: Cell::mean(results, Measure::Time, allocator, baseline),
                peak: Cell::mean(results, Measure::Memory, allocator, baseline),
            });
            grid.add_row("geometric mean".into(), means);
        }
        grid
    }

    fn add_row(&mut self, name: String, figures: impl Iterator<Item = Figures>) {
        self.row_names.push(name);
        self.figures.push(figures.collect());
    }

    /// The same figures, with the allocators as rows.
    fn turned(&self) -> Self {
        let column = |index: usize| self.figures.iter().map(|row| row[index].clone()).collect();
        Self {
            corner: "allocator",
            row_names: self.column_names.clone(),
            column_names: self.row_names.iter().map(|name| name.trim_start().into()).collect(),
            figures: (0..self.column_names.len()).map(column).collect(),
        }
    }

    /// The header and the rows. A column that has no peak at all gets no column for them.
    fn table(&self, peaks: Peaks) -> (Vec<String>, Vec<Vec<Cell>>) {
        let mut header = vec![self.corner.to_owned()];
        let mut rows: Vec<_> = self.row_names.iter().map(|name| vec![Cell::plain(name)]).collect();
        for (index, name) in self.column_names.iter().enumerate() {
            let has_peak = self.figures.iter().any(|row| !row[index].peak.text.is_empty());
            let shows_peak = has_peak && peaks == Peaks::Shown;
            header.push(name.clone());
            if shows_peak {
                header.push("peak".into());
            }
            for (row, figures) in rows.iter_mut().zip(&self.figures) {
                row.push(figures[index].time.clone());
                if shows_peak {
                    row.push(figures[index].peak.clone());
                }
            }
        }
        (header, rows)
    }

    fn fits(&self, peaks: Peaks) -> bool {
        let (header, rows) = self.table(peaks);
        cells::fits(&header, &rows)
    }
}

/// A baseline has only its time, which keeps the table narrow.
fn whole_figures(case: Option<&Case>) -> Figures {
    let Some(case) = case else {
        return Figures { time: Cell::without_figure(None), ..Figures::default() };
    };
    let mut figures = Figures { time: Cell::of_case(case, Measure::Time), ..Figures::default() };
    if case.vs_baseline.is_some() {
        figures.peak = Cell::of_case(case, Measure::Memory);
    }
    figures
}

fn warm_figures(case: Option<&Case>) -> Figures {
    match case {
        Some(case) if case.vs_baseline.is_some() => {
            Figures { time: Cell::of_case(case, Measure::WarmTime), ..Figures::default() }
        }
        _ => Figures::default(),
    }
}

pub(super) fn add_table(document: &mut Document, results: &Results) {
    let upright = Grid::new(results);
    let turned = upright.turned();
    let narrower =
        if upright.column_names.len() <= turned.column_names.len() { &upright } else { &turned };
    let layouts = [
        (&upright, Peaks::Shown),
        (&turned, Peaks::Shown),
        (&upright, Peaks::Hidden),
        (&turned, Peaks::Hidden),
    ];
    let fitting = layouts.into_iter().find(|&(grid, peaks)| grid.fits(peaks));
    let (grid, peaks) = fitting.unwrap_or((narrower, Peaks::Hidden));
    let (header, rows) = grid.table(peaks);
    cells::add_table(document, header, rows);

    let what = match peaks {
        Peaks::Shown => "Each case has its time, and then its peak memory.",
        Peaks::Hidden => "Each case has its time.",
    };
    let mut notes = vec![cells::legend(results), what.to_owned()];
    if results.cases.iter().any(|case| case.threads > Some(1)) {
        notes.push("×N is N threads.".into());
    }
    if peaks == Peaks::Shown {
        notes.extend(tables::note_on_tiny_peaks(results).map(String::from));
    }
    notes.extend(warm::note(results).map(String::from));
    document.text(notes.join(" "));
}
