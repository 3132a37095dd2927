//! `weir check`.

use serde_json::json;

use super::options::{Allocators, Workloads};
use crate::base::error::{Error, Outcome, Result, quoted};
use crate::harness::Registry;
use crate::model::plan::Plan;
use crate::model::suite::Source;
use crate::render::{Document, Format, Row, number, size};
use crate::system::libraries::Library;

/// Validates a suite and lists its cases, without running anything
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir check suite.yaml")]
pub(super) struct Args {
    #[command(flatten)]
    workloads: Workloads,
    #[command(flatten)]
    allocators: Allocators,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    let mut suite = args.workloads.open(registry)?;
    args.allocators.apply(&mut suite, registry)?;
    for spec in &suite.allocators {
        if let Source::Library(name) = &spec.source
            && name != "weir"
        {
            Library::find(name, &suite.folder).map_err(|error| {
                Error::new(error).at(format_args!("the allocator {}", quoted(&spec.name)))
            })?;
        }
    }
    let (mut rows, mut cases) = (Vec::new(), Vec::new());
    for race in Plan::new(&suite, registry, None)?.races {
        let (task, job) = (&race.task, race.task.job());
        let (ops, live) =
            (job.and_then(|it| it.ops()).map(|it| it as f64), job.map(|it| it.live_bytes() as f64));
        rows.push(Row::Group(task.name()));
        for spec in &race.entrants {
            rows.push(Row::Cells(vec![spec.name.clone(), number(ops), size(live)]));
            cases.push(
                json!({"workload": task.workload, "allocator": spec.name, "threads": task.threads}),
            );
        }
    }
    let mut document = Document::default();
    document.table(&["allocator", "allocations", "live, about"], rows);
    document.text(format!(
        "{} is valid: {} cases of {} trials.",
        suite.name,
        cases.len(),
        suite.trials
    ));
    args.format
        .print(&json!({"suite": suite.to_value(), "cases": cases}), &document)
        .map(|()| Outcome::DONE)
}
