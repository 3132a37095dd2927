//! `weir list`.

use serde_json::{Value, json};
use weir_alloc::params::{Bytes, GENERAL, Param};
use weir_workloads::{Key, KeyKind};

use crate::base::error::{Outcome, Result};
use crate::harness::Registry;
use crate::model::suite::shipped;
use crate::render::{Document, Format, Row};

/// Lists allocators, pool classes and their parameters, patterns and shipped suites
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir list --format markdown")]
pub(super) struct Args {
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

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

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    let item = |name: &str, summary: &str, parameters: Vec<Value>| {
        json!({
            "name": name,
            "summary": summary,
            "parameters": parameters,
        })
    };
    let comment =
        |text: &'static str| text.lines().next().unwrap_or_default().trim_start_matches(['#', ' ']);
    let sections: [(_, _, Vec<_>); 5] = [
        (
            "allocators",
            "Allocators",
            registry.allocators.iter().map(|(it, _)| item(&it.name, it.summary, vec![])).collect(),
        ),
        ("parameters", "weir's parameters", GENERAL.iter().map(param).collect()),
        (
            "pool_classes",
            "Pool classes",
            weir_alloc::classes::ALL
                .iter()
                .map(|it| item(it.name, it.summary, it.params.iter().map(param).collect()))
                .collect(),
        ),
        (
            "patterns",
            "Patterns",
            registry
                .patterns
                .iter()
                .map(|it| item(it.name, it.summary, it.keys.iter().map(key).collect()))
                .collect(),
        ),
        (
            "suites",
            "Shipped suites",
            shipped::SUITES.iter().map(|(name, text)| item(name, comment(text), vec![])).collect(),
        ),
    ];
    let group = |(_, heading, items): &(_, &str, Vec<Value>)| {
        [vec![Row::Group(heading.to_string())], items.iter().flat_map(|it| rows(it, "")).collect()]
            .concat()
    };
    let mut document = Document::default();
    document.table(&["name", "what it is"], sections.iter().flat_map(group));
    let data: indexmap::IndexMap<_, _> =
        sections.iter().map(|(key, _, items)| (key, items)).collect();
    args.format.print(&data, &document).map(|()| Outcome::DONE)
}
