//! `weir run`.

use std::path::{Path, PathBuf};

use super::options::{self, Allocators, Trials, Workloads};
use crate::base::error::{Error, Outcome, Result};
use crate::base::files;
use crate::harness::Registry;
use crate::model::plan::Plan;
use crate::model::result::{FORMAT, Results, Run};
use crate::model::suite::Suite;
use crate::render::{self, Format, Progress};
use crate::runner::measure::measure;
use crate::system::counters::Source;
use crate::system::machine::Machine;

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
    shard: Option<(usize, usize)>,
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

fn shard(text: &str) -> Result<(usize, usize), &'static str> {
    let parts = text
        .split_once('/')
        .and_then(|(index, of)| index.trim().parse().ok().zip(of.trim().parse().ok()));
    parts.filter(|(index, of)| (1..=*of).contains(index)).ok_or("expected I/N, with I from 1 to N")
}

pub(super) fn run(mut args: Args, registry: &Registry) -> Result<Outcome> {
    args.detail_wait.sort_unstable();
    let run = Run {
        detail_waits_ms: args.detail.then_some(args.detail_wait),
        shard: args.shard,
        ..Run::default()
    };
    run_suite(args.workloads.open(registry)?, &args.common, run, args.resume, registry)
}

/// Where an unfinished run is kept while `out` holds a good result.
fn beside(out: &Path) -> PathBuf {
    out.with_added_extension("partial")
}

fn resumed(out: &Path, fresh: Results) -> Result<Results> {
    let Some(path) = [beside(out), out.into()].into_iter().find(|path| path.exists()) else {
        return Ok(fresh);
    };
    let stored = Results::read(&path)?;
    let is_same_run = Run { is_interrupted: true, ..stored.run.clone() } == fresh.run
        && stored.counters.source == fresh.counters.source;
    match () {
        () if stored.suite != fresh.suite || !is_same_run => {
            Err(Error::new("it is from another suite, or other flags")
                .help("run without --resume")
                .at(path.display()))
        }
        () if stored.machine.kind() != fresh.machine.kind() => {
            Err(Error::new("it is from another kind of machine").at(path.display()))
        }
        () => Ok(Results { run: fresh.run, ..stored }),
    }
}

pub(super) fn run_suite(
    mut suite: Suite,
    common: &Common,
    run: Run,
    resume: bool,
    registry: &Registry,
) -> Result<Outcome> {
    common.allocators.apply(&mut suite, registry)?;
    let (settings, counters) = common.trials.apply(&mut suite)?;
    common.out.as_deref().map_or(Ok(()), files::check_writable)?;
    let plan = Plan::new(&suite, registry, run.shard)?;
    let mut runner = options::runner(settings, &plan)?;
    if counters.source != Source::Off {
        render::say(format_args!("note: {}", counters.note));
    }

    let run = Run { interleave: common.trials.interleave, is_interrupted: true, ..run };
    let mut results = Results {
        format: FORMAT,
        suite: suite.to_value(),
        machine: Machine::now(),
        counters,
        run,
        cases: Vec::new(),
    };
    let out = common.out.as_deref().filter(|out| !files::is_stream(out));
    if let Some(out) = out.filter(|_| resume) {
        results = resumed(out, results)?;
    }
    let is_kept =
        |out: &Path| out.exists() && !Results::read(out).is_ok_and(|it| it.run.is_interrupted);
    let checkpoint = out.map(|out| if is_kept(out) { beside(out) } else { out.into() });

    let is_done = |race: &&crate::model::plan::Race| {
        results
            .cases
            .iter()
            .any(|it| (&it.workload, it.threads) == (&race.task.workload, race.task.threads))
    };
    let races: Vec<_> = plan.races.iter().filter(|race| !is_done(race)).collect();
    let progress = Progress::new(races.len() * suite.trials);
    for race in races {
        let cases = measure(&mut runner, race, &suite, &results, &progress);
        results.cases.extend(cases.map_err(|error| {
            if out.is_some() {
                error.help("add --resume to go on from the last finished workload")
            } else {
                error
            }
        })?);
        // The figures are still printed at the end, so this is no reason to stop.
        checkpoint
            .as_deref()
            .map_or(Ok(()), |path| files::write(path, &files::json(&results)))
            .unwrap_or_else(render::warn);
    }
    drop(progress);

    results.run.is_interrupted = false;
    let written =
        common.out.as_deref().map_or(Ok(()), |out| files::write(out, &files::json(&results)));
    out.filter(|_| written.is_ok()).inspect(|out| _ = std::fs::remove_file(beside(out)));
    render::print(&common.format.results(&results)).and(written)?;
    let failed: Vec<_> = results.cases.iter().filter(|case| case.status.is_failure()).collect();
    for case in failed.iter().filter(|_| common.format != Format::Table) {
        render::warn(format_args!(
            "{} under {}: {}: {}",
            case.race_name(),
            case.allocator,
            case.status.name(),
            case.error.as_deref().unwrap_or_default()
        ));
    }
    Ok(if failed.is_empty() { Outcome::DONE } else { Outcome::CASE_FAILED })
}
