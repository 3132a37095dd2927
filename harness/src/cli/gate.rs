//! `weir gate`: measures a base and a new allocator side by side, and exits with a status that CI
//! can act on. `analysis::regression::gate` decides the verdicts.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::options::{self, Trials, Workloads};
use crate::analysis::regression::Judgements;
use crate::analysis::regression::gate::{Gate, linkage_notes, program_notes};
use crate::base::error::{Outcome, Result};
use crate::base::files;
use crate::base::streams::Progress;
use crate::model::plan::Plan;
use crate::model::registry::Registry;
use crate::render::{self, Format};
use crate::runner::ProcessRunner;

/// Measures two allocators now, and fails on a regression
#[derive(clap::Args)]
#[command(
    after_help = "A side is an allocator of the suite, a malloc library, or another build of weir. Where the suite runs {program}, it is a build of that program.\n\n\
                        Example:\n  weir gate quick --base old/weir --new target/release/weir"
)]
pub(super) struct Args {
    #[command(flatten)]
    workloads: Workloads,
    /// The side to compare with
    #[arg(long, value_name = "X")]
    base: String,
    /// The side to judge
    #[arg(long, value_name = "Y")]
    new: String,
    /// The time for which trials are added to undecided cases
    #[arg(long, value_name = "2m", default_value = "90s", value_parser = options::duration)]
    budget: u64,
    #[command(flatten)]
    trials: Trials,
    #[command(flatten)]
    verdict: VerdictOptions,
}

/// The flags that `gate` and `compare` share.
#[derive(clap::Args)]
pub(super) struct VerdictOptions {
    /// The smallest change that counts
    #[arg(long, value_name = "3%", default_value = "3%", value_parser = options::threshold)]
    pub threshold: f64,
    /// Writes the verdicts as JSON
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// What goes to standard output
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

impl VerdictOptions {
    /// Refuses a format or an output file that cannot work, before any time is spent.
    pub fn check(&self) -> Result<()> {
        self.format.require_general()?;
        self.out.as_deref().map_or(Ok(()), files::check_writable)
    }

    /// Prints the verdicts, writes them to `--out`, and returns the exit status that they call for.
    pub fn deliver(&self, judgements: &Judgements, title: &str) -> Result<Outcome> {
        self.format.print(judgements, &render::judgements::document(judgements, title))?;
        if let Some(out) = &self.out {
            files::write(out, &files::json(judgements))?;
        }
        Ok(if judgements.passed { Outcome::DONE } else { Outcome::REGRESSION })
    }
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    args.verdict.check()?;
    args.trials.confine()?;
    let mut suite = args.workloads.open(registry)?;
    let base = suite.gate_side(&args.base, registry)?;
    let new = suite.gate_side(&args.new, registry)?;
    suite.replace_allocators(vec![base.clone(), new.clone()]);
    let settings = args.trials.apply(&mut suite)?;
    let plan = Plan::new(&suite, registry, None)?;
    let mut runner = ProcessRunner::for_plan(settings, &plan)?;
    let benchmarks: Vec<_> =
        plan.comparisons.iter().map(|comparison| &comparison.benchmark).collect();
    let mut notes = linkage_notes(&mut runner, benchmarks[0], &base, &new);

    let progress = Progress::new(100);
    let start = Instant::now();
    let gate = Gate {
        runner: &mut runner,
        base: &base,
        new: &new,
        threshold: args.verdict.threshold,
        budget: Duration::from_millis(args.budget),
        elapsed: &|| start.elapsed(),
        least_trials: args.trials.trials.unwrap_or(0),
        seed: suite.seed,
        on_progress: &mut |benchmark, share| {
            progress.show((100.0 * share) as usize, &benchmark.name())
        },
    };
    let cases = gate.run(&benchmarks)?;
    for benchmark in &benchmarks {
        notes.extend(program_notes(&runner, benchmark, [&base, &new]));
    }
    let judgements = Judgements::new(cases, args.verdict.threshold, notes);
    // Clears the progress line before anything is printed.
    drop(progress);
    let title = format!("{} against {}", args.new, args.base);
    let outcome = args.verdict.deliver(&judgements, &title)?;
    // A gate that could compare no case found no regression, but must not pass.
    Ok(if judgements.compared_nothing() { Outcome::CASE_FAILED } else { outcome })
}
