//! `weir exec`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::run::{Common, run_suite};
use crate::base::error::{Context, Outcome, Result};
use crate::model::registry::Registry;
use crate::model::result::RunInfo;
use crate::model::suite::{AllocatorSpec, Suite, WorkloadKind, WorkloadSpec};
use crate::system::libraries::{KNOWN, Library};

/// Runs one unchanged program under each allocator
#[derive(clap::Args)]
#[command(
    after_help = "With no --allocators: system, weir and the known libraries that are installed.\n\n\
                        Example:\n  weir exec --stdin query.sql -- sqlite3 :memory:"
)]
pub(super) struct Args {
    #[command(flatten)]
    common: Common,
    /// Standard input for each run [default: none]
    #[arg(long, value_name = "FILE")]
    stdin: Option<PathBuf>,
    /// The program and its arguments; no shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    let name =
        Path::new(&args.command[0]).file_name().unwrap_or_default().to_string_lossy().into_owned();
    let mut suite = Suite::empty(&name, std::env::current_dir().context("the current folder")?);
    let installed =
        KNOWN.iter().filter(|known| Library::known(known).is_ok()).map(|known| known.name);
    suite.allocators.extend(
        ["system", "weir"]
            .into_iter()
            .chain(installed)
            .filter_map(|name| AllocatorSpec::by_name(name, registry)),
    );
    let kind = WorkloadKind::Command { words: args.command, stdin: args.stdin, directory: None };
    suite.workloads.push(WorkloadSpec { name, allocators: None, kind });
    run_suite(suite, &args.common, RunInfo::default(), false, registry)
}
