//! What `weir list` shows: allocators, parameters, pool classes, patterns and shipped suites.
//!
//! Each item is built as its JSON object, and the table is made from those, so the two always
//! agree.

use serde_json::{Value, json};
use weir_alloc::params::{Bytes, GENERAL, Param};
use weir_workloads::{Key, KeyKind};

use super::{Document, Row};
use crate::model::registry::Registry;
use crate::model::suite::shipped;

/// The JSON object of an allocator, a pool class, a pattern or a suite. `parameters` are its
/// settings.
fn item(name: &str, summary: &str, parameters: Vec<Value>) -> Value {
    json!({"name": name, "summary": summary, "parameters": parameters})
}

/// The JSON object of a parameter or a pattern's key, which a suite can give a value. `values` says
/// which are allowed.
fn setting(name: &str, help: &str, default: impl ToString, values: impl ToString) -> Value {
    json!({
        "name": name,
        "summary": help,
        "default": default.to_string(),
        "values": values.to_string(),
    })
}

/// The settings for some of weir's parameters.
fn parameters(params: &[&Param]) -> Vec<Value> {
    params
        .iter()
        .map(|param| setting(param.name, param.help, param.kind.show(param.default), param.kind))
        .collect()
}

/// The setting for one of a pattern's keys.
fn pattern_key(key: &Key) -> Value {
    match key.kind {
        KeyKind::Count { min, max, default } => {
            setting(key.name, key.help, default, format!("a number from {min} to {max}"))
        }
        KeyKind::Bytes { min, max, default } => setting(
            key.name,
            key.help,
            Bytes(default),
            format!("a size from {} to {}", Bytes(min), Bytes(max)),
        ),
        KeyKind::Choice(words) => setting(
            key.name,
            key.help,
            words.first().unwrap_or(&""),
            format!("one of {}", words.join(", ")),
        ),
        _ => setting(key.name, key.help, "", ""),
    }
}

/// The comment on the first line of a suite's text.
fn suite_summary(text: &str) -> &str {
    text.lines().next().unwrap_or_default().trim_start_matches(['#', ' '])
}

/// An item's row, followed by an indented one for each of its settings.
fn rows(item: &Value, indent: &str) -> Vec<Row> {
    let field = |key: &str| item[key].as_str().unwrap_or_default();
    let mut description = field("summary").to_owned();
    if item.get("default").is_some() {
        description += &format!(": {}; default {}", field("values"), field("default"));
    }
    let mut table = vec![Row::Cells(vec![format!("{indent}{}", field("name")), description])];
    for setting in item["parameters"].as_array().into_iter().flatten() {
        table.extend(rows(setting, "  "));
    }
    table
}

/// One kind of thing that is listed.
struct Section {
    /// Its key in the JSON.
    key: &'static str,
    heading: &'static str,
    items: Vec<Value>,
}

/// Everything that a suite can name.
pub(crate) struct Listing {
    sections: Vec<Section>,
}

impl Listing {
    pub fn new(registry: &Registry) -> Self {
        let allocators = registry
            .allocators
            .iter()
            .map(|allocator| item(&allocator.name, allocator.summary, vec![]));
        let classes = weir_alloc::classes::ALL
            .iter()
            .map(|class| item(class.name, class.summary, parameters(class.params)));
        let patterns = registry.patterns.iter().map(|pattern| {
            item(pattern.name, pattern.summary, pattern.keys.iter().map(pattern_key).collect())
        });
        let suites =
            shipped::SUITES.iter().map(|(name, text)| item(name, suite_summary(text), vec![]));
        let sections = vec![
            Section { key: "allocators", heading: "Allocators", items: allocators.collect() },
            Section { key: "parameters", heading: "weir's parameters", items: parameters(GENERAL) },
            Section { key: "pool_classes", heading: "Pool classes", items: classes.collect() },
            Section { key: "patterns", heading: "Patterns", items: patterns.collect() },
            Section { key: "suites", heading: "Shipped suites", items: suites.collect() },
        ];
        Self { sections }
    }

    pub fn json(&self) -> Value {
        self.sections.iter().map(|section| (section.key, json!(section.items))).collect()
    }

    pub fn document(&self) -> Document {
        let mut table = Vec::new();
        for section in &self.sections {
            table.push(Row::Group(section.heading.into()));
            table.extend(section.items.iter().flat_map(|item| rows(item, "")));
        }
        let mut document = Document::default();
        document.table(&["name", "what it is"], table);
        document
    }
}
