//! Reads size profiles: CSV tables that say how a program uses each size of block.
//!
//! A row has a size, the rate at which such blocks are allocated, and how many are live. Profiles
//! often pass through a spreadsheet, so titles, comments and a header that reorders the columns are
//! accepted. A row that could be read in two ways is refused, with its line.

use std::io::Read;
use std::path::Path;

use super::columns::{Columns, Field, Header};
use super::dialect::{
    Dialect, Role, detect_delimiter, is_number, may_have_thousands_mark, trim_cell,
};
use crate::error::Error;
use crate::input::{Input, decode};
use crate::spec::MAX_BLOCK_SIZE;

/// The largest file. A profile is read into memory whole.
const MAX_BYTES: u64 = 16 << 20;
/// The most rows of text that may come before the numbers, such as a title, a note and a header.
const MAX_HEADINGS: usize = 5;
/// The cells that a row needs: a size, a rate and a live count.
const REQUIRED_CELLS: usize = 3;
/// No address space is larger, so a size above this is a mistake.
const MAX_SIZE: u64 = 1 << 57;
/// The most characters of a bad cell that an error quotes.
const MAX_QUOTED_CHARS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Row {
    pub size: u64,
    /// Allocations of this size, in any unit of time.
    pub rate: f64,
    /// Live blocks of this size.
    pub live: f64,
}

impl Row {
    /// Whether a pattern can allocate blocks of this size.
    pub fn is_runnable(&self) -> bool {
        self.size <= MAX_BLOCK_SIZE
    }

    pub fn live_bytes(&self) -> f64 {
        self.size as f64 * self.live
    }
}

/// A profile, with at least one row.
#[derive(Debug, PartialEq)]
pub(crate) struct Profile {
    pub rows: Vec<Row>,
}

/// What is wrong with a profile's text.
#[derive(Debug, PartialEq)]
struct ParseError {
    line: Option<u64>,
    problem: String,
}

impl Profile {
    /// Whether the start of a file looks like a profile, even one that lacks a column: an early line
    /// begins with two numbers, or has a number below a header.
    pub fn recognizes(start: &str) -> bool {
        let lines = start.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
        let mut has_header = false;
        // Twice the headings, to leave room for comments.
        for line in lines.take(2 * MAX_HEADINGS) {
            let Some(Ok(record)) = records(line).next() else { continue };
            let cells = cells_of(&record);
            let leading_numbers = cells.iter().take_while(|cell| is_number(cell)).count();
            if leading_numbers >= 2 || has_header && has_number(&cells) {
                return true;
            }
            has_header |= Header::read(&cells).is_some();
        }
        false
    }

    /// What a run leaves out, as the rest of a sentence. `None` if it can run every row.
    pub fn left_out(&self) -> Option<String> {
        let count = self.rows.iter().filter(|row| !row.is_runnable()).count();
        if count == 0 {
            return None;
        }
        let share = |weight: fn(&Row) -> f64| {
            let part: f64 = self.rows.iter().filter(|row| !row.is_runnable()).map(weight).sum();
            percent(part, self.rows.iter().map(weight).sum())
        };
        Some(format!(
            "a run leaves out the sizes above 2 GiB, which are {count} of its {} rows, {} of its \
             allocations and {} of its live bytes",
            self.rows.len(),
            share(|row| row.rate),
            share(Row::live_bytes)
        ))
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::from_input(Input::open(path)?)
    }

    pub fn from_input(input: Input) -> Result<Self, Error> {
        let path = input.path.clone();
        let mut bytes = Vec::new();
        let mut limited = input.take(MAX_BYTES + 1);
        limited.read_to_end(&mut bytes).map_err(|cause| Error::file(&path, cause))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Error::file(&path, "a profile may have at most 16 MiB"));
        }
        let (text, _is_doubtful) = decode(&bytes);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        Self::parse(&text).map_err(|ParseError { line, problem }| Error::File {
            path,
            line,
            problem,
        })
    }

    /// Parses a text whose lines end in LF.
    fn parse(text: &str) -> Result<Self, ParseError> {
        let records: Vec<_> = records(text)
            .collect::<Result<_, _>>()
            .map_err(|cause| ParseError { line: None, problem: cause.to_string() })?;
        let Table { header, data } = Table::new(&records);
        let Some(first) = data.first() else {
            let problem = "there is no row of size, allocation rate and live count".into();
            return Err(ParseError { line: None, problem });
        };
        let columns = Columns::new(header.as_ref(), cells_of(first).len())
            .map_err(|problem| ParseError { line: None, problem })?;
        let all_cells: Vec<_> = data.iter().flat_map(|record| cells_of(record)).collect();
        let dialect = Dialect::detect(text, &all_cells);

        let mut rows = Vec::new();
        for record in data {
            let row = parse_row(&cells_of(record), &columns, &dialect)
                .map_err(|problem| ParseError { line: line_of(record, text), problem })?;
            rows.push(row);
        }
        Ok(Self { rows })
    }
}

/// A file's records, without its titles, comments and empty rows.
struct Table<'a> {
    header: Option<Header>,
    data: Vec<&'a csv::StringRecord>,
}

