//! The pools of a replayed event log, each beside the log's own figures.

use serde_json::{Value, json};

use super::{Document, Row};
use crate::analysis::event_log::{Ending, PoolFigures, Replay};

pub(crate) fn document(replay: &Replay) -> Document {
    let row = |name: &str, figures: PoolFigures| {
        Row::Cells(
            [name.into()]
                .into_iter()
                .chain(<[u64; 6]>::from(figures).map(|it| it.to_string()))
                .collect(),
        )
    };
    let rows = |it: &Ending| {
        [
            Some(Row::Group(format!("pool {}, {}", it.pool, it.class))),
            it.logged.map(|it| row("logged", it)),
            Some(row("replayed", it.replayed)),
        ]
    };

    let mut document = Document::default();
    document.table(
        &[&["bytes"][..], &PoolFigures::NAMES].concat(),
        replay.endings.iter().flat_map(rows).flatten(),
    );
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
