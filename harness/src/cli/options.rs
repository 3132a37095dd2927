//! Groups of flags that several commands share, and the parsers of their values.
//!
//! A command includes a group with `#[command(flatten)]`. Each flag overrides what the suite says.
//! The groups have plain comments, since clap turns doc comments into help text.

use std::path::PathBuf;
use std::time::Duration;

use weir_alloc::params::{parse_count, parse_ratio};
use weir_workloads::MAX_THREADS;

use crate::base::error::{Error, Result};
use crate::model::registry::Registry;
use crate::model::result::Interleave;
use crate::model::suite::{self, MAX_TRIALS, Suite};
use crate::runner::RunnerSettings;
use crate::system::counters::{Mode, Setup};
use crate::system::topology::{self, CpuChoice, CpuList};

/// Parses a time such as `60s` into milliseconds.
pub(super) fn duration(text: &str) -> Result<u64, &'static str> {
    suite::parse_duration(text)
        .filter(|&value| value > 0)
        .ok_or("expected a time above 0, such as 500ms, 60s or 2m")
}

/// Parses `3%` or `0.03` into 0.03. A bare 3 is refused, since it could mean either 3% or 300%.
pub(super) fn threshold(text: &str) -> Result<f64, &'static str> {
    parse_ratio(text)
        .filter(|&value| value < 1.0 || text.contains('%'))
        .ok_or("expected a percentage such as 3%")
}

/// Makes a parser for a number from 1 to `max`.
pub(super) fn count(max: u64) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        parse_count(text)
            .filter(|value| (1..=max).contains(value))
            .map(|value| value as usize)
            .ok_or(format!("expected a number from 1 to {max}"))
    }
}

// Chooses the allocators to run.
#[derive(clap::Args, Default)]
pub(super) struct Allocators {
    /// Only these: names from the suite, built-in names or libraries' paths
    #[arg(long, value_name = "A,B")]
    pub allocators: Vec<String>,
}

impl Allocators {
    pub fn apply(&self, suite: &mut Suite, registry: &Registry) -> Result<()> {
        suite.select_allocators(&self.allocators, registry)
    }
}

// Chooses the suite, and the part of it to run.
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
    /// Reads the suite, and applies the flags to it.
    pub fn open(&self, registry: &Registry) -> Result<Suite> {
        let mut suite = Suite::open(&self.suite, registry)?;
        suite.select_workloads(&self.workloads)?;
        suite.override_threads(&self.threads);
        Ok(suite)
    }
}

// Says how each case is measured.
#[derive(clap::Args)]
pub(super) struct Trials {
    /// Trials of each case; for gate, tune and --precision, the fewest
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
    /// Runs only on these CPUs; N threads get the first N [default: by topology]
    #[arg(long, value_name = "2,4-7")]
    cpus: Option<CpuList>,
}

impl Trials {
    /// Confines weir and all that it starts to `--cpus`. Call it before the suite is read, which
    /// may count the cores.
    pub fn confine(&self) -> Result<()> {
        let Some(cpus) = &self.cpus else { return Ok(()) };
        topology::confine_to(cpus).map_err(|error| error.at("--cpus"))
    }

    /// Overrides the suite, and gives the settings of a runner for it.
    pub fn apply(&self, suite: &mut Suite) -> Result<RunnerSettings> {
        suite.trials = self.trials.unwrap_or(suite.trials);
        suite.seed = self.seed.unwrap_or(suite.seed);
        suite.timeout_ms = self.timeout.unwrap_or(suite.timeout_ms);
        let counters = Setup::choose(self.counters, &suite.events)
            .map_err(|error| Error::new(error.cause).help(error.remedy))?;
        Ok(RunnerSettings {
            folder: suite.folder.clone(),
            timeout: Duration::from_millis(suite.timeout_ms),
            interleave: self.interleave,
            counters,
            cpus: CpuChoice::new(self.cpus.as_ref()),
        })
    }
}

// Adds trials until the intervals are narrow enough.
#[derive(clap::Args)]
pub(super) struct Precision {
    /// Adds trials until each interval is within this of its ratio
    #[arg(long, value_name = "2%", value_parser = precision)]
    pub precision: Option<f64>,
    /// The time after which --precision adds no more trials
    #[arg(long, value_name = "2m", default_value = "90s", value_parser = duration, requires = "precision")]
    budget: u64,
}

impl Precision {
    pub fn budget(&self) -> Duration {
        Duration::from_millis(self.budget)
    }
}

/// Parses a percentage as [`threshold`] does, but not 0, which no interval could reach.
pub(super) fn precision(text: &str) -> Result<f64, &'static str> {
    threshold(text)
        .ok()
        .filter(|&value| value > 0.0)
        .ok_or("expected a percentage above 0, such as 2%")
}
