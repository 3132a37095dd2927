//! Turns a suite into the list of comparisons that the runner measures.
//!
//! A workload gives one [`Benchmark`] for each of its numbers of threads and of processes. Its
//! files are read and checked here, so that a mistake is reported before anything runs.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use serde_json::json;
use tempfile::TempDir;
use weir_workloads::Job;

use crate::base::error::{Context, Error, Result, quoted, unknown};
use crate::base::files::Digest;
use crate::base::streams::warn;
use crate::base::units::size;
use crate::model::command_plan::CommandPlan;
use crate::model::registry::Registry;
use crate::model::result::{self, Scaling, Shard, UserMetrics};
use crate::model::suite::{AllocatorSpec, Suite, WorkloadKind, WorkloadSpec, shipped};
use crate::system::machine;

/// A rough allowance for what a worker needs whatever its job: code, stacks and allocator metadata.
const WORKER_BASE_BYTES: u64 = 16 << 20;

/// One workload with one number of threads.
#[derive(Clone, Debug)]
pub(crate) struct Benchmark {
    pub workload: String,
    pub threads: Option<usize>,
    pub kind: BenchmarkKind,
    /// Present if its workload runs both as threads and as processes. The ratios in it are empty
    /// until its cases have been measured.
    pub scaling: Option<Scaling>,
    /// The workload as a suite file would have it, without its lists of threads, processes and
    /// allocators, which can change without changing this benchmark.
    definition: serde_json::Value,
}

/// A job (a pattern or a trace) runs inside a worker; a command or a service is another program.
#[derive(Clone, Debug)]
pub(crate) enum BenchmarkKind {
    Job(Box<Job>),
    Command(Box<CommandPlan>),
}

/// A benchmark with its allocators, the baseline first.
pub(crate) struct Comparison {
    pub benchmark: Benchmark,
    pub allocators: Vec<AllocatorSpec>,
}

/// Everything that a run will measure, in order.
pub(crate) struct Plan {
    pub comparisons: Vec<Comparison>,
    /// Holds the translated traces.
    _scratch: TempDir,
}

impl Benchmark {
    fn new(spec: &WorkloadSpec, kind: BenchmarkKind) -> Self {
        let mut definition = spec.to_value();
        if let Some(keys) = definition.as_object_mut() {
            keys.retain(|key, _| key != "threads" && key != "allocators");
            if !spec.processes.is_empty() {
                keys.shift_remove("processes");
            }
        }
        let threads = match &kind {
            BenchmarkKind::Job(job) => Some(job.threads()),
            BenchmarkKind::Command(_) => None,
        };
        let scaling = (!spec.processes.is_empty())
            .then(|| Scaling { workload: spec.name.clone(), ..Scaling::default() });
        Self { workload: spec.name.clone(), threads, kind, scaling, definition }
    }

    /// The benchmark in which each of the job's threads is a process. It is named
    /// `NAME[processes=N]`, as a suite names the workloads that a list of values stands for.
    fn of_processes(spec: &WorkloadSpec, job: Job) -> Self {
        let count = job.threads();
        let mut benchmark = Self::new(spec, BenchmarkKind::Job(job.into()));
        benchmark.workload = match spec.name.strip_suffix(']') {
            Some(swept) => format!("{swept},processes={count}]"),
            None => format!("{}[processes={count}]", spec.name),
        };
        benchmark.threads = Some(1);
        benchmark.definition["processes"] = count.into();
        if let Some(scaling) = &mut benchmark.scaling {
            scaling.processes = Some(count);
        }
        benchmark
    }

    /// The number of processes, if it is a job whose threads run as processes.
    pub fn process_count(&self) -> Option<usize> {
        self.scaling.as_ref()?.processes
    }

    /// Whether the two are compared with each other, and so must take their trials in turn.
    pub fn scales_with(&self, other: &Self) -> bool {
        match (&self.scaling, &other.scaling) {
            (Some(own), Some(other)) => own.workload == other.workload,
            _ => false,
        }
    }

