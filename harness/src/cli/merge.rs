//! `weir merge`: joins the results of `weir run --shard` into one file, and prints it as a run
//! would.

use std::path::PathBuf;

use super::show::Output;
use crate::analysis::regression::merge::merge;
use crate::base::error::{Outcome, Result};
use crate::base::files;
use crate::base::streams::warn;
use crate::model::registry::Registry;
use crate::model::result::Results;

/// Joins the shards of a run
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir merge shard-*.json --out result.json")]
pub(super) struct Args {
    /// One result for each shard
    #[arg(required = true, value_name = "RESULT")]
    shards: Vec<PathBuf>,
    /// The result file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let mut shards = Vec::new();
    for path in args.shards {
        let results = Results::read(&path)?;
        shards.push((path, results));
    }
    let whole = merge(shards)?;
    if !whole.run.other_machines.is_empty() {
        warn(
            "the shards ran on different kinds of machine; each workload's ratios are still from one",
        );
    }
    files::write(&args.out, &files::json(&whole))?;
    args.output.print(&whole)?;
    Ok(Outcome::DONE)
}
