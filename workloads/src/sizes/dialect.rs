//! How a size profile's CSV file writes its cells and numbers.
//!
//! Depending on its locale, a spreadsheet separates cells by commas, semicolons or tabs, writes a
//! half as `0.5` or `0,5`, and may put the other mark between thousands. So `1,000` may be one or a
//! thousand. This module infers the convention from the whole file, and says which numbers stay
//! ambiguous.

/// These stand between thousands in some locales, and are never a decimal mark: three kinds of
/// space, and two of apostrophe.
const OTHER_SEPARATORS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// What a comma or a point does in a number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Decimal,
    Thousands,
}

/// The roles in which some number of the file proves a mark to be used.
#[derive(Clone, Copy, Default)]
struct Evidence {
    is_decimal: bool,
    is_thousands: bool,
}

/// The conventions of one file. A role is `None` if the file leaves it in doubt.
pub(super) struct Dialect {
    comma: Option<Role>,
    point: Option<Role>,
}

impl Dialect {
    /// Infers the dialect from the cells of a text's data.
    pub fn detect(text: &str, cells: &[&str]) -> Self {
        let mut comma = Evidence::default();
        let mut point = Evidence::default();
        let numbers = || cells.iter().filter(|cell| is_number(cell));
        for cell in numbers().filter(|cell| !may_have_thousands_mark(cell)) {
            let decimal = decimal_mark(cell);
            for (mark, evidence) in [(',', &mut comma), ('.', &mut point)] {
                if decimal == Some(mark) {
                    evidence.is_decimal = true;
                } else if cell.contains(mark) {
                    evidence.is_thousands = true;
                }
            }
        }

        let delimiter = detect_delimiter(text);
        let has_commas = numbers().any(|cell| cell.contains(','));
        let comma_role = match (comma.is_decimal, comma.is_thousands) {
            (true, true) => None,
            (true, false) => Some(Role::Decimal),
            (false, true) => Some(Role::Thousands),
            (false, false) if point.is_thousands => Some(Role::Decimal),
            // Among commas, a number with one is in quotes, which is how thousands are written.
            (false, false) if delimiter == b',' => Some(Role::Thousands),
            (false, false) if point.is_decimal => {
                has_quoted_thousands(text, delimiter).then_some(Role::Thousands)
            }
            // A spreadsheet chooses semicolons because the comma is its decimal mark.
            (false, false) if delimiter == b';' && has_commas => Some(Role::Decimal),
            (false, false) => None,
        };
        let point_role = match (point.is_decimal, point.is_thousands) {
            (true, true) => None,
            (false, true) => Some(Role::Thousands),
            (_, false) if comma_role == Some(Role::Decimal) => None,
            (_, false) => Some(Role::Decimal),
        };
        Self { comma: comma_role, point: point_role }
    }

    /// The role of the mark in a cell that [may have a thousands mark](may_have_thousands_mark).
    pub fn role_in(&self, cell: &str) -> Option<Role> {
        if cell.contains(',') { self.comma } else { self.point }
    }

    /// Whether the cell could be read in two ways.
    pub fn is_ambiguous(&self, cell: &str) -> bool {
        may_have_thousands_mark(cell) && self.role_in(cell).is_none()
    }

    /// The cell's value, if it is a finite number.
    pub fn number(&self, cell: &str) -> Option<f64> {
        if may_have_thousands_mark(cell) && self.role_in(cell) == Some(Role::Thousands) {
            return parse_number(cell, None);
        }
        parse_number(cell, decimal_mark(cell))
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

/// Whether the cell is a number in some dialect.
pub(super) fn is_number(cell: &str) -> bool {
    parse_number(cell, decimal_mark(cell)).is_some()
}

/// Whether the cell looks like `1,000` or `12.500`, whose mark could stand between thousands.
pub(super) fn may_have_thousands_mark(cell: &str) -> bool {
    let Some((before, after)) = cell.split_once([',', '.']) else { return false };
    matches!(before.parse::<u32>(), Ok(1..1000)) && after.len() == 3 && is_digits(after)
}

/// Whether a cell such as `"1,000"` is in quotes that its delimiter does not need. A spreadsheet
/// adds those to a number with commas between its thousands.
fn has_quoted_thousands(text: &str, delimiter: u8) -> bool {
    let cells = text.split([char::from(delimiter), '\n']).map(str::trim);
    let mut quoted = cells.filter(|cell| cell.starts_with('"')).map(trim_cell);
    quoted.any(|cell| cell.contains(',') && may_have_thousands_mark(cell))
}

/// The cell's last comma or point, unless it is repeated and so must stand between thousands.
fn decimal_mark(cell: &str) -> Option<char> {
    let last = cell.chars().rfind(|letter| matches!(letter, ',' | '.'))?;
    (cell.matches(last).count() == 1).then_some(last)
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The cell's value, if it is a finite number with this decimal mark.
fn parse_number(cell: &str, decimal_mark: Option<char>) -> Option<f64> {
    let parts = decimal_mark.and_then(|mark| cell.split_once(mark));
    let plain = match parts {
        Some((whole, fraction)) => format!("{}.{fraction}", without_separators(whole)?),
        None => without_separators(cell)?,
    };
    plain.parse().ok().filter(|value: &f64| value.is_finite())
}

/// The whole part of a number without the marks between its thousands. `None` if they are misplaced.
fn without_separators(whole: &str) -> Option<String> {
    let is_separator =
        |letter: &char| matches!(letter, ',' | '.') || OTHER_SEPARATORS.contains(letter);
    let Some(separator) = whole.chars().find(is_separator) else { return Some(whole.into()) };
    let groups: Vec<_> = whole.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else { return None };
    // India writes 12,34,567.
    let has_even_middle = [2, 3].iter().any(|&len| middle.iter().all(|group| group.len() == len));
    let is_grouped = (1..=3).contains(&first.len()) && has_even_middle && last.len() == 3;
    let digits = groups.concat();
    (is_grouped && is_digits(&digits)).then_some(digits)
}
