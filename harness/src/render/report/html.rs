//! Writes a document, and the sections of a report, as HTML. All text is escaped here.

use super::plots::Plot;
use crate::base::text::printable;
use crate::render::{Block, Document, Row, is_numeric};

/// Makes text safe both in an element and in an attribute in double quotes.
pub(super) fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// An element that holds only text.
pub(super) fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escape(text))
}

pub(super) fn document(document: &Document) -> String {
    let block = |block: &Block| match block {
        Block::Heading(text) => tag("h3", text),
        Block::Text(text) => tag("p", text),
        Block::Code(text) => tag("pre", text),
        Block::Table { header, rows } => table(header, rows),
    };
    document.blocks.iter().map(block).collect()
}

fn table(header: &[String], rows: &[Row]) -> String {
    let columns = header.len();
    let classes: Vec<_> = (0..columns)
        .map(|column| if is_numeric(rows, column) { r#" class="figure""# } else { "" })
        .collect();
    let cells_as = |element: &str, cells: &[String]| -> String {
        cells
            .iter()
            .zip(&classes)
            .map(|(cell, class)| format!("<{element}{class}>{}</{element}>", escape(cell)))
            .collect()
    };
    let mut body = format!("<tr>{}</tr>", cells_as("th", header));
    for row in rows {
        let cells = match row {
            Row::Group(name) => format!(r#"<th colspan="{columns}">{}</th>"#, escape(name)),
            Row::Cells(cells) | Row::Judged(cells, _) => cells_as("td", cells),
            Row::Remark(first, text) => {
                format!(
                    r#"{}<td colspan="{}">{}</td>"#,
                    tag("td", first),
                    columns - 1,
                    escape(text)
                )
            }
        };
        body += &format!("<tr>{cells}</tr>");
    }
    format!(r#"<div class="scroll"><table>{body}</table></div>"#)
}

/// A part of the page: a heading, plots, and the tables behind them.
#[derive(Default)]
pub(super) struct Section<'a> {
    pub heading: &'a str,
    pub plots: Vec<Plot>,
    /// Whether the plots get the style sheet's wider columns.
    pub is_wide: bool,
    pub tables: Document,
}

impl<'a> Section<'a> {
    pub fn new(heading: &'a str, plots: Vec<Plot>) -> Self {
        Self { heading, plots, ..Self::default() }
    }

    /// Empty if there are neither plots nor tables. Under plots, the tables are folded away.
    pub fn to_html(&self) -> String {
        let tables = document(&self.tables);
        let mut html = tag("h2", self.heading);
        if self.plots.is_empty() {
            return if tables.is_empty() { String::new() } else { html + &tables };
        }
        let class = if self.is_wide { "wide" } else { "" };
        html += &format!(r#"<div class="plots {class}">"#);
        for Plot { caption, svg } in &self.plots {
            html += &format!("<figure>{}{svg}</figure>\n", tag("figcaption", caption));
        }
        html += "</div>";
        if !tables.is_empty() {
            html += &format!("<details><summary>The figures</summary>{tables}</details>");
        }
        html
    }
}
