//! `weir tune`: searches each workload's best parameters with `analysis::tune`, shows the progress,
//! and saves the state as it goes, so that an interrupted search can be resumed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use weir_alloc::params::parse_ratio;

use super::options::{self, Trials, Workloads};
use super::program::ProgramOptions;
use super::show::Output;
use crate::analysis::tune::{self, Bound, Budget, Effort, Observer, Request, Tuner, TuningState};
use crate::base::error::{Outcome, Result};
use crate::base::streams::{Progress, say, warn};
use crate::base::{files, interrupt};
use crate::model::registry::Registry;
use crate::model::result::benchmark_name;
use crate::model::suite::{Goal, Suite, fold};
use crate::render::{self, Format};
use crate::runner::ProcessRunner;

const SUITE_BUDGET: Budget = Budget::Candidates(60);
const COMMAND_BUDGET: Budget = Budget::Time(Duration::from_secs(60));

/// Finds the best allocator settings for a program or a suite, and proves the gain
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  weir tune --minimize memory --stdin query.sql -- sqlite3 :memory:\n  \
                        weir tune tuning --budget 1m --out tuned.yaml"
)]
pub(super) struct Args {
    #[command(flatten)]
    workloads: Workloads,
    #[command(flatten)]
    trials: Trials,
    /// The allocator to start from, in place of the suite's
    #[arg(long, value_name = "NAME")]
    start: Option<String>,
    /// Tunes each of these within the budget, and names the best
    #[arg(long, value_name = "A,B", conflicts_with = "start")]
    allocators: Vec<String>,
    /// What to improve, in place of the suite's: time, memory, cpu, idle_memory or a metric
    #[arg(long, value_name = "WHAT")]
    minimize: Option<String>,
    /// How much worse the other of time and memory may get [default: 1.05, or the suite's]
    #[arg(long, value_name = "1.10|10%|none", value_parser = bound)]
    bound: Option<Bound>,
    /// Candidates, or time, for each workload [default: 1m for a command, 60 for a suite]
    #[arg(long, value_name = "N|2m", value_parser = budget)]
    budget: Option<Budget>,
    /// Ends the confirmation once each interval is within this of its ratio
    #[arg(long, value_name = "2%", value_parser = options::precision)]
    precision: Option<f64>,
    /// Finds one setting for all the suite's workloads, as for all of a command's inputs
    #[arg(long)]
    together: bool,
    /// The workload or input that only the confirmation runs [default: the last of three or more]
    #[arg(long, value_name = "NAME")]
    hold_out: Option<String>,
    /// Searches blindly, with no recording and no first guesses
    #[arg(long)]
    no_derive: bool,
    /// Writes a suite with the tuned allocators, and the search's state to FILE.state
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Goes on from that state
    #[arg(long, requires = "out")]
    resume: bool,
    #[command(flatten)]
    output: Output,
    /// A program to tune for, in place of a suite
    #[arg(last = true, conflicts_with_all = ["suite", "workloads", "threads"])]
    command: Vec<OsString>,
    #[command(flatten)]
    program: ProgramOptions,
}

/// Parses a ratio to the start, or a percentage above it.
fn bound(text: &str) -> Result<Bound, &'static str> {
    match parse_ratio(text) {
        _ if text == "none" => Ok(Bound::Unbounded),
        Some(share) if text.contains('%') => Ok(Bound::Ratio(1.0 + share)),
        Some(ratio) if ratio > 0.0 => Ok(Bound::Ratio(ratio)),
        _ => Err("expected a ratio such as 1.10, a percentage such as 10%, or none"),
    }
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

    fn warned(&mut self, warning: &str) {
        warn(warning);
    }
}

/// The suite that the user has named, or one of the command and its inputs.
fn open_suite(args: &Args, registry: &Registry) -> Result<Suite> {
    if !args.command.is_empty() {
        let mut program = args.program.clone();
        // The wait would take a large part of each trial, and only idle memory needs it.
        if args.minimize.as_deref().is_none_or(|name| fold(name) != fold(Goal::IdleMemory.name())) {
            program.idle.get_or_insert(Duration::ZERO);
        }
        return program.into_suite(args.command.clone());
    }
    let mut suite = args.workloads.open(registry)?;
    for workload in suite.workloads.iter_mut().filter(|spec| !spec.processes.is_empty()) {
        warn(format_args!(
            "{}: `processes` is ignored, since only threads are tuned",
            workload.name
        ));
        workload.processes.clear();
    }
    Ok(suite)
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    let began = Instant::now();
    let format = args.output.format;
    format.require_general()?;
    args.trials.confine()?;
    let has_command = !args.command.is_empty();
    let mut suite = open_suite(&args, registry)?;
    // A suite that has its own goal has its own bounds too, even if that is none.
    let default_bound =
        if has_command || args.minimize.is_some() { Bound::Usual } else { Bound::OfSuite };
    let request = Request {
        start: args.start.as_deref(),
        allocators: &args.allocators,
        minimize: args.minimize.as_deref(),
        bound: args.bound.unwrap_or(default_bound),
        together: args.together || has_command,
        hold_out: args.hold_out.as_deref(),
    };
    let tuning = tune::prepare(&mut suite, &request, registry)?;
    let settings = args.trials.apply(&mut suite)?;
    // A pipe or a terminal can have no state file beside it.
    let regular_out = args.out.as_deref().filter(|out| !files::is_stream(out));
    let state_path = regular_out.map(|out| out.with_added_extension("state"));
    for path in args.out.iter().chain(&state_path) {
        files::check_writable(path)?;
    }

    let plan = tune::plan(&suite, &tuning.minimize, registry)?;
    let mut runner = ProcessRunner::for_plan(settings, &plan)?;
    let mut tuner = Tuner::new(&suite, &tuning, &plan, &mut runner, !args.no_derive)?;
    if args.resume
        && let Some(path) = &state_path
    {
        tuner.resume(path)?;
    }
    let effort = Effort {
        budget: args.budget.unwrap_or(if has_command { COMMAND_BUDGET } else { SUITE_BUDGET }),
        trials: args.trials.trials.unwrap_or(0),
        precision: args.precision,
        began,
    };
    let progress = Progress::new(100 * tuner.state.workloads.len());
    let mut reporter = Reporter { progress, state_path: state_path.as_deref(), format };
    let outcome = tuner.run(&mut runner, registry, effort, &mut reporter);
    // After Ctrl-C, the best so far is still saved and printed.
    if interrupt::check().is_ok() {
        outcome?;
    }
    reporter.save(&tuner.state);
    // Clears the progress line before anything is printed.
    drop(reporter);

    format.print(&tuner.state, &render::tuning::document(&tuner.state, args.output.extent()))?;
    interrupt::check().map_err(|error| {
        if state_path.is_some() { error.help("add --resume to go on") } else { error }
    })?;
    if let Some(out) = &args.out {
        files::write(out, &tuner.tuned_suite()?)?;
    }
    let has_failed = tuner.state.workloads.iter().any(|finding| finding.has_failed);
    Ok(if has_failed { Outcome::CASE_FAILED } else { Outcome::DONE })
}
