//! `weir history`: adds a run to a folder of results over commits, or shows that folder's trends.

use std::path::{Path, PathBuf};

use super::options;
use crate::analysis::regression::history::{self, Entry};
use crate::base::error::{Error, Outcome, Result};
use crate::base::streams::print;
use crate::model::registry::Registry;
use crate::model::result::Results;
use crate::render::{self, Format};
use crate::system::machine::{Commit, describe_commit};

/// Keeps results over commits, and finds where they changed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir history add result.json && weir history show")]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
    /// The folder that holds `history/`
    #[arg(long, default_value = "results", global = true)]
    dir: PathBuf,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Stores a run's ratios in a small file of their own
    Add {
        /// From `weir run --out`
        result: PathBuf,
        /// The commit that was measured [default: HEAD where the run was made]
        #[arg(long)]
        commit: Option<String>,
    },
    /// Shows each case's trend, and the commit at which any step began
    Show {
        /// The smallest step that counts
        #[arg(long, value_name = "3%", default_value = "3%", value_parser = options::threshold)]
        threshold: f64,
        /// What goes to standard output
        #[arg(long, default_value = "table", ignore_case = true)]
        format: Format,
    },
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    match args.action {
        Action::Add { result, commit } => add(&args.dir, &result, commit)?,
        Action::Show { threshold, format } => show(&args.dir, threshold, format)?,
    }
    Ok(Outcome::DONE)
}

/// Stores the result in the history, and prints the path of each new file.
fn add(dir: &Path, result: &Path, commit_name: Option<String>) -> Result<()> {
    let results = Results::read(result)?;
    let error = |cause| Error::new(cause).at(result.display());
    let commit = measured_commit(&results, commit_name)
        .ok_or_else(|| error("it was not made in a git repository").help("give --commit"))?;
    let entries = Entry::for_run(&results, &commit.id, commit.time);
    if entries.is_empty() {
        return Err(error("no case has a ratio to a baseline"));
    }
    for entry in entries {
        let path = entry.store(dir)?;
        print(&format!("{}\n", path.display()))?;
    }
    Ok(())
}

/// The commit that the user named, or else the one that the run recorded. If its time is not known,
/// the start of the run stands in for it.
fn measured_commit(results: &Results, name: Option<String>) -> Option<Commit> {
    let machine = &results.machine;
    if let Some(name) = name {
        return Some(describe_commit(&name).unwrap_or(Commit { id: name, time: machine.started }));
    }
    let id = machine.commit.clone()?;
    Some(Commit { id, time: machine.commit_time.unwrap_or(machine.started) })
}

fn show(dir: &Path, threshold: f64, format: Format) -> Result<()> {
    let trends = history::trends(&history::read(dir)?, threshold);
    let json = serde_json::json!({"format": 1, "trends": trends});
    format.print(&json, &render::history::document(&trends))
}
