//! Size profiles: a table of size, allocation rate and live count.

use std::io::Read;
use std::path::Path;

use crate::input::{Input, decode};
use crate::{Error, MAX_BLOCK_SIZE};

const MAX_BYTES: u64 = 16 << 20;
/// Rows of text that may come before the numbers: a title, a note and a header.
const MAX_HEADINGS: usize = 5;
const NAMES: [&[&str]; 3] = [&["size", "bytes"], &["rate", "alloc"], &["live", "count"]];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Row {
    pub size: u32,
    pub rate: f64,
    pub live: f64,
}

#[derive(Debug, PartialEq)]
pub struct Profile {
    pub(crate) rows: Vec<Row>,
}

/// A comma can be a decimal mark only where it is not the delimiter.
fn number(cell: &str, delimiter: u8) -> Option<f64> {
    let cell = if delimiter == b',' { cell.to_owned() } else { cell.replace(',', ".") };
    cell.parse().ok().filter(|value: &f64| value.is_finite())
}

/// Whether a number's one mark could as well be between thousands.
fn looks_grouped(cell: &str) -> bool {
    cell.split_once([',', '.']).is_some_and(|(high, low)| {
        matches!(high.parse(), Ok(1..1000u32))
            && low.len() == 3
            && low.bytes().all(|it| it.is_ascii_digit())
    })
}

/// Semicolons stand between cells because commas are taken. Between tabs, `1,000` proves nothing.
fn has_decimal_commas(text: &str, delimiter: u8) -> bool {
    text.split([char::from(delimiter), '\n']).map(trimmed).any(|cell| {
        cell.contains(',')
            && number(cell, delimiter).is_some()
            && (delimiter == b';' || !looks_grouped(cell))
    })
}

fn trimmed(cell: &str) -> &str {
    cell.trim().trim_matches('"')
}

/// A spreadsheet's `#N/A`, `#DIV/0!` or `####` stands for a number, and starts no comment.
fn is_comment(cells: &[&str]) -> bool {
    let Some(rest) = cells[0].strip_prefix('#') else { return false };
    let is_error = rest.starts_with(|it: char| it == '#' || it.is_uppercase())
        && !rest.contains(|it: char| it == ' ' || it.is_lowercase());
    !is_error || cells.len() < 3
}

/// The delimiter of the last line that is no comment, which is sure to be data.
fn delimiter(text: &str) -> u8 {
    let mut lines = text.rsplit(['\n', '\r']).map(str::trim);
    let last = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
    b";\t".iter().copied().find(|&it| last.as_bytes().contains(&it)).unwrap_or(b',')
}

/// Where a header puts the three columns, if it names them all.
fn columns(header: &[&str]) -> Option<[usize; 3]> {
    let find = |word: &&str, taken: &[usize]| {
        (0..header.len())
            .find(|at| !taken.contains(at) && header[*at].to_lowercase().contains(*word))
    };
    let mut found = Vec::new();
    for names in NAMES {
        found.push(names.iter().find_map(|word| find(word, &found))?);
    }
    found.try_into().ok()
}

impl Profile {
    /// Whether the start of a file has a row of three numbers.
    pub(crate) fn recognizes(start: &str) -> bool {
        let is_row = |line: &str| {
            let cells = line.split(char::from(delimiter(line))).map(trimmed);
            cells.take(3).filter(|cell| number(cell, delimiter(line)).is_some()).count() == 3
        };
        start
            .split(['\n', '\r'])
            .filter(|line| !line.trim().is_empty())
            .take(2 * MAX_HEADINGS)
            .any(is_row)
    }

    pub(crate) fn read(path: &Path) -> Result<Self, Error> {
        Self::from_input(Input::open(path)?)
    }

    pub(crate) fn from_input(input: Input) -> Result<Self, Error> {
        let (path, mut bytes) = (input.path.clone(), Vec::new());
        input
            .take(MAX_BYTES + 1)
            .read_to_end(&mut bytes)
            .map_err(|cause| Error::file(&path, cause))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(Error::file(&path, "a profile may have at most 16 MiB"));
        }
        let text = decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n");
        Self::parse(&text).map_err(|(line, problem)| Error::File { path, line, problem })
    }

    fn parse(text: &str) -> Result<Self, (Option<u64>, String)> {
        let delimiter = delimiter(text);
        let has_decimal_commas = has_decimal_commas(text, delimiter);
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(text.as_bytes());
        let (mut rows, mut order, mut headings, mut width) = (Vec::new(), [0, 1, 2], 0, 3);
        for record in reader.records() {
            let record = record.map_err(|cause| (None, cause.to_string()))?;
            // The reader puts a record's start before any blank lines that it skipped.
            let line = record.position().map(|at| {
                at.line()
                    + text[at.byte() as usize..].bytes().take_while(|&it| it == b'\n').count()
                        as u64
            });
            let mut cells: Vec<_> = record.iter().map(trimmed).collect();
            cells.truncate(
                cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1),
            );
            let is_text = |cell: &&str| number(cell, delimiter).is_none();
            let is_heading = rows.is_empty() && cells.iter().all(is_text);
            // A header counts in a comment too.
            if is_heading && let Some(named) = columns(&cells) {
                (order, width) = (named, cells.len());
            }
            if cells.is_empty() || is_comment(&cells) {
                continue;
            }
            if is_heading && headings < MAX_HEADINGS {
                headings += 1;
                continue;
            }
            if !(3..=width).contains(&cells.len()) {
                return Err((
                    line,
                    format!(
                        "a row needs three cells (a size, an allocation rate and a live count), and this has {}",
                        cells.len()
                    ),
                ));
            }
            let [size, rate, live] = order.map(|at| {
                let cell = cells.get(at).copied().unwrap_or_default();
                if cell.is_empty() {
                    return Err((line, format!("cell {} is empty", at + 1)));
                }
                let shown: String = cell.escape_debug().take(40).collect();
                if looks_grouped(cell) && cell.contains(',') != has_decimal_commas {
                    let problem = "is ambiguous; write it with no mark between thousands";
                    return Err((line, format!("`{shown}` {problem}")));
                }
                number(cell, delimiter)
                    .filter(|&it| it >= 0.0)
                    .ok_or((line, format!("`{shown}` is not a number from 0 up")))
            });
            let (size, cell) = (size?, cells[order[0]]);
            if size.fract() != 0.0 || looks_grouped(cell) || size > MAX_BLOCK_SIZE as f64 {
                return Err((
                    line,
                    format!(
                        "the size `{cell}` must be a whole number of bytes up to 2 GiB, with no separators"
                    ),
                ));
            }
            rows.push(Row { size: (size as u32).max(1), rate: rate?, live: live? });
        }
        if rows.is_empty() {
            return Err((None, "there is no row of size, allocation rate and live count".into()));
        }
        Ok(Self { rows })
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
            assert_eq!(Profile::parse(text).unwrap_err().0, Some(3), "{text}");
        }
        assert_eq!(Profile::parse("8,1,1\n16,,1").unwrap_err().1, "cell 2 is empty");
    }
}
