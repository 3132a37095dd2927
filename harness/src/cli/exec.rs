//! `weir exec`: makes a suite whose only workload is the user's command, and runs it as `weir run`
//! does.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::run::{RunOptions, Start, run_suite};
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
    flags: RunOptions,
    /// Standard input for each run [default: none]
    #[arg(long, value_name = "FILE")]
    stdin: Option<PathBuf>,
    /// The program and its arguments; no shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    let program = Path::new(&args.command[0]).file_name().unwrap_or_default();
    let name = program.to_string_lossy().into_owned();
    let folder = std::env::current_dir().context("the current folder")?;
    let mut suite = Suite::empty(&name, folder);
    suite.allocators.extend(default_allocators(registry));
    let kind = WorkloadKind::Command { words: args.command, stdin: args.stdin, directory: None };
    suite.workloads.push(WorkloadSpec { name, allocators: None, kind });
    run_suite(suite, &args.flags, RunInfo::default(), Start::Afresh, registry)
}

/// The system's allocator, weir, and each known one whose shared library is installed.
fn default_allocators(registry: &Registry) -> Vec<AllocatorSpec> {
    let installed = KNOWN.iter().filter(|known| Library::known(known).is_ok());
    let mut names = vec!["system", "weir"];
    names.extend(installed.map(|known| known.name));
    names.into_iter().filter_map(|name| AllocatorSpec::by_name(name, registry)).collect()
}
