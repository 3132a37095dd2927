//! The result file: [`Results`] has a [`Case`] for each benchmark and allocator, and each case has
//! its [`Trial`]s. The runner writes it, and reports and analyses read it.
//!
//! `docs/formats.md` describes it. Users keep these files, so fields may be added but never changed.

mod groups;
mod locks;
mod origin;
mod precision;
mod programs;
mod ratios;
mod scaling;

use std::path::Path;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

pub(crate) use locks::{LOCK_STATS_MARK, LockTotals};
pub(crate) use origin::Builds;
pub(crate) use programs::{JudgedRatio, ProcessSummary, Round};
pub(crate) use ratios::{Criterion, Measure, OverallRatios, is_mixed};
pub(crate) use scaling::Scaling;

use crate::base::error::Result;
use crate::base::files;
use crate::model::metric::Better;
use crate::stats::{Ratio, Verdict};
use crate::system::counters;
use crate::system::counters::{Counts, Event};
use crate::system::machine::Machine;
use crate::system::processes::Accounting;

/// The version of the file's format.
pub(crate) const FORMAT: u64 = 1;

/// All that one run of a suite measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Results {
    pub format: u64,
    /// The resolved suite, as a suite file would have it.
    pub suite: serde_json::Value,
    pub machine: Machine,
    pub counters: counters::Setup,
    #[serde(default)]
    pub run: RunInfo,
    /// Only a run with `--out` records them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub builds: Option<Builds>,
    pub cases: Vec<Case>,
}

/// How the run was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RunInfo {
    pub interleave: Option<Interleave>,
    /// With `--detail`: the times, counted from the last free, at which memory was sampled again.
    pub detail_waits_ms: Option<Vec<u64>>,
    /// The value of `--precision`: 0.02 for 2%.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub precision: Option<f64>,
    pub shard: Option<Shard>,
    pub is_interrupted: bool,
    /// The machines of merged shards that differ from the first's.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_machines: Vec<Machine>,
}

/// One of the parts that a run is split into. A result file has it as the list `[index, count]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "[usize; 2]", into = "[usize; 2]")]
pub(crate) struct Shard {
    /// Which part this is, from 1.
    pub index: usize,
    pub count: usize,
}

impl From<[usize; 2]> for Shard {
    fn from([index, count]: [usize; 2]) -> Self {
        Self { index, count }
    }
}

impl From<Shard> for [usize; 2] {
    fn from(shard: Shard) -> Self {
        [shard.index, shard.count]
    }
}

/// How allocators take turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Interleave {
    /// A few milliseconds at a time, which cancels most noise
    Slices,
    /// Whole runs, in a shuffled order
    Runs,
}

/// How a case ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Status {
    #[default]
    Ok,
    /// The allocator cannot run this workload. This is not a failure.
    Unsupported,
    Crashed,
    /// The allocator gave out bad blocks, or their contents changed.
    Corrupt,
    Timeout,
    OutOfMemory,
    /// The allocator, or one of its options, did not take effect.
    NotLoaded,
}

impl Status {
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Ok | Self::Unsupported)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unsupported => "unsupported",
            Self::Crashed => "crashed",
            Self::Corrupt => "corrupt",
            Self::Timeout => "timeout",
            Self::OutOfMemory => "out-of-memory",
            Self::NotLoaded => "not-loaded",
        }
    }
}

/// How a workload reaches its allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Linkage {
    /// Compiled into the loop, and told the size at each free.
    Builtin,
    Preloaded,
    /// The C library's own `malloc`. It is called in the same way whether it is compared with a
    /// built-in allocator or a preloaded one.
    Libc,
}

