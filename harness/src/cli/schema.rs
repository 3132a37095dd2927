//! `weir schema`: prints the JSON Schema of a suite file, with this build's allocators and
//! patterns.

use crate::base::error::{Outcome, Result};
use crate::base::files;
use crate::base::streams::print;
use crate::model::registry::Registry;
use crate::model::suite;

/// Prints the JSON Schema of a suite file, for editors
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir schema > weir.schema.json")]
pub(super) struct Args {}

pub(super) fn run(_: Args, registry: &Registry) -> Result<Outcome> {
    print(&files::json(&suite::schema(registry)))?;
    Ok(Outcome::DONE)
}
