//! `weir check`.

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
    args.format
        .print(&render::plan::json(&suite, &plan), &render::plan::document(&suite, &plan))?;
    Ok(Outcome::DONE)
}
