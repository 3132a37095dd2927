//! `weir tune`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use weir_alloc::classes::UNIT_SIZE;

use super::options::{self, Trials, Workloads};
use crate::analysis::tune::{self, Budget, Finding, Search, Tuned, Verdict};
use crate::base::error::{Error, Outcome, Result};
use crate::base::files::{self, Digest};
use crate::base::interrupt;
use crate::harness::Registry;
use crate::model::plan::{Plan, Task};
use crate::model::result::race_name;
use crate::model::suite::{self, AllocatorSpec, Axis, Family, Goal, Kind, Source, Suite, Tuning};
use crate::render::{self, Format, Progress};
use crate::runner;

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
}

fn budget(text: &str) -> Result<Budget, &'static str> {
    match text.parse() {
        Ok(count @ 1..) => Ok(Budget::Candidates(count)),
        _ => options::duration(text)
            .map(|ms| Budget::Time(Duration::from_millis(ms)))
            .map_err(|_| "expected a number of candidates, or a time such as 2m"),
    }
}

/// The tuning, with its start as the suite's only allocator.
fn prepare(args: &Args, suite: &mut Suite, registry: &Registry) -> Result<Tuning> {
    let weir = suite
        .allocators
        .iter()
        .find(|it| it.family() == Family::Weir)
        .map_or("weir", |it| &it.name)
        .to_owned();
    let mut tuning = suite.tune.clone().unwrap_or(Tuning {
        start: weir,
        minimize: Goal::Time,
        bounds: [None; 2],
        space: None,
    });
    let start =
        options::allocators_named(args.start.as_ref().unwrap_or(&tuning.start), suite, registry)?
            .swap_remove(0);
    if tuning.minimize == Goal::Reservoir && start.family() != Family::Weir {
        return Err(Error::new("`minimize: reservoir` must start from weir"));
    }
    (tuning.start, suite.baseline) = (start.name.clone(), Some(start.name.clone()));
    suite.allocators = vec![start];
    suite.workloads.iter_mut().for_each(|workload| workload.allocators = None);
    Ok(tuning)
}

fn tuned_spec(start: &AllocatorSpec, axes: &[Axis], finding: &Finding) -> Result<AllocatorSpec> {
    let mut spec = tune::place(start, axes, &finding.best_point())?.0;
    finding
        .best_point()
        .iter()
        .filter(|it| axes.iter().all(|axis| axis.key != *it.0))
        .try_for_each(|(key, value)| spec.set(key, value))?;
    spec.name =
        format!("tuned-{}", race_name(&finding.workload, finding.threads).replace(" ×", "-"));
    Ok(spec)
}

/// The variables for a shell, unless the class cannot serve a whole program.
fn paste(mut spec: AllocatorSpec, task: &Task) -> Option<String> {
    if let Some(size) = task
        .job()
        .and_then(|job| job.needs().one_size())
        .filter(|_| spec.config.class().name == "mfs")
    {
        spec.config =
            spec.config.with(&UNIT_SIZE, spec.config.given(&UNIT_SIZE).unwrap_or(size)).ok()?;
    }
    let quote = |text: &str| {
        let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "_-+=.,:/".contains(it));
        if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
    };
    let variables = runner::settings(&spec, true)
        .into_iter()
        .map(|(name, value)| format!("{}={}", quote(&name), quote(&value)));
    spec.serves_a_program().then(|| variables.collect::<Vec<_>>().join(" "))
}

/// A suite in which each workload races its own tuned allocator against the start.
fn tuned_suite(suite: &Suite, tuned: &[(&Finding, Option<AllocatorSpec>)]) -> String {
    let mut out = Suite { workloads: Vec::new(), ..suite.clone() };
    for (finding, spec) in tuned {
        let mut workload = suite
            .workloads
            .iter()
            .find(|it| it.name == finding.workload)
            .expect("findings are of this suite")
            .anchored(&suite.folder);
        if let Kind::Job(_, threads) = &mut workload.kind
            && threads.len() > 1
        {
            *threads = finding.threads.into_iter().collect();
            workload.name = format!("{}-{}", workload.name, threads[0]);
        }
        workload.allocators =
            Some(suite.allocators.iter().chain(spec).map(|it| it.name.clone()).collect());
        out.allocators.extend(spec.clone());
        out.workloads.push(workload);
    }
    for spec in &mut out.allocators {
        if let Source::Library(name) = &mut spec.source
            && suite.folder.join(&name).is_file()
        {
            *name = suite.folder.join(&name).to_string_lossy().into();
        }
    }
    suite::to_text(&out.to_value())
}

