//! `weir replay`: makes the calls of an event log again, to reproduce a program's pools or to see
//! how other parameters would change them.

use std::path::PathBuf;

use crate::analysis::event_log;
use crate::base::error::{Error, Outcome, Result};
use crate::base::streams::warn;
use crate::model::registry::Registry;
use crate::render::{self, Format};

/// Repeats each call of an event log, and sets the pools' sizes and counts beside the logged ones
#[derive(clap::Args)]
#[command(
    after_help = "To time a log under any allocator or class, name it as a workload's `trace`.\n\n\
                        Example:\n  weir replay app.events --set buffer_size:16k"
)]
pub(super) struct Args {
    /// From `Arena::with_log`, with buffer events
    log: PathBuf,
    /// Parameters in place of the logged ones
    #[arg(long, value_name = "NAME:VALUE", value_delimiter = ',')]
    set: Vec<String>,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let replay = event_log::replay(&args.log, &args.set)?;
    if replay.is_cut_off {
        warn(format_args!("{} is cut off; the calls before the cut are used", args.log.display()));
    }
    if replay.endings.is_empty() {
        return Err(Error::new("it has no pool").at(args.log.display()));
    }
    args.format.print(&render::event_log::json(&replay), &render::event_log::document(&replay))?;
    Ok(Outcome::DONE)
}
