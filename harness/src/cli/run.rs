//! `weir run`.

use std::path::PathBuf;

use super::options::{self, Allocators, Trials, Workloads};
use crate::base::error::{Outcome, Result};
use crate::base::files;
use crate::base::streams::{print, say, warn};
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
    common: Common,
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

/// What `exec` has too.
#[derive(clap::Args)]
pub(super) struct Common {
    #[command(flatten)]
    pub allocators: Allocators,
    #[command(flatten)]
    trials: Trials,
    /// Writes the result file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

fn shard(text: &str) -> Result<Shard, &'static str> {
    let parts = text
        .split_once('/')
        .and_then(|(index, of)| index.trim().parse().ok().zip(of.trim().parse().ok()));
    parts
        .filter(|(index, of)| (1..=*of).contains(index))
        .map(|(index, count)| Shard { index, count })
        .ok_or("expected I/N, with I from 1 to N")
}

pub(super) fn run(mut args: Args, registry: &Registry) -> Result<Outcome> {
    args.detail_wait.sort_unstable();
    let run = RunInfo {
        detail_waits_ms: args.detail.then_some(args.detail_wait),
        shard: args.shard,
        ..RunInfo::default()
    };
    run_suite(args.workloads.open(registry)?, &args.common, run, args.resume, registry)
}

pub(super) fn run_suite(
    mut suite: Suite,
    common: &Common,
    run: RunInfo,
    resume: bool,
    registry: &Registry,
) -> Result<Outcome> {
    common.allocators.apply(&mut suite, registry)?;
    let settings = common.trials.apply(&mut suite)?;
    common.out.as_deref().map_or(Ok(()), files::check_writable)?;
    let plan = Plan::new(&suite, registry, run.shard)?;
    let mut runner = ProcessRunner::for_plan(settings, &plan)?;
    let counters = runner.counters();
    if counters.source != CounterSource::Off {
        say(format_args!("note: {}", counters.note));
    }

    let suite_run = SuiteRun { suite: &suite, plan: &plan, out: common.out.as_deref(), resume };
    let results =
        suite_run.measure(&mut runner, RunInfo { interleave: common.trials.interleave, ..run })?;
    let written = suite_run.save(&results);
    print(&common.format.results(&results)).and(written)?;
    let failed: Vec<_> = results.cases.iter().filter(|case| case.status.is_failure()).collect();
    for case in failed.iter().filter(|_| common.format != Format::Table) {
        warn(format_args!(
            "{} under {}: {}: {}",
            case.benchmark_name(),
            case.allocator,
            case.status.name(),
            case.error.as_deref().unwrap_or_default()
        ));
    }
    Ok(if failed.is_empty() { Outcome::DONE } else { Outcome::CASE_FAILED })
}
