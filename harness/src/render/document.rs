//! Headings, paragraphs and tables, for a terminal or as Markdown. All their text is plain.

use crate::base::text::printable;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const COLUMNS: usize = 80;
const GAP: usize = 2;
/// A column of text is not wrapped to less.
const NARROWEST: usize = 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Document(pub Vec<Block>);

#[derive(Clone, Debug)]
pub(crate) enum Block {
    Heading(String),
    Text(String),
    /// A line to copy, which is never wrapped.
    Code(String),
    /// A header, and rows.
    Table(Vec<String>, Vec<Row>),
}

#[derive(Clone, Debug)]
pub(crate) enum Row {
    /// Names the rows that follow.
    Group(String),
    Cells(Vec<String>),
    /// A first cell, and text in place of the others.
    Remark(String, String),
}

/// Lines of at most `width`, broken at spaces where there are any.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for paragraph in printable(text).lines() {
        let mut line = String::new();
        for letter in paragraph.chars() {
            if line.width() + letter.width().unwrap_or(0) > width {
                let rest = line
                    .rfind(' ')
                    .filter(|_| letter != ' ')
                    .map(|space| line.split_off(space))
                    .unwrap_or_default();
                lines.push(std::mem::replace(&mut line, rest.trim_start().into()));
                if letter == ' ' {
                    continue;
                }
            }
            line.push(letter);
        }
        lines.push(line);
    }
    lines
}

/// Whether a column holds figures, and so is aligned to the right.
pub(crate) fn is_numeric(rows: &[Row], column: usize) -> bool {
    let is_figure = |cell: &String| {
        cell.is_empty()
            || cell == "-"
            || cell.starts_with(|it: char| it.is_ascii_digit() || it == '+')
    };
    column > 0
        && rows.iter().all(|row| {
            if let Row::Cells(cells) = row { cells.get(column).is_none_or(is_figure) } else { true }
        })
}

/// A table that is too wide, as two that each have its first column.
fn in_halves(header: &[String], rows: &[Row]) -> Vec<String> {
    let half = |columns: std::ops::Range<usize>| {
        let pick = |cells: &[String]| -> Vec<_> {
            [0].into_iter().chain(columns.clone()).filter_map(|at| cells.get(at).cloned()).collect()
        };
        let part = |row: &Row| match row {
            Row::Cells(cells) => Some(Row::Cells(pick(cells))),
            Row::Remark(..) if columns.start > 1 => None,
            other => Some(other.clone()),
        };
        text_table(&pick(header), &rows.iter().filter_map(part).collect::<Vec<_>>())
    };
    let middle = header.len().div_ceil(2);
    [half(1..middle), half(middle..header.len())].join(&String::new())
}

fn text_table(header: &[String], rows: &[Row]) -> Vec<String> {
    let indent = if rows.iter().any(|row| matches!(row, Row::Group(_))) { "  " } else { "" };
    let mut widths: Vec<_> = header.iter().map(|cell| cell.width()).collect();
    for row in rows {
        match row {
            Row::Cells(cells) => widths
                .iter_mut()
                .zip(cells)
                .for_each(|(width, cell)| *width = cell.width().max(*width)),
            Row::Remark(first, _) => widths[0] = first.width().max(widths[0]),
            Row::Group(_) => {}
        }
    }
    let numeric: Vec<_> = (0..widths.len()).map(|at| is_numeric(rows, at)).collect();
    widths.iter_mut().for_each(|width| *width = COLUMNS.min(*width));
    // The widest column of text gives way, and its cells are wrapped.
    while indent.len() + widths.iter().map(|width| width + GAP).sum::<usize>() > COLUMNS + GAP {
        let can_give = |&at: &usize| !numeric[at] && widths[at] > NARROWEST;
        match (0..widths.len()).filter(can_give).max_by_key(|&at| widths[at]) {
            Some(widest) => widths[widest] -= 1,
            None if header.len() > 2 => return in_halves(header, rows),
            None => break,
        }
    }
    let lay_out = |cells: &[String], widths: &[usize], is_right: &dyn Fn(usize) -> bool| {
        let mut lines = Vec::new();
        // A name that is too long is easier to read on a line of its own than in pieces.
        let (mut cells, is_long) = (cells.to_vec(), cells[0].width() > widths[0]);
        lines.extend(
            is_long
                .then(|| wrap(&std::mem::take(&mut cells[0]), COLUMNS - indent.len()))
                .into_iter()
                .flatten(),
        );
        let wrapped: Vec<_> =
            cells.iter().zip(widths).map(|(cell, &width)| wrap(cell, width.max(2))).collect();
        for line in 0..wrapped.iter().map(Vec::len).max().unwrap_or(0) {
            let padded = wrapped.iter().enumerate().map(|(at, pieces)| {
                let piece = pieces.get(line).map_or("", String::as_str);
                let padding = " ".repeat(widths[at].saturating_sub(piece.width()));
                if is_right(at) { padding + piece } else { format!("{piece}{padding}") }
            });
            lines.push(padded.collect::<Vec<_>>().join(&" ".repeat(GAP)));
        }
        lines.into_iter().map(|line| format!("{indent}{}", line.trim_end())).collect::<Vec<_>>()
    };
    let row_lines = rows.iter().flat_map(|row| match row {
        Row::Group(name) => wrap(name, COLUMNS),
        Row::Cells(cells) => lay_out(cells, &widths, &|at| numeric[at]),
        Row::Remark(first, text) => {
            let rest = COLUMNS.saturating_sub(indent.len() + widths[0] + GAP);
            lay_out(&[first.clone(), text.clone()], &[widths[0], rest], &|_| false)
        }
    });
    lay_out(header, &widths, &|at| numeric[at]).into_iter().chain(row_lines).collect()
}

