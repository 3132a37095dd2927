//! `weir doctor`: runs the checks in `analysis::diagnosis`, and prints what they found.

use crate::analysis::diagnosis::diagnose;
use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;
use crate::render::{self, Format};

/// Says what this machine can measure, what makes it noisy, and how to mend each
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir doctor")]
pub(super) struct Args {
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    args.format.require_general()?;
    let diagnoses = diagnose();
    args.format.print(&diagnoses, &render::diagnosis::document(&diagnoses))?;
    Ok(Outcome::DONE)
}
