//! `weir check`: reads a suite and plans its cases as `weir run` would, but only lists them.

use super::options::{Allocators, Workloads};
use crate::base::error::{Outcome, Result};
use crate::model::plan::Plan;
use crate::model::registry::Registry;
use crate::render::{self, Format};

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
    suite.check_libraries()?;
    let plan = Plan::new(&suite, registry, None)?;
    let document = render::plan::document(&suite, &plan);
    args.format.print(&render::plan::json(&suite, &plan), &document)?;
    Ok(Outcome::DONE)
}
