//! Flags that several commands share.

use std::path::{Path, PathBuf};
use std::time::Duration;

use weir_alloc::params::{parse_count, parse_ratio};
use weir_workloads::MAX_THREADS;

use crate::base::error::{Context, Error, Result, unknown};
use crate::harness::Registry;
use crate::model::result::Interleave;
use crate::model::suite::{self, AllocatorSpec, Kind, MAX_CASES, MAX_TRIALS, Source, Suite};
use crate::runner::{Processes, Settings};
use crate::system::counters::{Mode, Setup};

pub(super) fn duration(text: &str) -> Result<u64, &'static str> {
    suite::parse_duration(text)
        .filter(|&it| it > 0)
        .ok_or("expected a time above 0, such as 500ms, 60s or 2m")
}

/// `3%`, or `0.03`. A bare 3 could mean either 3% or 300%.
pub(super) fn threshold(text: &str) -> Result<f64, &'static str> {
    parse_ratio(text)
        .filter(|&it| it < 1.0 || text.contains('%'))
        .ok_or("expected a percentage such as 3%")
}

fn count(max: u64) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        parse_count(text)
            .filter(|it| (1..=max).contains(it))
            .map(|it| it as usize)
            .ok_or(format!("expected a number from 1 to {max}"))
    }
}

/// Splits at commas, but not at those in a swept name's brackets, nor in a name that is `known`.
fn names(lists: &[String], is_known: impl Fn(&str) -> bool) -> Vec<String> {
    let split = |list: &String| {
        let mut depth = 0;
        let is_separator = |letter| {
            depth += i32::from(letter == '[') - i32::from(letter == ']');
            letter == ',' && depth <= 0
        };
        if is_known(list) {
            vec![list.clone()]
        } else {
            list.split(is_separator).map(|name| name.trim().to_owned()).collect()
        }
    };
    lists.iter().flat_map(split).collect()
}

/// The allocators that a name on the command line stands for.
pub(super) fn allocators_named(
    name: &str,
    suite: &Suite,
    registry: &Registry,
) -> Result<Vec<AllocatorSpec>> {
    let own: Vec<_> = suite.allocators.iter().filter(|it| it.answers_to(name)).cloned().collect();
    if !own.is_empty() {
        return Ok(own);
    }
    if let Some(spec) = AllocatorSpec::by_name(name, registry) {
        return Ok(vec![spec]);
    }
    let path = Path::new(name);
    let library = match () {
        () if name.contains('/') || path.is_file() => {
            std::path::absolute(path).context(name)?.to_string_lossy().into()
        }
        () if name.contains(".so") => name.into(),
        () => {
            let known = suite.allocators.iter().map(|it| it.name.as_str()).chain(registry.names());
            return Err(unknown("allocator", name, known.collect::<indexmap::IndexSet<_>>()));
        }
    };
    Ok(vec![AllocatorSpec::new(name, Source::Library(library))])
}

#[derive(clap::Args, Default)]
pub(super) struct Allocators {
    /// Only these: names from the suite, built-in names or libraries' paths
    #[arg(long, value_name = "A,B")]
    pub allocators: Vec<String>,
}

