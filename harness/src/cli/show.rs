//! `weir show`: prints a stored result, as the command that made it did or in another format.

use std::path::PathBuf;

use super::report::is_tuning_state;
use crate::analysis::tune;
use crate::base::error::{Outcome, Result};
use crate::base::files;
use crate::base::streams::{print, warn};
use crate::model::registry::Registry;
use crate::model::result::Results;
use crate::render::{self, Extent, Format};

/// Prints a stored result
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir show result.json --full")]
pub(super) struct Args {
    /// A result file, or the state of a tuning
    #[arg(value_name = "RESULT")]
    file: PathBuf,
    #[command(flatten)]
    output: Output,
}

// The flags of every command that prints the results of a run.
#[derive(clap::Args)]
pub(super) struct Output {
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    pub format: Format,
    /// Prints every table, and not only the main one; adds the warm time to CSV
    #[arg(long)]
    full: bool,
}

impl Output {
    pub fn extent(&self) -> Extent {
        if self.full { Extent::Full } else { Extent::Brief }
    }

    pub fn print(&self, results: &Results) -> Result<()> {
        print(&self.format.results(results, self.extent()))
    }
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    if is_tuning_state(&args.file)? {
        let state = files::read_stored(&args.file, "a tuning's state", tune::FORMAT)?;
        args.output
            .format
            .print(&state, &render::tuning::document(&state, args.output.extent()))?;
    } else {
        let results = Results::read(&args.file)?;
        render::warning_lines(&results).iter().for_each(warn);
        args.output.print(&results)?;
    }
    Ok(Outcome::DONE)
}
