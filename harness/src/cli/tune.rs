//! `weir tune`: searches each workload's best parameters with `analysis::tune`, shows the progress,
//! and saves the state as it goes, so that an interrupted search can be resumed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::options::{self, Trials, Workloads};
use super::program::ProgramOptions;
use crate::analysis::tune::{self, Budget, Observer, Tuner, TuningState};
use crate::base::error::{Outcome, Result};
use crate::base::streams::{Progress, say, warn};
use crate::base::{files, interrupt};
use crate::model::registry::Registry;
use crate::model::result::benchmark_name;
use crate::render::{self, Format};
use crate::runner::ProcessRunner;

/// Searches parameters, workload by workload, and proves the gain
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weir tune tuning --budget 1m --out tuned.yaml")]
pub(super) struct Args {
    #[command(flatten)]
    workloads: Workloads,
    #[command(flatten)]
    trials: Trials,
    /// The allocator to start from, in place of the suite's
    #[arg(long, value_name = "NAME", alias = "allocators")]
    start: Option<String>,
    /// What to improve, in place of the suite's: time, memory, cpu, idle_memory or a metric
    #[arg(long, value_name = "WHAT")]
    minimize: Option<String>,
    /// Candidates, or time, for each workload
    #[arg(long, value_name = "N|2m", default_value = "60", value_parser = budget)]
    budget: Budget,
    /// Writes a suite with the tuned allocators, and the search's state to FILE.state
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Goes on from that state
    #[arg(long, requires = "out")]
    resume: bool,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
    /// A program to tune for, in place of a suite
    #[arg(last = true, conflicts_with_all = ["suite", "workloads", "threads"])]
    command: Vec<OsString>,
    #[command(flatten)]
    program: ProgramOptions,
}

/// Parses a bare number as a count of candidates, and anything else as a time.
fn budget(text: &str) -> Result<Budget, &'static str> {
    match text.parse() {
        Ok(count @ 1..) => Ok(Budget::Candidates(count)),
        _ => options::duration(text)
            .map(|ms| Budget::Time(Duration::from_millis(ms)))
            .map_err(|_| "expected a number of candidates, or a time such as 2m"),
    }
}

/// Shows the progress of the searches, and saves their state.
struct Reporter<'a> {
    progress: Progress,
    state_path: Option<&'a Path>,
    format: Format,
}

impl Reporter<'_> {
    /// A failure is only a warning, since the search is worth finishing without its state file.
    fn save(&self, state: &TuningState) {
        if let Some(path) = self.state_path {
            files::write(path, &files::json(state)).unwrap_or_else(warn);
        }
    }
}

impl Observer for Reporter<'_> {
    fn progressed(&mut self, state: &TuningState, index: usize, share: f64) {
        let finding = &state.workloads[index];
        let name = benchmark_name(&finding.workload, finding.threads);
        let text = format!("{name}: best so far {}", render::ratio(finding.gain));
        self.progress.show(100 * index + (100.0 * share) as usize, &text);
        self.save(state);
    }

    fn finished(&mut self, state: &TuningState, index: usize) {
        let finding = &state.workloads[index];
        // The other formats show the note in their text. JSON usually goes to a program, so tell
        // the user too.
        if self.format == Format::Json
            && let Some(note) = &finding.note
        {
            say(format_args!("{}: {note}", benchmark_name(&finding.workload, finding.threads)));
        }
        self.save(state);
    }
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    args.format.require_general()?;
    args.trials.confine()?;
    let mut suite = if args.command.is_empty() {
        args.workloads.open(registry)?
    } else {
        args.program.into_suite(args.command)?
    };
    for workload in suite.workloads.iter_mut().filter(|spec| !spec.processes.is_empty()) {
        warn(format_args!(
            "{}: `processes` is ignored, since only threads are tuned",
            workload.name
        ));
        workload.processes.clear();
    }
    let tuning =
        tune::prepare(&mut suite, args.start.as_deref(), args.minimize.as_deref(), registry)?;
    let settings = args.trials.apply(&mut suite)?;
    // A pipe or a terminal can have no state file beside it.
    let regular_out = args.out.as_deref().filter(|out| !files::is_stream(out));
    let state_path = regular_out.map(|out| out.with_added_extension("state"));
    for path in args.out.iter().chain(&state_path) {
        files::check_writable(path)?;
    }

    let mut tuner = Tuner::new(&suite, &tuning, registry)?;
    let mut runner = ProcessRunner::for_plan(settings, &tuner.plan)?;
    tuner.vet_spaces(&mut runner)?;
    if args.resume
        && let Some(path) = &state_path
    {
        tuner.resume(path)?;
    }
    let mut reporter = Reporter {
        progress: Progress::new(100 * tuner.plan.comparisons.len()),
        state_path: state_path.as_deref(),
        format: args.format,
    };
    tuner.run(&mut runner, args.budget, args.trials.trials.unwrap_or(0), &mut reporter);
    // Clears the progress line before anything is printed.
    drop(reporter);
    for comparison in &tuner.plan.comparisons {
        let benchmark = &comparison.benchmark;
        for warning in runner.findings(benchmark, &suite.allocators[0]).warnings {
            warn(format_args!("{}: {warning}", benchmark.name()));
        }
    }

    args.format.print(&tuner.state, &render::tuning::document(&tuner.state))?;
    interrupt::check().map_err(|error| {
        if state_path.is_some() { error.help("add --resume to go on") } else { error }
    })?;
    if let Some(out) = &args.out {
        files::write(out, &tuner.tuned_suite()?)?;
    }
    Ok(if tuner.has_failed { Outcome::CASE_FAILED } else { Outcome::DONE })
}