impl<'a> Table<'a> {
    fn new(records: &'a [csv::StringRecord]) -> Self {
        let mut table = Self { header: None, data: Vec::new() };
        let mut headings = 0;
        for record in records {
            let cells = cells_of(record);
            let is_heading = table.data.is_empty() && !has_number(&cells);
            // A header counts even if it is commented out.
            if is_heading && let Some(header) = Header::read(&cells) {
                let has_complete_header = table.header.as_ref().is_some_and(Header::is_complete);
                if header.is_complete() || !has_complete_header {
                    table.header = Some(header);
                }
            }
            if cells.is_empty() || is_comment(&cells) {
                continue;
            }
            if is_heading && headings < MAX_HEADINGS {
                headings += 1;
                continue;
            }
            table.data.push(record);
        }
        table
    }
}

fn records(text: &str) -> csv::StringRecordsIntoIter<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(detect_delimiter(text))
        .from_reader(text.as_bytes())
        .into_records()
}

fn has_number(cells: &[&str]) -> bool {
    cells.iter().any(|cell| is_number(cell))
}

/// `part` as a percentage of `whole`, with two significant digits however small it is.
fn percent(part: f64, whole: f64) -> String {
    if part == 0.0 {
        return "0%".into();
    }
    let value = 100.0 * part / whole;
    let decimals = (1.0 - value.log10().floor()).clamp(0.0, 12.0) as usize;
    format!("{value:.decimals$}%")
}

/// A record's cells, without the empty ones that a spreadsheet may add at the end.
fn cells_of(record: &csv::StringRecord) -> Vec<&str> {
    let mut cells: Vec<_> = record.iter().map(trim_cell).collect();
    while cells.last() == Some(&"") {
        cells.pop();
    }
    cells
}

/// The line of `text` on which a record starts.
fn line_of(record: &csv::StringRecord, text: &str) -> Option<u64> {
    // The CSV reader's position lies before any blank lines that it skipped.
    let position = record.position()?;
    let from_position = text[position.byte() as usize..].bytes();
    let blank_lines = from_position.take_while(|&byte| byte == b'\n').count();
    Some(position.line() + blank_lines as u64)
}

/// Whether a row, which has at least one cell, is a comment.
///
/// A comment starts with `#`. But so do a spreadsheet's `#N/A`, `#DIV/0!` and `####`, which stand
/// for a number. A full row that starts with one of those is bad data, and must not be skipped.
fn is_comment(cells: &[&str]) -> bool {
    let Some(rest) = cells[0].strip_prefix('#') else { return false };
    let is_spreadsheet_error = rest.starts_with(|first: char| first == '#' || first.is_uppercase())
        && !rest.contains(|character: char| character == ' ' || character.is_lowercase());
    !is_spreadsheet_error || cells.len() < REQUIRED_CELLS
}

/// Reads a row of data, or says what is wrong with it.
fn parse_row(cells: &[&str], columns: &Columns, dialect: &Dialect) -> Result<Row, String> {
    let count = cells.len();
    if count > columns.count {
        return Err(format!(
            "a row may have {} cells, and this has {count}; a number with a comma needs quotes",
            columns.count
        ));
    }
    if let Some(missing) = Field::ALL.iter().find(|&&field| columns.index_of(field) >= count) {
        return Err(format!(
            "the {} is missing: a row needs a size, an allocation rate and a live count",
            missing.name()
        ));
    }
    let value = |field: Field| parse_cell(cells[columns.index_of(field)], field, dialect);
    let size = value(Field::Size)?;
    let size_cell = cells[columns.index_of(Field::Size)];
    // A size of `1.000` is more likely a thousand than one.
    let is_doubtful =
        may_have_thousands_mark(size_cell) && dialect.role_in(size_cell) != Some(Role::Thousands);
    if size.fract() != 0.0 || is_doubtful {
        return Err(format!(
            "the size `{}` must be a whole number of bytes; write it with no separators",
            quote(size_cell)
        ));
    }
    if size > MAX_SIZE as f64 {
        return Err(format!("the size `{}` is larger than any address space", quote(size_cell)));
    }
    Ok(Row {
        // `malloc(0)` is valid, but a heap is never asked for 0 bytes.
        size: (size as u64).max(1),
        rate: value(Field::Rate)?,
        live: value(Field::Live)?,
    })
}

/// Reads the number in a cell, which must not be negative.
fn parse_cell(cell: &str, field: Field, dialect: &Dialect) -> Result<f64, String> {
    let name = field.name();
    if cell.is_empty() {
        return Err(format!("the cell of the {name} is empty"));
    }
    if dialect.is_ambiguous(cell) {
        let cell = quote(cell);
        return Err(format!(
            "the {name} `{cell}` is ambiguous; write it with no mark between thousands"
        ));
    }
    match dialect.number(cell) {
        Some(number) if number >= 0.0 => Ok(number),
        _ => Err(format!("the {name} `{}` is not a number from 0 up", quote(cell))),
    }
}

/// The start of a cell, in a form that is safe to print.
fn quote(cell: &str) -> String {
    cell.escape_debug().take(MAX_QUOTED_CHARS).collect()
}

#[cfg(test)]
mod tests;
