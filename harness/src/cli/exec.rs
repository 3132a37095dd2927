//! `weir exec`: makes a suite whose only workload is the user's command, and runs it as `weir run`
//! does.

use std::ffi::OsString;

use super::program::ProgramOptions;
use super::run::{RunOptions, Start, run_suite};
use crate::base::error::{Outcome, Result};
use crate::model::registry::Registry;
use crate::model::result::RunInfo;
use crate::model::suite::AllocatorSpec;
use crate::system::libraries::{KNOWN, Library};

/// Runs one unchanged program or service under each allocator
#[derive(clap::Args)]
#[command(
    after_help = "With no --allocators: system, weir and the known libraries that are installed.\n\n\
                        Example:\n  weir exec --stdin query.sql -- sqlite3 :memory:"
)]
pub(super) struct Args {
    #[command(flatten)]
    flags: RunOptions,
    /// The program and its arguments; no shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    program: ProgramOptions,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    args.flags.trials.confine()?;
    let mut suite = args.program.into_suite(args.command)?;
    suite.allocators.extend(default_allocators(registry));
    run_suite(suite, &args.flags, RunInfo::default(), Start::Afresh, registry)
}

/// The system's allocator, weir, and each known one whose shared library is installed.
fn default_allocators(registry: &Registry) -> Vec<AllocatorSpec> {
    let installed = KNOWN.iter().filter(|known| Library::known(known).is_ok());
    let mut names = vec!["system", "weir"];
    names.extend(installed.map(|known| known.name));
    names.into_iter().filter_map(|name| AllocatorSpec::by_name(name, registry)).collect()
}