/// One workload under one allocator.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Case {
    pub workload: String,
    pub allocator: String,
    /// Null for a command.
    pub threads: Option<usize>,
    pub status: Status,
    pub error: Option<String>,
    /// The allocator that its ratios are to.
    #[serde(default)]
    pub baseline: String,
    /// Changes when the workload's or the allocator's definition does.
    #[serde(default)]
    pub definition: String,
    pub linkage: Option<Linkage>,
    pub version: Option<String>,
    /// In merged shards: the index in `run.other_machines` of its machine, unless that is the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_machine: Option<usize>,
    /// For `low-memory`: what set the limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limited_by: Option<String>,
    /// What the reader of its figures should know.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// For a command or a service: the programs that ran, the busiest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub processes: Vec<ProcessSummary>,
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub user_metrics: UserMetrics,
    pub vs_baseline: Option<Versus>,
    /// For a pattern that runs both as threads and as processes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scaling: Option<Scaling>,
    pub trials: Vec<Trial>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<Detail>,
}

/// The names of the metrics that the user defined, each with the direction that is better, or
/// `None` if the user gave none.
pub(crate) type UserMetrics = IndexMap<String, Option<Better>>;

/// A case's ratios to its baseline. Below 1, the case used less.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Versus {
    pub verdict: Verdict,
    pub time: Ratio,
    pub memory: Option<Ratio>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warm_time: Option<JudgedRatio>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<JudgedRatio>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_memory: Option<JudgedRatio>,
    /// Of the user's metrics. Above 1 the case had more, whichever way is better.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub metrics: IndexMap<String, JudgedRatio>,
    #[serde(default)]
    pub counters: IndexMap<Event, Ratio>,
    /// One side is built in and the other preloaded.
    #[serde(default)]
    pub mixed: bool,
}

/// Further figures, by name, that only some workloads have.
pub(crate) type Metrics = IndexMap<String, serde_json::Number>;

/// One run of a job or a command, or one life of a server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Trial {
    pub wall_ns: u64,
    /// For a pattern: the part of `wall_ns` that came after its heap first reached its size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warm_ns: Option<u64>,
    /// The number of allocations, if it is known.
    pub ops: Option<u64>,
    /// The peak of the largest process.
    pub peak_rss_bytes: Option<u64>,
    /// For a command or a service: the peak of all its processes, with shared pages counted once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_total_bytes: Option<u64>,
    /// For a command or a service: the user and system time of all their processes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_ns: Option<u64>,
    /// A service's total memory after its idle time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_bytes: Option<u64>,
    /// How the last three were measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accounting: Option<Accounting>,
    /// A service's measured runs of its load. `wall_ns` is their sum, and each metric their mean.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rounds: Vec<Round>,
    /// A digest of the work's data or the command's output, to compare between allocators.
    pub checksum: Option<String>,
    /// How a command ended, as `wait` gives it. It is not stored.
    #[serde(skip)]
    pub wait_status: Option<i32>,
    #[serde(default)]
    pub counters: Counts,
    /// Counters that ran for only part of the time, and were scaled up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub multiplexed: Vec<Event>,
    #[serde(default)]
    pub metrics: Metrics,
    /// If the allocators did not all fit in memory at once, they ran in groups, each with the
    /// baseline. This is the baseline's time in this trial's group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline_wall_ns: Option<u64>,
    /// Likewise, the baseline's warm time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline_warm_ns: Option<u64>,
}

impl Trial {
    /// Records a metric. A whole number is stored as an integer, and one that is not finite is
    /// dropped.
    pub fn note(&mut self, name: &str, value: f64) {
        let is_whole = value.fract() == 0.0 && (0.0..u64::MAX as f64).contains(&value);
        let number = if is_whole {
            Some((value as u64).into())
        } else {
            serde_json::Number::from_f64(value)
        };
        if let Some(number) = number {
            self.metrics.insert(name.to_owned(), number);
        }
    }

    pub fn metric(&self, name: &str) -> Option<f64> {
        self.metrics.get(name)?.as_f64()
    }
}

/// What `--detail` adds. A service has its memory over time here in any case.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Detail {
    pub memory: Option<MemoryDetail>,
    pub latency: Option<Latency>,
}

/// Resident memory through one run, and after it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MemoryDetail {
    pub samples: Vec<Sample>,
    pub peak_rss_bytes: u64,
    pub peak_live_bytes: Option<u64>,
    /// The share of the peak of resident memory that the peak of live bytes does not account for.
    pub fragmentation: Option<f64>,
    pub held: Vec<Held>,
}

