//! Reads size profiles: CSV tables that say how a program uses each size of block.
//!
//! A row has a size, the rate at which such blocks are allocated, and how many are live. Profiles
//! often pass through a spreadsheet, so titles, comments and a header that reorders the columns are
//! accepted. A row that could be read in two ways is refused, with its line.

use std::io::Read;
use std::path::Path;

use super::dialect::{Dialect, detect_delimiter, may_have_thousands_mark, parse_number, trim_cell};
use crate::error::Error;
use crate::input::{Input, decode};
use crate::spec::MAX_BLOCK_SIZE;

/// The largest file. A profile is read into memory whole.
const MAX_BYTES: u64 = 16 << 20;
/// The most rows of text that may come before the numbers, such as a title, a note and a header.
const MAX_HEADINGS: usize = 5;
/// The cells that a row needs: a size, a rate and a live count.
const REQUIRED_CELLS: usize = 3;
/// The most characters of a bad cell that an error quotes.
const MAX_QUOTED_CHARS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Row {
    pub size: u32,
    /// Allocations of this size, in any unit of time.
    pub rate: f64,
    /// Live blocks of this size.
    pub live: f64,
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

/// Which cell of a row holds which value.
struct Columns {
    size: usize,
    rate: usize,
    live: usize,
    /// The most cells that a row may have.
    count: usize,
}

impl Columns {
    const WITHOUT_HEADER: Self = Self { size: 0, rate: 1, live: 2, count: REQUIRED_CELLS };

    /// Reads a header. `None` unless it names all three columns.
    fn from_header(header: &[&str]) -> Option<Self> {
        let size = find_column(header, &["size", "bytes"], &[])?;
        let rate = find_column(header, &["rate", "alloc"], &[size])?;
        let live = find_column(header, &["live", "count"], &[size, rate])?;
        Some(Self { size, rate, live, count: header.len() })
    }
}

/// The first column, of those not `taken`, whose title contains a keyword. Earlier keywords win.
fn find_column(header: &[&str], keywords: &[&str], taken: &[usize]) -> Option<usize> {
    keywords.iter().find_map(|keyword| {
        let mut candidates = (0..header.len()).filter(|column| !taken.contains(column));
        candidates.find(|&column| header[column].to_lowercase().contains(keyword))
    })
}

impl Profile {
    /// Whether the start of a file looks like a profile: an early line begins with three numbers.
    pub fn recognizes(start: &str) -> bool {
        let lines = start.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
        // Twice the headings, to leave room for comments.
        lines.take(2 * MAX_HEADINGS).any(starts_with_three_numbers)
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
        let dialect = Dialect::detect(text);
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(dialect.delimiter)
            .from_reader(text.as_bytes());
        let mut rows = Vec::new();
        let mut columns = Columns::WITHOUT_HEADER;
        let mut headings = 0;
        for record in reader.records() {
            let record =
                record.map_err(|cause| ParseError { line: None, problem: cause.to_string() })?;
            let cells = cells_of(&record);
            let has_number = cells.iter().any(|cell| dialect.number(cell).is_some());
            let is_heading = rows.is_empty() && !has_number;
            // A header counts even if it is commented out.
            if is_heading && let Some(named) = Columns::from_header(&cells) {
                columns = named;
            }
            if cells.is_empty() || is_comment(&cells) {
                continue;
            }
            if is_heading && headings < MAX_HEADINGS {
                headings += 1;
                continue;
            }
            let row = parse_row(&cells, &columns, &dialect)
                .map_err(|problem| ParseError { line: line_of(&record, text), problem })?;
            rows.push(row);
        }
        if rows.is_empty() {
            let problem = "there is no row of size, allocation rate and live count".into();
            return Err(ParseError { line: None, problem });
        }
        Ok(Self { rows })
    }
}

fn starts_with_three_numbers(line: &str) -> bool {
    let delimiter = detect_delimiter(line);
    let first_cells = line.split(char::from(delimiter)).map(trim_cell).take(REQUIRED_CELLS);
    first_cells.filter_map(|cell| parse_number(cell, delimiter)).count() == REQUIRED_CELLS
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
    if !(REQUIRED_CELLS..=columns.count).contains(&cells.len()) {
        return Err(format!(
            "a row needs three cells (a size, an allocation rate and a live count), and this has {}",
            cells.len()
        ));
    }
    let size = parse_cell(cells, columns.size, dialect)?;
    let size_cell = cells[columns.size];
    // A size such as `1.000` parses as 1, but may have been meant as a thousand.
    if size.fract() != 0.0 || may_have_thousands_mark(size_cell) || size > MAX_BLOCK_SIZE as f64 {
        return Err(format!(
            "the size `{size_cell}` must be a whole number of bytes up to 2 GiB, with no separators"
        ));
    }
    Ok(Row {
        // `malloc(0)` is valid, but a heap is never asked for 0 bytes.
        size: (size as u32).max(1),
        rate: parse_cell(cells, columns.rate, dialect)?,
        live: parse_cell(cells, columns.live, dialect)?,
    })
}

/// Reads the number in one column of a row, which must not be negative.
fn parse_cell(cells: &[&str], column: usize, dialect: &Dialect) -> Result<f64, String> {
    let cell = cells.get(column).copied().unwrap_or_default();
    if cell.is_empty() {
        return Err(format!("cell {} is empty", column + 1));
    }
    let quoted: String = cell.escape_debug().take(MAX_QUOTED_CHARS).collect();
    if dialect.is_ambiguous(cell) {
        return Err(format!("`{quoted}` is ambiguous; write it with no mark between thousands"));
    }
    match dialect.number(cell) {
        Some(number) if number >= 0.0 => Ok(number),
        _ => Err(format!("`{quoted}` is not a number from 0 up")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_table_reads_the_same() {
        let expected = Profile::parse("16,2.5,100\n4096,0.5,3\n").unwrap();
        assert_eq!(expected.rows[1], Row { size: 4096, rate: 0.5, live: 3.0 });
        for text in [
            "Größen, März\nsize,rate,live\n\n16, 2.5, 100  \n4096,0.5,3,\n,,\n",
            "Größe;Rate;Anzahl\n16;2,5;100\n4096;0,5;3\n",
            "16\t2,5\t1e2\n\"4096\"\t0.5\t3",
            "live count,size,allocation rate\n100,16,2.5\n3,4096,0.5\n",
            "# live,size,rate\n100,16,2.500\n#1,8,1\n3,4096,0.5\n####\n# The end; really",
            "16;2,500;100\n4096;0,500;3\n",
        ] {
            assert!(Profile::recognizes(text), "{text}");
            assert_eq!(Profile::parse(text).as_ref(), Ok(&expected), "{text}");
        }
    }

    #[test]
    fn a_doubtful_row_is_named_by_its_line() {
        for text in [
            "8,1,1\n\n16,2,5,100",
            "8;1;1\n\n1.000;1;1",
            "8,1,1\n\n16,-1,1",
            "8,1,1\n\n16,1",
            "8,1,1\n\nsize,rate,live",
            "a\nb\n1x,1,1",
            "8,1,1\n\n#DIV/0!,1,1",
            "8;1;1\n\n#NV;1;1",
            "8;0,5;1\n\n16;1;1.000",
            "8\t0.5\t1\n\n16\t1\t1,000",
        ] {
            assert_eq!(Profile::parse(text).unwrap_err().line, Some(3), "{text}");
        }
        assert_eq!(Profile::parse("8,1,1\n16,,1").unwrap_err().problem, "cell 2 is empty");
    }
}
