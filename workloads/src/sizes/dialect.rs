//! How a size profile's CSV file writes its cells and numbers.
//!
//! Depending on its locale, a spreadsheet separates cells by commas, semicolons or tabs, and writes
//! a half as `0.5` or `0,5`. So `1,000` may be one or a thousand. This module infers the convention
//! from the whole file, and says which numbers stay ambiguous.

/// The conventions of one file.
pub(super) struct Dialect {
    /// The byte between cells.
    pub delimiter: u8,
    /// Whether some number in the file proves that its decimal mark is the comma.
    has_decimal_commas: bool,
}

impl Dialect {
    /// Infers the dialect of a text whose lines end in LF.
    pub fn detect(text: &str) -> Self {
        let delimiter = detect_delimiter(text);
        let mut cells = text.split([char::from(delimiter), '\n']).map(trim_cell);
        let has_decimal_commas = cells.any(|cell| proves_decimal_comma(cell, delimiter));
        Self { delimiter, has_decimal_commas }
    }

    /// The cell's value, if it is a finite number.
    pub fn number(&self, cell: &str) -> Option<f64> {
        parse_number(cell, self.delimiter)
    }

    /// Whether the cell has a mark that could stand between thousands, and that is not the file's
    /// decimal mark. `1.000` is ambiguous in a file that has decimal commas, and `1,000` in any
    /// other.
    pub fn is_ambiguous(&self, cell: &str) -> bool {
        let has_comma = cell.contains(',');
        may_have_thousands_mark(cell) && has_comma != self.has_decimal_commas
    }
}

/// The delimiter of the last line that is no comment. Earlier lines may be titles, but that one is
/// sure to be data.
pub(super) fn detect_delimiter(text: &str) -> u8 {
    let mut lines_from_end = text.rsplit(['\n', '\r']).map(str::trim);
    let last_row = lines_from_end.find(|line| !line.is_empty() && !line.starts_with('#'));
    match last_row {
        Some(row) if row.contains(';') => b';',
        Some(row) if row.contains('\t') => b'\t',
        _ => b',',
    }
}

/// A cell without the spaces and quotes around it.
pub(super) fn trim_cell(cell: &str) -> &str {
    cell.trim().trim_matches('"')
}

/// The cell's value, if it is a finite number. A comma is a decimal mark unless it is the
/// delimiter.
pub(super) fn parse_number(cell: &str, delimiter: u8) -> Option<f64> {
    let with_point = if delimiter == b',' { cell.to_owned() } else { cell.replace(',', ".") };
    with_point.parse().ok().filter(|value: &f64| value.is_finite())
}

/// Whether the cell looks like `1,000` or `12.500`, whose mark could stand between thousands.
pub(super) fn may_have_thousands_mark(cell: &str) -> bool {
    let Some((before, after)) = cell.split_once([',', '.']) else { return false };
    matches!(before.parse::<u32>(), Ok(1..1000))
        && after.len() == 3
        && after.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the cell is a number whose comma can only be a decimal mark.
///
/// A spreadsheet chooses semicolons because the comma is its decimal mark, so any comma between
/// semicolons is one. Between tabs, `1,000` proves nothing.
fn proves_decimal_comma(cell: &str, delimiter: u8) -> bool {
    cell.contains(',')
        && parse_number(cell, delimiter).is_some()
        && (delimiter == b';' || !may_have_thousands_mark(cell))
}
