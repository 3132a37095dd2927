//! `weir run`: measures every case of a suite, and prints and saves the results. `weir exec` does
//! the same through [`run_suite`].

use std::path::PathBuf;

use super::options::{self, Allocators, Trials, Workloads};
use super::show::Output;
use crate::base::error::{Outcome, Result};
use crate::base::files;
use crate::base::streams::{say, warn};
use crate::model::plan::Plan;
use crate::model::registry::Registry;
use crate::model::result::{RunInfo, Shard};
use crate::model::suite::Suite;
use crate::render::Format;
use crate::runner::{ProcessRunner, SuiteRun};
use crate::system::counters::CounterSource;

/// Runs each workload of a suite under each allocator
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir run quick --allocators jemalloc,weir --out result.json")]
pub(super) struct Args {
    #[command(flatten)]
    workloads: Workloads,
    #[command(flatten)]
    flags: RunOptions,
    /// Adds a pass for memory over time and latency percentiles
    #[arg(long)]
    detail: bool,
    /// When that pass looks at memory, after all is freed
    #[arg(long, value_name = "1s,10s", value_delimiter = ',', value_parser = options::duration, default_value = "1s,10s", requires = "detail")]
    detail_wait: Vec<u64>,
    /// Runs shard I, from 1, of N
    #[arg(long, value_name = "I/N", value_parser = shard)]
    shard: Option<Shard>,
    /// Goes on with an interrupted --out file
    #[arg(long, requires = "out")]
    resume: bool,
}

/// The flags that `run` and `exec` share.
#[derive(clap::Args)]
pub(super) struct RunOptions {
    #[command(flatten)]
    pub allocators: Allocators,
    #[command(flatten)]
    pub trials: Trials,
    #[command(flatten)]
    precision: options::Precision,
    /// Writes the result file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// Whether a run keeps the cases that its `--out` file already has.
#[derive(PartialEq, Eq)]
pub(super) enum Start {
    Afresh,
    Resume,
}

/// Parses `I/N`.
fn shard(text: &str) -> Result<Shard, &'static str> {
    const EXPECTED: &str = "expected I/N, with I from 1 to N";
    let (index, count) = text.split_once('/').ok_or(EXPECTED)?;
    let index = index.trim().parse().map_err(|_| EXPECTED)?;
    let count = count.trim().parse().map_err(|_| EXPECTED)?;
    if (1..=count).contains(&index) { Ok(Shard { index, count }) } else { Err(EXPECTED) }
}

pub(super) fn run(mut args: Args, registry: &Registry) -> Result<Outcome> {
    args.detail_wait.sort_unstable();
    let run = RunInfo {
        detail_waits_ms: args.detail.then_some(args.detail_wait),
        shard: args.shard,
        ..RunInfo::default()
    };
    args.flags.trials.confine()?;
    let suite = args.workloads.open(registry)?;
    let start = if args.resume { Start::Resume } else { Start::Afresh };
    run_suite(suite, &args.flags, run, start, registry)
}

/// Applies the flags to the suite, measures it, and prints and saves the results.
pub(super) fn run_suite(
    mut suite: Suite,
    flags: &RunOptions,
    run: RunInfo,
    start: Start,
    registry: &Registry,
) -> Result<Outcome> {
    flags.allocators.apply(&mut suite, registry)?;
    let settings = flags.trials.apply(&mut suite)?;
    if let Some(out) = &flags.out {
        files::check_writable(out)?;
    }
    let plan = Plan::new(&suite, registry, run.shard)?;
    let mut runner = ProcessRunner::for_plan(settings, &plan)?;
    let counters = runner.counters();
    if counters.source != CounterSource::Off {
        say(format_args!("note: {}", counters.note));
    }

    let resume = start == Start::Resume;
    let suite_run = SuiteRun {
        suite: &suite,
        plan: &plan,
        out: flags.out.as_deref(),
        resume,
        budget: flags.precision.budget(),
    };
    let run = RunInfo {
        interleave: flags.trials.interleave,
        precision: flags.precision.precision,
        ..run
    };
    let results = suite_run.measure(&mut runner, run)?;
    // Both are tried before either error is returned, so that one failure cannot lose the results.
    let saved = suite_run.save(&results);
    flags.output.print(&results)?;
    saved?;

    let failed: Vec<_> = results.cases.iter().filter(|case| case.status.is_failure()).collect();
    // A table shows its failures. Other formats usually go to a file or a program.
    if flags.output.format != Format::Table {
        for case in &failed {
            warn(format_args!(
                "{} under {}: {}: {}",
                case.benchmark_name(),
                case.allocator,
                case.status.name(),
                case.error.as_deref().unwrap_or_default()
            ));
        }
    }
    Ok(if failed.is_empty() { Outcome::DONE } else { Outcome::CASE_FAILED })
}