    pub fn name(&self) -> String {
        result::benchmark_name(&self.workload, self.threads)
    }

    pub fn job(&self) -> Option<&Job> {
        match &self.kind {
            BenchmarkKind::Job(job) => Some(job),
            BenchmarkKind::Command(_) => None,
        }
    }

    /// The command or the service, unless this is a job.
    pub fn command(&self) -> Option<&CommandPlan> {
        match &self.kind {
            BenchmarkKind::Job(_) => None,
            BenchmarkKind::Command(plan) => Some(plan),
        }
    }

    pub fn is_service(&self) -> bool {
        self.command().is_some_and(|plan| plan.workload.service.is_some())
    }

    /// The metrics that the user has defined for it.
    pub fn user_metrics(&self) -> UserMetrics {
        let metrics = self.command().into_iter().flat_map(|plan| &plan.workload.metrics);
        metrics.map(|metric| (metric.name.clone(), metric.better)).collect()
    }

    /// A digest of the workload and of both allocators' settings, which tells whether two results
    /// measured the same case. The path of a library or a program is left out, so that it can be
    /// tracked from build to build.
    pub fn definition(&self, allocator: &AllocatorSpec, baseline: &AllocatorSpec) -> String {
        let settings = |spec: &AllocatorSpec| {
            let mut value = spec.to_value();
            // Only whether there is a library or a program is kept.
            value["library"] = value.get("library").is_some().into();
            if let Some(program) = value.get_mut("program") {
                *program = true.into();
            }
            value
        };
        let mut all = json!([
            self.definition,
            self.job().and_then(Job::ops),
            settings(allocator),
            settings(baseline)
        ]);
        all.sort_all_objects();
        Digest::of(&all)
    }

    /// An estimate of the bytes that one allocator's workers need. It is 0 for a command, whose
    /// needs are unknown.
    pub fn memory_needed(&self) -> u64 {
        let Some(job) = self.job() else { return 0 };
        // Half as much again as the live bytes, for the allocator's overhead.
        let heap_bytes = job.live_bytes().saturating_mul(3) / 2;
        let workers = self.process_count().unwrap_or(1) as u64;
        heap_bytes + job.own_bytes() + workers * WORKER_BASE_BYTES
    }

    /// A benchmark that no real runner can run, for the fake one.
    #[cfg(test)]
    pub fn placeholder(name: &str) -> Self {
        Self {
            workload: name.into(),
            threads: None,
            kind: BenchmarkKind::Command(CommandPlan::placeholder().into()),
            scaling: None,
            definition: json!(name),
        }
    }
}

/// Reads and checks the files that workloads name.
struct Loader<'a> {
    registry: &'a Registry,
    scratch: &'a Path,
    /// The jobs loaded so far. A trace takes time to translate, and a sweep may name it often.
    jobs: HashMap<String, Job>,
}

