//! Output for people, apart from its format: a list of headings, paragraphs and tables.
//!
//! All its text is plain. Each format escapes it as it writes it, so a name that a user chose can
//! never become markup or a terminal's control code.

use super::colour::{Colour, Tone};
use super::{markdown, terminal};

#[derive(Clone, Debug, Default)]
pub(crate) struct Document {
    pub blocks: Vec<Block>,
}

#[derive(Clone, Debug)]
pub(crate) enum Block {
    Heading(String),
    /// A paragraph.
    Text(String),
    /// A line to copy, which is never wrapped.
    Code(String),
    Table {
        header: Vec<String>,
        rows: Vec<Row>,
    },
}

/// A row of a table.
#[derive(Clone, Debug)]
pub(crate) enum Row {
    /// Names the rows that follow.
    Group(String),
    Cells(Vec<String>),
    /// Cells, and the verdict on each, which a terminal shows by colour.
    Judged(Vec<String>, Vec<Tone>),
    /// A first cell, and a text that spans the other columns, such as why they have no figures.
    Remark(String, String),
}

/// Whether a table has any [`Row::Group`].
pub(super) fn has_groups(rows: &[Row]) -> bool {
    rows.iter().any(|row| matches!(row, Row::Group(_)))
}

/// Whether a column holds figures, and so is aligned to the right. The first always holds names.
pub(crate) fn is_numeric(rows: &[Row], column: usize) -> bool {
    let is_figure = |cell: &String| {
        matches!(cell.trim_end(), "" | "-" | "failed")
            || cell.starts_with('+')
            || cell.trim_start_matches('-').starts_with(|first: char| first.is_ascii_digit())
    };
    let fits = |row: &Row| match row {
        Row::Cells(cells) | Row::Judged(cells, _) => cells.get(column).is_none_or(is_figure),
        Row::Group(_) | Row::Remark(..) => true,
    };
    column > 0 && rows.iter().all(fits)
}

impl Document {
    pub fn heading(&mut self, text: impl ToString) {
        self.blocks.push(Block::Heading(text.to_string()));
    }

    pub fn text(&mut self, text: impl ToString) {
        self.blocks.push(Block::Text(text.to_string()));
    }

    pub fn code(&mut self, text: impl ToString) {
        self.blocks.push(Block::Code(text.to_string()));
    }

    pub fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Row>) {
        let header = header.iter().map(ToString::to_string).collect();
        self.blocks.push(Block::Table { header, rows: rows.into_iter().collect() });
    }

    pub fn append(&mut self, other: Document) {
        self.blocks.extend(other.blocks);
    }

    /// The document as plain text that fits 80 columns.
    pub fn to_text(&self) -> String {
        self.write_with(|block| terminal::lines(block, Colour::Off))
    }

    /// The same text for standard output, in colour if that wants it.
    pub fn to_terminal(&self) -> String {
        let colour = Colour::of_standard_output();
        self.write_with(|block| terminal::lines(block, colour))
    }

    pub fn to_markdown(&self) -> String {
        self.write_with(markdown::lines)
    }

    /// The lines of each block, with an empty line between blocks.
    fn write_with(&self, lines: impl Fn(&Block) -> Vec<String>) -> String {
        let blocks: Vec<_> =
            self.blocks.iter().map(|block| lines(block).join("\n") + "\n").collect();
        blocks.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use unicode_width::UnicodeWidthStr;

    use super::terminal::COLUMNS;
    use super::*;

    /// A table that has `name` six times, in every kind of row.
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
        let initials =
            |line: &str| line.split_whitespace().map(|word| &word[..1]).collect::<String>();
        assert_eq!(
            text.lines().map(initials).collect::<Vec<_>>(),
            ["aab", "w12", "", "acd", "w34"]
        );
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