/// Every mark that could start markup, a link or a mention is escaped.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    let text = printable(text).replace('\n', " ");
    for (at, letter) in text.char_indices() {
        let starts_link = letter == ':' && text[at..].starts_with("://")
            || letter == '.' && text[..at].ends_with("www");
        match letter {
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '&' => escaped += "&amp;",
            '@' => escaped += "@\u{2060}",
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '#' | '~' | '$' | '!' => {
                escaped.extend(['\\', letter])
            }
            _ if starts_link => escaped.extend(['\u{2060}', letter]),
            _ => escaped.push(letter),
        }
    }
    escaped
}

fn markdown_table(header: &[String], rows: &[Row]) -> Vec<String> {
    let line = |cells: Vec<String>| {
        format!(
            "| {} |",
            (0..header.len())
                .map(|at| cells.get(at).map_or("", String::as_str))
                .collect::<Vec<_>>()
                .join(" | ")
        )
    };
    let escaped = |cells: &[String]| line(cells.iter().map(|cell| escape(cell)).collect());
    let rule = (0..header.len())
        .map(|at| if is_numeric(rows, at) { "--:" } else { "---" }.into())
        .collect();
    let body = rows.iter().map(|row| match row {
        Row::Group(name) => line(vec![format!("**{}**", escape(name))]),
        Row::Cells(cells) => escaped(cells),
        Row::Remark(first, text) => escaped(&[first.clone(), text.clone()]),
    });
    [escaped(header), line(rule)].into_iter().chain(body).collect()
}

impl Document {
    pub fn heading(&mut self, text: impl ToString) {
        self.0.push(Block::Heading(text.to_string()));
    }

    pub fn text(&mut self, text: impl ToString) {
        self.0.push(Block::Text(text.to_string()));
    }

    pub fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Row>) {
        self.0.push(Block::Table(
            header.iter().map(ToString::to_string).collect(),
            rows.into_iter().collect(),
        ));
    }

    fn join(&self, lines: impl Fn(&Block) -> Vec<String>) -> String {
        self.0.iter().map(|block| lines(block).join("\n") + "\n").collect::<Vec<_>>().join("\n")
    }

    /// It fits 80 columns, and has no colour.
    pub fn to_text(&self) -> String {
        self.join(|block| match block {
            Block::Heading(text) => {
                [wrap(text, COLUMNS), vec!["─".repeat(text.width().min(COLUMNS))]].concat()
            }
            Block::Text(text) => wrap(text, COLUMNS),
            Block::Code(text) => vec![printable(text)],
            Block::Table(header, rows) => text_table(header, rows),
        })
    }

    pub fn to_markdown(&self) -> String {
        self.join(|block| match block {
            Block::Heading(text) => vec![format!("### {}", escape(text))],
            Block::Text(text) => vec![escape(text)],
            Block::Code(text) => {
                printable(text).lines().map(|line| format!("    {line}")).collect()
            }
            Block::Table(header, rows) => markdown_table(header, rows),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(name: &str) -> Document {
        let mut document = Document::default();
        let rows = [
            Row::Group(name.into()),
            Row::Cells(vec![name.into(), "1.5".into()]),
            Row::Remark(name.into(), name.repeat(3)),
        ];
        document.table(&["name", "time"], rows);
        document
    }

    #[test]
    fn long_and_wide_names_fit_the_terminal_whole() {
        let text = sample(&"漢字x".repeat(40)).to_text();
        assert!(text.lines().all(|line| line.width() <= COLUMNS), "{text}");
        assert_eq!(text.matches('x').count(), 6 * 40);
    }

    #[test]
    fn figures_too_wide_for_one_table_go_in_two() {
        let mut document = Document::default();
        let figures = (1..=4).map(|digit| digit.to_string().repeat(20));
        let row = Row::Cells(["weir".into()].into_iter().chain(figures).collect());
        document.table(&["allocator", "a", "b", "c", "d"], [row]);
        let text = document.to_text();
        let words = |line: &str| line.split_whitespace().map(|it| &it[..1]).collect::<String>();
        assert_eq!(text.lines().map(words).collect::<Vec<_>>(), ["aab", "w12", "", "acd", "w34"]);
    }

    #[test]
    fn names_stay_plain_text() {
        let document = sample("<b>|[a](http://b) @c\x1b[2J");
        assert!(!document.to_text().contains('\x1b'));
        assert!(
            document.to_markdown().contains(
                "| &lt;b&gt;\\|\\[a\\](http\u{2060}://b) @\u{2060}c\u{fffd}\\[2J | 1.5 |"
            )
        );
    }
}
