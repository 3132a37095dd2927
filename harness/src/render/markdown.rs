//! Writes the blocks of a document as GitHub's Markdown, for a pull request or a page.

use super::document::{Block, Row, is_numeric};
use crate::base::text::printable;

/// An invisible character. It keeps GitHub from recognizing a link or a mention.
const WORD_JOINER: char = '\u{2060}';

pub(super) fn lines(block: &Block) -> Vec<String> {
    match block {
        Block::Heading(text) => vec![format!("### {}", escape(text))],
        Block::Text(text) => vec![escape(text)],
        Block::Code(text) => printable(text).lines().map(|line| format!("    {line}")).collect(),
        Block::Table { header, rows } => table(header, rows),
    }
}

/// The text on one line, with every character escaped that could start markup, a link or a mention.
fn escape(text: &str) -> String {
    let text = printable(text).replace('\n', " ");
    let mut escaped = String::new();
    for (offset, letter) in text.char_indices() {
        let (before, rest) = text.split_at(offset);
        match letter {
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '&' => escaped += "&amp;",
            '@' => escaped.extend([letter, WORD_JOINER]),
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '#' | '~' | '$' | '!' => {
                escaped.extend(['\\', letter])
            }
            ':' if rest.starts_with("://") => escaped.extend([WORD_JOINER, letter]),
            '.' if before.ends_with("www") => escaped.extend([WORD_JOINER, letter]),
            _ => escaped.push(letter),
        }
    }
    escaped
}

fn table(header: &[String], rows: &[Row]) -> Vec<String> {
    // Markdown has no cells that span columns, so a short row is filled with empty ones.
    let line = |mut cells: Vec<String>| {
        cells.resize(header.len(), String::new());
        format!("| {} |", cells.join(" | "))
    };
    let escape_all = |cells: &[String]| cells.iter().map(|cell| escape(cell)).collect();
    let alignment = |column| String::from(if is_numeric(rows, column) { "--:" } else { "---" });

    let mut lines = vec![line(escape_all(header))];
    lines.push(line((0..header.len()).map(alignment).collect()));
    for row in rows {
        lines.push(line(match row {
            Row::Group(name) => vec![format!("**{}**", escape(name))],
            Row::Cells(cells) | Row::Judged(cells, _) => escape_all(cells),
            Row::Remark(first, text) => vec![escape(first), escape(text)],
        }));
    }
    lines
}