impl Allocators {
    pub fn apply(&self, suite: &mut Suite, registry: &Registry) -> Result<()> {
        let mut chosen = indexmap::IndexMap::new();
        for name in
            names(&self.allocators, |name| suite.allocators.iter().any(|it| it.name == name))
        {
            chosen.extend(
                allocators_named(&name, suite, registry)?
                    .into_iter()
                    .map(|spec| (spec.name.clone(), spec)),
            );
        }
        if chosen.is_empty() {
            return Ok(());
        }
        // A workload with a list of its own keeps to it, but for allocators that are new to the suite.
        let is_new = |name: &String| suite.allocators.iter().all(|it| it.name != *name);
        for own in suite.workloads.iter_mut().filter_map(|it| it.allocators.as_mut()) {
            *own =
                chosen.keys().filter(|name| own.contains(name) || is_new(name)).cloned().collect();
        }
        suite.workloads.retain(|it| it.allocators.as_ref().is_none_or(|own| !own.is_empty()));
        suite.baseline.take_if(|name| !chosen.contains_key(name));
        suite.allocators = chosen.into_values().collect();
        if suite.workloads.is_empty() || suite.allocators.len() > MAX_CASES {
            return Err(Error::new("no chosen workload runs any of the chosen allocators"));
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(super) struct Workloads {
    /// A suite file, or the name of a shipped suite
    #[arg(default_value = "quick")]
    suite: PathBuf,
    /// Only these workloads
    #[arg(long, value_name = "A,B")]
    workloads: Vec<String>,
    /// Numbers of threads, in place of each pattern's own
    #[arg(long, value_name = "1,2", value_delimiter = ',', value_parser = count(MAX_THREADS as u64))]
    threads: Vec<usize>,
}

impl Workloads {
    pub fn open(&self, registry: &Registry) -> Result<Suite> {
        let mut suite = Suite::open(&self.suite, registry)?;
        let wanted =
            names(&self.workloads, |name| suite.workloads.iter().any(|it| it.name == name));
        if let Some(name) = wanted
            .iter()
            .find(|name| !suite.workloads.iter().any(|it| suite::answers_to(&it.name, name)))
        {
            return Err(unknown("workload", name, suite.workloads.iter().map(|it| &it.name)));
        }
        suite.workloads.retain(|it| {
            wanted.is_empty() || wanted.iter().any(|name| suite::answers_to(&it.name, name))
        });
        for workload in suite.workloads.iter_mut().filter(|_| !self.threads.is_empty()) {
            if let Kind::Job(_, threads) = &mut workload.kind
                && !threads.is_empty()
            {
                *threads = self
                    .threads
                    .iter()
                    .copied()
                    .collect::<indexmap::IndexSet<_>>()
                    .into_iter()
                    .collect();
            }
        }
        Ok(suite)
    }
}

#[derive(clap::Args)]
pub(super) struct Trials {
    /// Trials of each case; for gate and tune, the fewest
    #[arg(long, value_name = "N", value_parser = count(MAX_TRIALS))]
    pub trials: Option<usize>,
    /// Decides every random choice
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The time limit for one trial
    #[arg(long, value_name = "60s", value_parser = duration)]
    timeout: Option<u64>,
    /// How allocators take turns [default: slices, but runs for a command]
    #[arg(long, value_name = "HOW", ignore_case = true, hide_possible_values = false)]
    pub interleave: Option<Interleave>,
    /// Where counters come from
    #[arg(long, value_name = "MODE", default_value = "auto", ignore_case = true)]
    counters: Mode,
}

impl Trials {
    /// Overrides the suite, and gives a runner for it with the counters that it will read.
    pub fn apply(&self, suite: &mut Suite) -> Result<(Settings, Setup)> {
        suite.trials = self.trials.unwrap_or(suite.trials);
        suite.seed = self.seed.unwrap_or(suite.seed);
        suite.timeout_ms = self.timeout.unwrap_or(suite.timeout_ms);
        let counters = Setup::choose(self.counters, &suite.events)
            .map_err(|error| Error::new(error.cause).help(error.remedy))?;
        let (folder, timeout) = (suite.folder.clone(), Duration::from_millis(suite.timeout_ms));
        Ok((
            Settings { folder, timeout, interleave: self.interleave, counters: counters.clone() },
            counters,
        ))
    }
}

/// A runner that has proved each allocator of the plan.
pub(super) fn runner(settings: Settings, plan: &crate::model::plan::Plan) -> Result<Processes> {
    let mut runner = Processes::new(settings);
    for race in &plan.races {
        race.entrants.iter().try_for_each(|spec| runner.require(&race.task, spec))?;
    }
    Ok(runner)
}
