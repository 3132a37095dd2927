//! Writes the blocks of a document as text that fits 80 columns.
//!
//! Nothing is ever cut off. A table that is too wide first has its columns of text wrapped, and is
//! then split into two tables. Widths are in terminal columns, of which a letter may take two.

use std::ops::Range;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::colour::{Colour, Tone};
use super::document::{Block, Row, has_groups, is_numeric};
use crate::base::text::printable;

pub(super) const COLUMNS: usize = 80;
/// The spaces between two columns of a table.
const GAP: usize = 2;
/// A column of text is not narrowed to less than this.
const MIN_TEXT_WIDTH: usize = 10;
/// The width of the widest letters. A cell is wrapped to at least this, so that any letter fits.
const WIDE_LETTER: usize = 2;

pub(super) fn lines(block: &Block, colour: Colour) -> Vec<String> {
    match block {
        Block::Heading(text) => {
            let mut lines = wrap(text, COLUMNS);
            lines.push("─".repeat(text.width().min(COLUMNS)));
            lines
        }
        Block::Text(text) => wrap(text, COLUMNS),
        Block::Code(text) => vec![printable(text)],
        Block::Table { header, rows } => table(header, rows, colour),
    }
}

/// Lines of at most `width`, broken at spaces where there are any.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for paragraph in printable(text).lines() {
        let mut line = String::new();
        for letter in paragraph.chars() {
            if line.width() + letter.width().unwrap_or(0) <= width {
                line.push(letter);
            } else if letter == ' ' {
                lines.push(std::mem::take(&mut line));
            } else {
                // The unfinished word moves to the next line, unless it fills this one.
                let word = line.split_off(line.rfind(' ').unwrap_or(line.len()));
                lines.push(line);
                line = format!("{}{letter}", word.trim_start());
            }
        }
        lines.push(line);
    }
    lines
}

#[derive(Clone, Copy)]
struct Column {
    width: usize,
    /// Figures are aligned to the right, and their column is never narrowed.
    is_numeric: bool,
}

impl Column {
    fn pad(self, text: &str) -> String {
        let padding = " ".repeat(self.width.saturating_sub(text.width()));
        if self.is_numeric { format!("{padding}{text}") } else { format!("{text}{padding}") }
    }
}

/// Whether a table without groups fits with no cell wrapped.
pub(super) fn fits(header: &[String], rows: &[Row]) -> bool {
    total_width(&natural_columns(header, rows)) <= COLUMNS
}

fn table(header: &[String], rows: &[Row], colour: Colour) -> Vec<String> {
    let indent = if has_groups(rows) { "  " } else { "" };
    let room = COLUMNS - indent.len();
    let mut columns = natural_columns(header, rows);
    narrow_text_columns(&mut columns, room);
    if total_width(&columns) > room && header.len() > 2 {
        let middle = header.len().div_ceil(2);
        let mut lines = partial_table(header, rows, 1..middle, colour);
        lines.push(String::new());
        lines.extend(partial_table(header, rows, middle..header.len(), colour));
        return lines;
    }
    let mut lines = row_lines(header.to_vec(), &[], &columns, indent, colour);
    for row in rows {
        lines.extend(match row {
            Row::Group(name) => wrap(name, COLUMNS),
            Row::Cells(cells) => {
                row_lines(cells.clone(), &verdict_tones(header, cells), &columns, indent, colour)
            }
            Row::Judged(cells, tones) => row_lines(cells.clone(), tones, &columns, indent, colour),
            Row::Remark(first, text) => {
                let rest = Column {
                    width: room.saturating_sub(columns[0].width + GAP),
                    is_numeric: false,
                };
                let tones = [Tone::Plain, Tone::of_word(text)];
                row_lines(
                    vec![first.clone(), text.clone()],
                    &tones,
                    &[columns[0], rest],
                    indent,
                    colour,
                )
            }
        });
    }
    lines
}

