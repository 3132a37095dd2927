//! `weir lib`.

use crate::base::error::{Error, Outcome, Result};
use crate::base::streams::print;
use crate::model::registry::Registry;
use crate::system::libraries::Embedded;

/// Prints the path of libweir.so, which it writes to your cache folder
#[derive(clap::Args)]
#[command(after_help = "Example:\n  LD_PRELOAD=$(weir lib) python3 script.py")]
pub(super) struct Args {
    /// Prints the C header for the reservoir and the statistics instead
    #[arg(long)]
    header: bool,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    if args.header {
        print(include_str!("../../embedded/include/weir.h"))?;
    } else {
        print(&format!("{}\n", Embedded::Malloc.path().map_err(Error::new)?.display()))?;
    }
    Ok(Outcome::DONE)
}