impl MemoryDetail {
    /// Adds memory that was resident throughout, and works out the fragmentation.
    pub fn add_resident(&mut self, bytes: u64) {
        self.samples.iter_mut().for_each(|sample| sample.rss_bytes += bytes);
        self.held.iter_mut().for_each(|held| held.rss_bytes += bytes);
        self.peak_rss_bytes += bytes;
        let unused_share = |live| (1.0 - live as f64 / self.peak_rss_bytes as f64).max(0.0);
        self.fragmentation = self.peak_live_bytes.filter(|&live| live > 0).map(unused_share);
    }
}

/// The memory in use, `ms` milliseconds into a run.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub ms: f64,
    pub rss_bytes: u64,
    pub live_bytes: Option<u64>,
}

/// Memory some time after everything was freed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Held {
    pub after_ms: u64,
    pub rss_bytes: u64,
    pub lazy_free_bytes: Option<u64>,
    pub huge_page_bytes: Option<u64>,
}

/// How long single calls took.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Latency {
    /// What reading the clock adds to each figure.
    pub clock_ns: u64,
    pub alloc: Option<Percentiles>,
    pub free: Option<Percentiles>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Percentiles {
    pub p50_ns: u64,
    pub p99_ns: u64,
    pub p999_ns: u64,
    pub max_ns: u64,
}

impl Case {
    pub fn has_same_benchmark(&self, other: &Self) -> bool {
        (&self.workload, self.threads) == (&other.workload, other.threads)
    }

    pub fn is_service(&self) -> bool {
        self.trials.iter().any(|trial| trial.idle_bytes.is_some())
    }

    /// Whether its memory is that of all its processes. Older results have only the largest one's.
    pub fn has_total_memory(&self) -> bool {
        self.trials.iter().any(|trial| trial.peak_total_bytes.is_some())
    }

    /// The workload with its threads, for people.
    pub fn benchmark_name(&self) -> String {
        benchmark_name(&self.workload, self.threads)
    }

    /// A name that no other case of a run has, for other tools.
    pub fn id(&self) -> String {
        let threads = self.threads.map(|threads| format!("/{threads}")).unwrap_or_default();
        format!("{}{threads}/{}", self.workload, self.allocator)
    }
}

/// A name such as `churn ×4`. One thread is not mentioned.
pub(crate) fn benchmark_name(workload: &str, threads: Option<usize>) -> String {
    match threads {
        None | Some(1) => workload.into(),
        Some(threads) => format!("{workload} ×{threads}"),
    }
}

impl Results {
    pub fn read(path: &Path) -> Result<Self> {
        files::read_stored(path, "a result file", FORMAT)
    }

    pub fn name(&self) -> &str {
        self.suite["name"].as_str().unwrap_or("suite")
    }

    /// The cases of each workload and number of threads.
    pub fn by_benchmark(&self) -> impl Iterator<Item = &[Case]> {
        self.cases.chunk_by(Case::has_same_benchmark)
    }

    /// Each case, with the case of its baseline.
    pub fn pairs(&self) -> impl Iterator<Item = CasePair<'_>> {
        self.by_benchmark().flat_map(CasePair::all_in)
    }
}

/// A case, and the case that its ratios are to.
#[derive(Clone, Copy)]
pub(crate) struct CasePair<'a> {
    pub case: &'a Case,
    /// `None` if the case is itself the baseline, or the result lacks it.
    pub baseline: Option<&'a Case>,
}

impl<'a> CasePair<'a> {
    /// Each case of one benchmark, with the case of its baseline.
    pub fn all_in(group: &'a [Case]) -> impl Iterator<Item = Self> {
        group.iter().map(|case| {
            let is_baseline = |other: &&Case| {
                other.allocator == case.baseline && other.allocator != case.allocator
            };
            Self { case, baseline: group.iter().find(is_baseline) }
        })
    }
}
