//! `weir history`.

use std::path::PathBuf;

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
        Action::Add { result, commit } => {
            let results = Results::read(&result)?;
            let (machine, refuse) =
                (&results.machine, |cause| Error::new(cause).at(result.display()));
            let commit = match (commit, &machine.commit) {
                (Some(name), _) => {
                    describe_commit(&name).unwrap_or(Commit { id: name, time: machine.started })
                }
                (None, Some(commit)) => Commit {
                    id: commit.clone(),
                    time: machine.commit_time.unwrap_or(machine.started),
                },
                (None, None) => {
                    return Err(refuse("it was not made in a git repository").help("give --commit"));
                }
            };
            let entry = Entry::new(&results, commit.id, commit.time)
                .ok_or_else(|| refuse("no case has a ratio to a baseline"))?;
            print(&format!("{}\n", entry.store(&args.dir)?.display()))?;
        }
        Action::Show { threshold, format } => {
            let trends = history::trends(&history::read(&args.dir)?, threshold);
            format.print(
                &serde_json::json!({"format": 1, "trends": trends}),
                &render::history::document(&trends),
            )?;
        }
    }
    Ok(Outcome::DONE)
}
