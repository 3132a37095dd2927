//! `weir gate`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::options::{self, Trials, Workloads};
use crate::analysis::track::gate::Gate;
use crate::analysis::track::{Change, Judgements};
use crate::base::error::{Context, Error, Outcome, Result, quoted};
use crate::base::files;
use crate::harness::Registry;
use crate::model::plan::Plan;
use crate::model::suite::{AllocatorSpec, Source, Suite};
use crate::render::{Format, Progress};
use crate::system::libraries::interpreter_of;

/// Measures two allocators now, and fails on a regression
#[derive(clap::Args)]
#[command(
    after_help = "A side is an allocator of the suite, a malloc library, or another build of weir.\n\n\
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
    /// The time after which no more trials are added
    #[arg(long, value_name = "2m", default_value = "90s", value_parser = options::duration)]
    budget: u64,
    #[command(flatten)]
    trials: Trials,
    #[command(flatten)]
    verdict: Verdict,
}

/// What `compare` has too.
#[derive(clap::Args)]
pub(super) struct Verdict {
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

impl Verdict {
    pub fn check(&self) -> Result<()> {
        self.format.require_general()?;
        self.out.as_deref().map_or(Ok(()), files::check_writable)
    }

    pub fn deliver(&self, judgements: &Judgements, title: &str) -> Result<Outcome> {
        self.format.print(judgements, &judgements.document(title))?;
        self.out.iter().try_for_each(|out| files::write(out, &files::json(judgements)))?;
        Ok(if judgements.passed { Outcome::DONE } else { Outcome::REGRESSION })
    }
}

fn side(name: &str, suite: &Suite, registry: &Registry) -> Result<AllocatorSpec> {
    match &options::allocators_named(name, suite, registry)?[..] {
        [AllocatorSpec { source: Source::Library(path), .. }]
            if interpreter_of(Path::new(path)).is_ok_and(|(is_library, _)| !is_library) =>
        {
            Ok(AllocatorSpec::new(name, Source::Build(std::path::absolute(path).context(path)?)))
        }
        [one] => Ok(one.clone()),
        many => Err(Error::new(format!("{} is a sweep", quoted(name)))
            .help(format!("name one of it, such as {}", many[0].name))),
    }
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    args.verdict.check()?;
    let mut suite = args.workloads.open(registry)?;
    suite.allocators =
        vec![side(&args.base, &suite, registry)?, side(&args.new, &suite, registry)?];
    suite.workloads.iter_mut().for_each(|workload| workload.allocators = None);
    let settings = args.trials.apply(&mut suite)?.0;
    let plan = Plan::new(&suite, registry, None)?;
    let (mut runner, tasks): (_, Vec<_>) =
        (options::runner(settings, &plan)?, plan.races.iter().map(|race| &race.task).collect());
    let sides = [&suite.allocators[0], &suite.allocators[1]];
    let [base, new] = sides.map(|side| runner.identify(tasks[0], side).0);
    let notes = crate::model::result::is_mixed(base, new).then(|| {
        "Mixed: one side is compiled in and the other preloaded, which is slower in itself.".into()
    });

    let progress = Progress::new(100);
    let gate = Gate {
        runner: &mut runner,
        sides,
        threshold: args.verdict.threshold,
        budget: Duration::from_millis(args.budget),
        least_trials: args.trials.trials.unwrap_or(0),
        seed: suite.seed,
        on_progress: &mut |task, share| progress.show((100.0 * share) as usize, &task.name()),
    };
    let judgements =
        Judgements::new(gate.run(&tasks)?, args.verdict.threshold, notes.into_iter().collect());
    drop(progress);
    // A gate that could compare nothing has not passed.
    let is_blind = judgements.cases.iter().all(|it| it.verdict == Change::Incomparable);
    let outcome =
        args.verdict.deliver(&judgements, &format!("{} against {}", args.new, args.base))?;
    Ok(if is_blind { Outcome::CASE_FAILED } else { outcome })
}