impl Loader<'_> {
    fn job(&mut self, workload: &weir_workloads::Workload) -> Result<Job> {
        let key = format!("{workload:?}");
        if !self.jobs.contains_key(&key) {
            let job = (self.registry.load)(workload, self.scratch).map_err(Error::new)?;
            job.warnings().iter().for_each(warn);
            self.jobs.insert(key.clone(), job);
        }
        Ok(self.jobs[&key].clone())
    }

    /// Writes the shipped trace `name` to the scratch folder, and returns its path.
    fn unpack_trace(&self, name: &str) -> Result<PathBuf> {
        let Some((_, bytes)) = shipped::TRACES.iter().find(|(known, _)| *known == name) else {
            return Err(unknown(
                "shipped trace",
                name,
                shipped::TRACES.iter().map(|(known, _)| *known),
            ));
        };
        let path = self.scratch.join(name);
        std::fs::write(&path, bytes).context(path.display())?;
        Ok(path)
    }

    /// For each of a workload's numbers of processes, the job with as many threads.
    fn jobs_for_processes(&mut self, spec: WorkloadSpec) -> Result<Vec<Job>> {
        let WorkloadKind::InProcess(mut workload, _) = spec.kind else { return Ok(Vec::new()) };
        let mut jobs = Vec::new();
        for count in spec.processes {
            // Check with at least two threads, since a job of one thread never shares anything.
            workload.threads = count.max(2);
            if !self.job(&workload)?.can_be_split() {
                let cause =
                    "it cannot run as processes: its threads share blocks or a memory limit";
                return Err(Error::new(cause)
                    .help("remove `processes`, or use a pattern such as swell, batch or churn"));
            }
            workload.threads = count;
            jobs.push(self.job(&workload)?);
        }
        Ok(jobs)
    }

    /// What each benchmark of a workload runs: one for each of its numbers of threads.
    fn benchmark_kinds(
        &mut self,
        mut spec: WorkloadSpec,
        allocators: &[AllocatorSpec],
    ) -> Result<Vec<BenchmarkKind>> {
        for path in spec.paths() {
            if let Some(name) = shipped::trace_name(path) {
                *path = self.unpack_trace(name)?;
            }
        }
        match spec.kind {
            WorkloadKind::InProcess(workload, threads) if threads.is_empty() => {
                Ok(vec![BenchmarkKind::Job(self.job(&workload)?.into())])
            }
            WorkloadKind::InProcess(mut workload, threads) => threads
                .into_iter()
                .map(|count| {
                    workload.threads = count;
                    self.job(&workload).map(|job| BenchmarkKind::Job(job.into()))
                })
                .collect(),
            WorkloadKind::Command(workload) => {
                Ok(vec![BenchmarkKind::Command(CommandPlan::new(*workload, allocators)?.into())])
            }
        }
    }
}

impl Plan {
    /// Plans the whole suite, or one shard of it: every `count`th workload, from the `index`th.
    pub fn new(suite: &Suite, registry: &Registry, shard: Option<Shard>) -> Result<Self> {
        let scratch = tempfile::Builder::new()
            .prefix("weir-")
            .tempdir()
            .context("cannot make a scratch folder")?;
        let mut loader = Loader { registry, scratch: scratch.path(), jobs: HashMap::new() };
        let shard = shard.unwrap_or(Shard { index: 1, count: 1 });
        let available = machine::available_memory();
        let mut comparisons = Vec::new();
        for spec in suite.workloads.iter().skip(shard.index - 1).step_by(shard.count) {
            let place = format!("the workload {}", quoted(&spec.name));
            let allocators: Vec<_> = suite.allocators_for(spec).into_iter().cloned().collect();
            let kinds = loader
                .benchmark_kinds(spec.anchored(&suite.folder), &allocators)
                .map_err(|error| error.at(&place))?;
            let mut benchmarks: Vec<_> =
                kinds.into_iter().map(|kind| Benchmark::new(spec, kind)).collect();
            let jobs = loader
                .jobs_for_processes(spec.anchored(&suite.folder))
                .map_err(|error| error.at(&place))?;
            for job in jobs {
                let benchmark = Benchmark::of_processes(spec, job);
                if suite.workloads.iter().any(|other| other.name == benchmark.workload) {
                    let name = quoted(&benchmark.workload);
                    let cause = format!("its processes need the name of another workload, {name}");
                    return Err(Error::new(cause).at(&place));
                }
                benchmarks.push(benchmark);
            }
            for benchmark in benchmarks {
                if let Some(job) = benchmark.job() {
                    check_fits_in_memory(job, available).map_err(|error| error.at(&place))?;
                }
                comparisons.push(Comparison { benchmark, allocators: allocators.clone() });
            }
        }
        Ok(Self { comparisons, _scratch: scratch })
    }
}

/// Fails if the job needs more than `available` bytes even under an allocator with no overhead.
fn check_fits_in_memory(job: &Job, available: u64) -> Result<()> {
    let needed = job.live_bytes().saturating_add(job.own_bytes());
    if needed > available {
        let cause = format!(
            "it needs about {}, and {} is available",
            size(needed as f64),
            size(available as f64)
        );
        return Err(Error::new(cause).help("lower `live`, `threads` or `sizes`"));
    }
    Ok(())
}
