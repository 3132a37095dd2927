//! `weir replay`.

use std::path::PathBuf;

use weir_alloc::classes::CLASS;

use crate::analysis::event_log::{Ending, FIGURES, Replayer};
use crate::base::error::{Error, Outcome, Result, unknown};
use crate::harness::Registry;
use crate::model::suite::{Axis, fold};
use crate::render::{self, Document, Format, Row};

/// Repeats each call of an event log, and sets the pools' sizes and counts beside the logged ones
#[derive(clap::Args)]
#[command(
    after_help = "To time a log under any allocator or class, name it as a workload's `trace`.\n\n\
                        Example:\n  weir replay app.events --set buffer_size:16k"
)]
pub(super) struct Args {
    /// From `Arena::with_log`, with buffer events
    log: PathBuf,
    /// Parameters in place of the logged ones
    #[arg(long, value_name = "NAME:VALUE", value_delimiter = ',')]
    set: Vec<String>,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

fn setting(entry: &str) -> Result<(String, String)> {
    let (name, value) = entry.split_once(':').unwrap_or((entry, ""));
    let of_classes = weir_alloc::classes::ALL.iter().flat_map(|class| class.params);
    let known = weir_alloc::params::GENERAL
        .iter()
        .chain(of_classes)
        .map(|it| it.name)
        .collect::<indexmap::IndexSet<_>>();
    let param = Axis::declarations(&fold(name))
        .next()
        .filter(|it| it.name != CLASS.name)
        .ok_or_else(|| unknown("parameter", name, known))?;
    param.parse(value).map(|_| (param.name.into(), value.into())).map_err(Error::new)
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let mut replayer = Replayer::default();
    replayer.overrides = args.set.iter().map(|entry| setting(entry)).collect::<Result<_>>()?;
    if weir_workloads::trace::for_each_line(&args.log, |line| replayer.line(line))
        .map_err(Error::new)?
    {
        render::warn(format_args!(
            "{} is cut off; the calls before the cut are used",
            args.log.display()
        ));
    }
    let endings = replayer.finish();
    if endings.is_empty() {
        return Err(Error::new("it has no pool").at(args.log.display()));
    }
    let row = |name: &str, figures: [u64; 6]| {
        Row::Cells([name.into()].into_iter().chain(figures.map(|it| it.to_string())).collect())
    };
    let rows = |it: &Ending| {
        [
            Some(Row::Group(format!("pool {}, {}", it.pool, it.class))),
            it.logged.map(|it| row("logged", it)),
            Some(row("replayed", it.replayed)),
        ]
    };
    let is_same = endings.iter().all(|it| it.logged == Some(it.replayed));
    let mut document = Document::default();
    document.table(&[&["bytes"][..], &FIGURES].concat(), endings.iter().flat_map(rows).flatten());
    document.text(if is_same {
        "Every pool ended as it did in the log."
    } else {
        "Not every pool ended as it did in the log."
    });
    args.format
        .print(
            &serde_json::json!({
                "format": 1,
                "same": is_same,
                "figures": FIGURES,
                "pools": endings,
            }),
            &document,
        )
        .map(|()| Outcome::DONE)
}
