//! What `weir list` shows: allocators, parameters, pool classes, patterns and shipped suites.

use serde_json::{Value, json};
use weir_alloc::params::{Bytes, GENERAL, Param};
use weir_workloads::{Key, KeyKind};

use super::{Document, Row};
use crate::model::registry::Registry;
use crate::model::suite::shipped;

fn setting(name: &str, help: &str, default: impl ToString, values: impl ToString) -> Value {
    json!({"name": name, "summary": help, "default": default.to_string(), "values": values.to_string()})
}

fn param(param: &&Param) -> Value {
    setting(param.name, param.help, param.kind.show(param.default), param.kind)
}

fn key(key: &Key) -> Value {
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

fn rows(item: &Value, indent: &str) -> Vec<Row> {
    let text = |key: &str| item[key].as_str().unwrap_or_default();
    let values =
        item.get("default").map(|_| format!(": {}; default {}", text("values"), text("default")));
    let own = Row::Cells(vec![
        format!("{indent}{}", text("name")),
        text("summary").to_owned() + &values.unwrap_or_default(),
    ]);
    [own]
        .into_iter()
        .chain(item["parameters"].as_array().into_iter().flatten().flat_map(|it| rows(it, "  ")))
        .collect()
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
        let item = |name: &str, summary: &str, parameters: Vec<Value>| {
            json!({
                "name": name,
                "summary": summary,
                "parameters": parameters,
            })
        };
        let comment = |text: &'static str| {
            text.lines().next().unwrap_or_default().trim_start_matches(['#', ' '])
        };
        let sections = vec![
            Section {
                key: "allocators",
                heading: "Allocators",
                items: registry
                    .allocators
                    .iter()
                    .map(|it| item(&it.name, it.summary, vec![]))
                    .collect(),
            },
            Section {
                key: "parameters",
                heading: "weir's parameters",
                items: GENERAL.iter().map(param).collect(),
            },
            Section {
                key: "pool_classes",
                heading: "Pool classes",
                items: weir_alloc::classes::ALL
                    .iter()
                    .map(|it| item(it.name, it.summary, it.params.iter().map(param).collect()))
                    .collect(),
            },
            Section {
                key: "patterns",
                heading: "Patterns",
                items: registry
                    .patterns
                    .iter()
                    .map(|it| item(it.name, it.summary, it.keys.iter().map(key).collect()))
                    .collect(),
            },
            Section {
                key: "suites",
                heading: "Shipped suites",
                items: shipped::SUITES
                    .iter()
                    .map(|(name, text)| item(name, comment(text), vec![]))
                    .collect(),
            },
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
