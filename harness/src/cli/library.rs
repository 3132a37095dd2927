//! `weir lib`: gives users the malloc library and the C header that are embedded in this program.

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
        let path = Embedded::Malloc.path().map_err(Error::new)?;
        print(&format!("{}\n", path.display()))?;
    }
    Ok(Outcome::DONE)
}
