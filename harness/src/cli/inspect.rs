//! `weir inspect`: summarizes an allocation trace and suggests pool classes and parameters for it,
//! or prints a suite that resembles it.

use std::path::PathBuf;

use crate::analysis::{advice, trace};
use crate::base::error::{Outcome, Result};
use crate::base::streams::{print, warn};
use crate::model::registry::Registry;
use crate::model::suite;
use crate::render::{self, Format};

/// Says what is in a trace or a size profile
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir inspect app.trace --to-suite > like-app.yaml")]
pub(super) struct Args {
    /// weir's, Android's, heaptrack's or glibc's mtrace, or a size profile; plain or packed
    trace: PathBuf,
    /// Prints a small suite that resembles it instead
    #[arg(long)]
    to_suite: bool,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let advice = advice::from_trace(&args.trace)?;
    advice.summary.warnings.iter().for_each(warn);
    if args.to_suite {
        print(&suite::to_text(&trace::resembling_suite(&advice.summary)?))?;
    } else {
        let classes = trace::classes_to_try(&advice.summary);
        let document = render::trace::document(&args.trace, &advice, &classes);
        args.format.print(&render::trace::json(&advice, &classes), &document)?;
    }
    Ok(Outcome::DONE)
}
