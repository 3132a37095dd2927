//! `weir record`: runs a program with the recorder preloaded, and exits with the program's own
//! status.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;
use crate::runner::recorder::record;

/// Records a program's allocations
#[derive(clap::Args)]
#[command(
    after_help = "The program keeps its input, output and exit status. The first process that allocates gets TRACE, \
                        and later ones get TRACE.2.NAME and so on.\n\nExample:\n  weir record --out app.trace -- python3 script.py"
)]
pub(super) struct Args {
    /// The trace to write
    #[arg(long, value_name = "TRACE")]
    out: PathBuf,
    /// The program and its arguments; no shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    let status = record(&args.command, &args.out)?;
    Ok(Outcome::of_program(status))
}
