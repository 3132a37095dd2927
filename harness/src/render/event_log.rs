//! What `weir replay` prints: each pool's figures after the replay, beside those in the event log.

use serde_json::{Value, json};

use super::{Document, Row};
use crate::analysis::event_log::{CollectionFigures, PoolFigures, Replay};

fn row(label: &str, figures: PoolFigures) -> Row {
    let mut cells = vec![label.to_owned()];
    cells.extend(<[u64; 6]>::from(figures).map(|bytes| bytes.to_string()));
    Row::Cells(cells)
}

fn collections_row(label: &str, figures: CollectionFigures) -> Row {
    let mut cells = vec![label.to_owned()];
    let numbers = [figures.count, figures.failed_commits, figures.kept_bytes];
    cells.extend(numbers.map(|number| number.to_string()));
    Row::Cells(cells)
}

/// Adds the table of the collected pools, if there are any.
fn add_collections(document: &mut Document, replay: &Replay) {
    let mut rows = Vec::new();
    for ending in &replay.endings {
        if let Some(compared) = ending.collections {
            rows.push(Row::Group(format!("pool {}, {}", ending.pool, ending.class)));
            rows.push(collections_row("logged", compared.logged));
            rows.push(collections_row("replayed", compared.replayed));
        }
    }
    if !rows.is_empty() {
        document.table(&["collections", "count", "failed commits", "bytes kept by the last"], rows);
    }
}

pub(crate) fn document(replay: &Replay) -> Document {
    let mut header = vec!["bytes"];
    header.extend(PoolFigures::NAMES);
    let mut rows = Vec::new();
    for ending in &replay.endings {
        rows.push(Row::Group(format!("pool {}, {}", ending.pool, ending.class)));
        if let Some(logged) = ending.logged {
            rows.push(row("logged", logged));
        }
        rows.push(row("replayed", ending.replayed));
    }
    let mut document = Document::default();
    document.table(&header, rows);
    add_collections(&mut document, replay);
    document.text(if replay.matches_log() {
        "Every pool ended as it did in the log."
    } else {
        "Not every pool ended as it did in the log."
    });
    document
}

pub(crate) fn json(replay: &Replay) -> Value {
    json!({
        "format": 1,
        "same": replay.matches_log(),
        "figures": PoolFigures::NAMES,
        "pools": replay.endings,
    })
}
