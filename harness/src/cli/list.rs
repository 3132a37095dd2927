//! `weir list`: prints every name that a suite can use.

use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;
use crate::render::Format;
use crate::render::listing::Listing;

/// Lists allocators, pool classes and their parameters, patterns and shipped suites
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir list --format markdown")]
pub(super) struct Args {
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    let listing = Listing::new(registry);
    args.format.print(&listing.json(), &listing.document())?;
    Ok(Outcome::DONE)
}