fn stored(path: &Path, fresh: Tuned) -> Result<Tuned> {
    let stored: Tuned = if path.exists() {
        files::read_stored(path, "a tuning's state", tune::FORMAT)?
    } else {
        fresh.clone()
    };
    let is_same =
        stored.definition == fresh.definition && stored.workloads.len() == fresh.workloads.len();
    is_same.then_some(stored).ok_or_else(|| {
        Error::new("it is from another suite, space or seed")
            .help("run without --resume")
            .at(path.display())
    })
}

pub(super) fn run(args: Args, registry: &Registry) -> Result<Outcome> {
    args.format.require_general()?;
    let mut suite = args.workloads.open(registry)?;
    let tuning = prepare(&args, &mut suite, registry)?;
    let settings = args.trials.apply(&mut suite)?.0;
    let state = args
        .out
        .as_deref()
        .filter(|out| !files::is_stream(out))
        .map(|out| out.with_added_extension("state"));
    args.out.iter().chain(&state).try_for_each(|path| files::check_writable(path))?;
    let mut plan = Plan::new(&suite, registry, None)?;
    plan.races.retain(|race| {
        tuning.minimize != Goal::Reservoir
            || race.task.job().is_some_and(|job| job.memory_limit().is_some())
    });
    if plan.races.is_empty() {
        return Err(Error::new(
            "`minimize: reservoir` needs a workload with `pattern: low-memory`",
        ));
    }
    let start = &suite.allocators[0];
    let spaces: Vec<_> = plan
        .races
        .iter()
        .map(|race| tuning.space.clone().map_or_else(|| tune::default_axes(start, &race.task), Ok))
        .collect::<Result<_>>()?;
    let mut runner = options::runner(settings, &plan)?;

    let workloads = plan
        .races
        .iter()
        .map(|race| Finding {
            workload: race.task.workload.clone(),
            threads: race.task.threads,
            ..Finding::default()
        })
        .collect();
    let definition = Digest::of(&(suite.to_value(), &tuning));
    let mut tuned = Tuned {
        format: tune::FORMAT,
        definition,
        start: start.name.clone(),
        minimize: tuning.minimize,
        workloads,
    };
    if let Some(path) = state.as_deref().filter(|_| args.resume) {
        tuned = stored(path, tuned)?;
    }
    let save = |tuned: &Tuned| {
        state
            .as_deref()
            .map_or(Ok(()), |path| files::write(path, &files::json(tuned)))
            .unwrap_or_else(render::warn)
    };
    let (progress, mut outcome) = (Progress::new(100 * plan.races.len()), Outcome::DONE);
    for (index, (race, axes)) in plan.races.iter().zip(&spaces).enumerate() {
        let (task, mut finding) = (&race.task, tuned.workloads[index].clone());
        if finding.verdict != Verdict::NotConfirmed || interrupt::check().is_err() {
            continue;
        }
        let on_progress = &mut |finding: &Finding, share: f64| {
            progress.show(
                100 * index + (100.0 * share) as usize,
                &format!("{}: best so far {}", task.name(), render::ratio(finding.gain)),
            );
            tuned.workloads[index] = finding.clone();
            save(&tuned);
        };
        let (seed, budget, trials) = (suite.seed, args.budget, args.trials.trials.unwrap_or(0));
        let searched = Search {
            runner: &mut runner,
            task,
            start,
            tuning: &tuning,
            axes,
            seed,
            budget,
            trials,
            finding: &mut finding,
            on_progress,
        }
        .run();
        if let Err(error) = searched
            && interrupt::check().is_ok()
        {
            finding = Finding {
                verdict: Verdict::NoGain,
                note: Some(error.to_string()),
                best: Default::default(),
                gain: None,
                ..finding
            };
            outcome = Outcome::CASE_FAILED;
        }
        finding.paste = (!finding.best.is_empty())
            .then(|| paste(tuned_spec(start, axes, &finding).ok()?, task))
            .flatten();
        finding
            .note
            .iter()
            .filter(|_| args.format == Format::Json)
            .for_each(|note| render::say(format_args!("{}: {note}", task.name())));
        tuned.workloads[index] = finding;
        save(&tuned);
    }
    drop(progress);

    args.format.print(&tuned, &render::tuning::document(&tuned))?;
    interrupt::check().map_err(|error| {
        if state.is_some() { error.help("add --resume to go on") } else { error }
    })?;
    let spec = |(finding, axes): (&'_ Finding, &Vec<Axis>)| {
        (finding.verdict == Verdict::Better).then(|| tuned_spec(start, axes, finding)).transpose()
    };
    let specs: Vec<_> = tuned.workloads.iter().zip(&spaces).map(spec).collect::<Result<_>>()?;
    args.out.iter().try_for_each(|out| {
        files::write(
            out,
            &tuned_suite(&suite, &tuned.workloads.iter().zip(specs.clone()).collect::<Vec<_>>()),
        )
    })?;
    Ok(outcome)
}