/// A tone for each cell. Only those of a column of verdicts are not plain.
fn verdict_tones(header: &[String], cells: &[String]) -> Vec<Tone> {
    let tone = |(title, cell): (&String, &String)| {
        if title == "verdict" { Tone::of_word(cell) } else { Tone::Plain }
    };
    header.iter().zip(cells).map(tone).collect()
}

/// Each column as wide as its widest cell, but no wider than the terminal.
fn natural_columns(header: &[String], rows: &[Row]) -> Vec<Column> {
    let column = |(index, title): (usize, &String)| {
        let cells = rows.iter().filter_map(|row| match row {
            Row::Cells(cells) | Row::Judged(cells, _) => cells.get(index),
            Row::Remark(first, _) if index == 0 => Some(first),
            _ => None,
        });
        let widest = cells.map(|cell| cell.width()).fold(title.width(), usize::max);
        Column { width: widest.min(COLUMNS), is_numeric: is_numeric(rows, index) }
    };
    header.iter().enumerate().map(column).collect()
}

fn total_width(columns: &[Column]) -> usize {
    let gaps = GAP * columns.len().saturating_sub(1);
    gaps + columns.iter().map(|column| column.width).sum::<usize>()
}

/// Narrows the widest column of text again and again, until the table fits or none can be narrower.
fn narrow_text_columns(columns: &mut [Column], room: usize) {
    while total_width(columns) > room {
        let candidates =
            columns.iter_mut().filter(|column| !column.is_numeric && column.width > MIN_TEXT_WIDTH);
        let Some(widest) = candidates.max_by_key(|column| column.width) else { return };
        widest.width -= 1;
    }
}

/// The first item of a row, and the `chosen` ones.
fn pick<T: Clone>(row: &[T], chosen: &Range<usize>) -> Vec<T> {
    let indices = std::iter::once(0).chain(chosen.clone());
    indices.filter_map(|index| row.get(index).cloned()).collect()
}

/// A table of only the first column and the `chosen` ones.
fn partial_table(
    header: &[String],
    rows: &[Row],
    chosen: Range<usize>,
    colour: Colour,
) -> Vec<String> {
    let is_first_part = chosen.start == 1;
    let rows: Vec<_> = rows
        .iter()
        .filter_map(|row| match row {
            Row::Cells(cells) => Some(Row::Cells(pick(cells, &chosen))),
            Row::Judged(cells, tones) => {
                Some(Row::Judged(pick(cells, &chosen), pick(tones, &chosen)))
            }
            // A remark is shown once, in the first part.
            Row::Remark(..) if !is_first_part => None,
            other => Some(other.clone()),
        })
        .collect();
    table(&pick(header, &chosen), &rows, colour)
}

/// The lines of one row, with each cell wrapped within its column.
fn row_lines(
    mut cells: Vec<String>,
    tones: &[Tone],
    columns: &[Column],
    indent: &str,
    colour: Colour,
) -> Vec<String> {
    let mut lines = Vec::new();
    // A name that is too long is easier to read on a line of its own than in pieces.
    if cells[0].width() > columns[0].width {
        lines = wrap(&cells[0], COLUMNS - indent.len());
        cells[0].clear();
    }
    let wrapped: Vec<_> = cells
        .iter()
        .zip(columns)
        .map(|(cell, column)| wrap(cell, column.width.max(WIDE_LETTER)))
        .collect();
    let height = wrapped.iter().map(Vec::len).max().unwrap_or(0);
    for line in 0..height {
        let mut padded = Vec::new();
        for (index, (cell_lines, column)) in wrapped.iter().zip(columns).enumerate() {
            let text = column.pad(cell_lines.get(line).map_or("", String::as_str));
            padded.push(colour.paint(&text, tones.get(index).copied().unwrap_or_default()));
        }
        lines.push(padded.join(&" ".repeat(GAP)));
    }
    lines.iter().map(|line| format!("{indent}{}", line.trim_end())).collect()
}
