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

/// The delimiter of the last line, which is sure to be data.
fn delimiter(text: &str) -> u8 {
    let last = text.trim_end().rsplit(['\n', '\r']).next().unwrap_or_default().trim_start();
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
            let cells =
                line.split(char::from(delimiter(line))).map(|cell| cell.trim().trim_matches('"'));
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
            let mut cells: Vec<_> =
                record.iter().map(|cell| cell.trim().trim_matches('"')).collect();
            cells.truncate(
                cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1),
            );
            if cells.first().is_none_or(|first| first.starts_with('#')) {
                continue;
            }
            let is_text = |cell: &&str| number(cell, delimiter).is_none();
            if rows.is_empty() && headings < MAX_HEADINGS && cells.iter().all(is_text) {
                if let Some(named) = columns(&cells) {
                    (order, width) = (named, cells.len());
                }
                headings += 1;
                continue;
            }
            if !(3..=width).contains(&cells.len()) {
                return Err((
                    line,
                    format!(
                        "a row needs a size, an allocation rate and a live count, and this has {} cells",
                        cells.len()
                    ),
                ));
            }
            let [size, rate, live] = order.map(|at| {
                let cell = cells.get(at).copied().unwrap_or_default();
                let shown: String = cell.escape_debug().take(40).collect();
                number(cell, delimiter)
                    .filter(|&it| it >= 0.0)
                    .ok_or((line, format!("`{shown}` is not a number from 0 up")))
            });
            let (size, cell) = (size?, cells[order[0]]);
            let is_grouped = cell
                .rsplit_once([',', '.'])
                .is_some_and(|(_, digits)| digits.len() == 3 && !digits.contains(['e', 'E']));
            if size.fract() != 0.0 || is_grouped || size > MAX_BLOCK_SIZE as f64 {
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
        ] {
            assert_eq!(Profile::parse(text).unwrap_err().0, Some(3), "{text}");
        }
    }
}
