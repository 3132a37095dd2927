//! From a suite to the comparisons to run, with every file read and found fit.

use std::collections::HashMap;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;
use weir_workloads::Job;

use crate::base::error::{Context, Error, Result, quoted, unknown};
use crate::base::files::Digest;
use crate::base::streams::warn;
use crate::base::units::size;
use crate::model::protocol::CommandSpec;
use crate::model::registry::Registry;
use crate::model::result::{self, Shard};
use crate::model::suite::{AllocatorSpec, Suite, WorkloadKind, WorkloadSpec, shipped};
use crate::system::libraries::{LoadError, Program};
use crate::system::machine;

/// One workload with one number of threads.
#[derive(Clone, Debug)]
pub(crate) struct Benchmark {
    pub workload: String,
    pub threads: Option<usize>,
    pub kind: BenchmarkKind,
    /// As a suite would have it.
    definition: serde_json::Value,
}

#[derive(Clone, Debug)]
pub(crate) enum BenchmarkKind {
    Job(Box<Job>),
    Command(CommandSpec),
}

/// A benchmark with its allocators, the baseline first.
pub(crate) struct Comparison {
    pub benchmark: Benchmark,
    pub allocators: Vec<AllocatorSpec>,
}

pub(crate) struct Plan {
    pub comparisons: Vec<Comparison>,
    /// Holds the translated traces.
    _scratch: TempDir,
}

impl Benchmark {
    pub fn name(&self) -> String {
        result::benchmark_name(&self.workload, self.threads)
    }

    pub fn job(&self) -> Option<&Job> {
        match &self.kind {
            BenchmarkKind::Job(job) => Some(job),
            BenchmarkKind::Command(_) => None,
        }
    }

    /// Changes with anything that makes this case another. A library's path does not, since
    /// tracking a library from build to build is the point.
    pub fn definition(&self, allocator: &AllocatorSpec, baseline: &AllocatorSpec) -> String {
        let settings = |spec: &AllocatorSpec| {
            let mut value = spec.to_value();
            value["library"] = value.get("library").is_some().into();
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

    /// An estimate of what one worker holds.
    pub fn memory_needed(&self) -> u64 {
        self.job()
            .map_or(0, |job| job.live_bytes().saturating_mul(3) / 2 + job.own_bytes() + (16 << 20))
    }

    /// A benchmark that no real runner can run, for the fake one.
    #[cfg(test)]
    pub fn placeholder(name: &str) -> Self {
        let command_spec = CommandSpec {
            words: Vec::new(),
            directory: "".into(),
            stdin: None,
            variables: Vec::new(),
            turn: None,
        };
        Self {
            workload: name.into(),
            threads: None,
            kind: BenchmarkKind::Command(command_spec),
            definition: json!(name),
        }
    }
}

struct Loader<'a> {
    registry: &'a Registry,
    scratch: &'a Path,
    /// A trace takes time to translate, and a sweep may name it often.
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

    fn benchmark_kinds(&mut self, mut spec: WorkloadSpec) -> Result<Vec<BenchmarkKind>> {
        for path in spec.paths() {
            if let Some(name) = shipped::trace_name(path) {
                let found = shipped::TRACES.iter().find(|it| it.0 == name);
                let (name, bytes) = found.ok_or_else(|| {
                    unknown("shipped trace", name, shipped::TRACES.iter().map(|it| it.0))
                })?;
                *path = self.scratch.join(name);
                std::fs::write(&path, bytes).context(path.display())?;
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
            WorkloadKind::Command { words, stdin, directory } => {
                let directory = directory.unwrap_or_default();
                std::fs::read_dir(&directory).context(directory.display())?;
                match Program::find(&words, &directory) {
                    // A program that ignores preloads fails its own cases, with the cause.
                    Ok(_) | Err(LoadError::Unfit { .. }) => {}
                    Err(error) => return Err(Error::new(error)),
                }
                if let Some(path) = stdin
                    .as_ref()
                    .filter(|path| !path.is_file() || std::fs::File::open(path).is_err())
                {
                    return Err(Error::new(
                        "standard input must be a readable file, so that each run gets the same",
                    )
                    .at(path.display()));
                }
                Ok(vec![BenchmarkKind::Command(CommandSpec {
                    words,
                    directory: directory.into(),
                    stdin: stdin.map(Into::into),
                    variables: Vec::new(),
                    turn: None,
                })])
            }
        }
    }
}

impl Plan {
    /// A shard has every `count`th workload, from the `index`th.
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
            for kind in loader
                .benchmark_kinds(spec.anchored(&suite.folder))
                .map_err(|error| error.at(&place))?
            {
                let mut definition = spec.to_value();
                definition
                    .as_object_mut()
                    .into_iter()
                    .for_each(|it| it.retain(|key, _| key != "threads" && key != "allocators"));
                let mut benchmark =
                    Benchmark { workload: spec.name.clone(), threads: None, kind, definition };
                benchmark.threads = benchmark.job().map(Job::threads);
                if let Some(needed) = benchmark
                    .job()
                    .map(|job| job.live_bytes().saturating_add(job.own_bytes()))
                    .filter(|&it| it > available)
                {
                    let cause = format!(
                        "it needs about {}, and {} is available",
                        size(needed as f64),
                        size(available as f64)
                    );
                    return Err(Error::new(cause)
                        .help("lower `live`, `threads` or `sizes`")
                        .at(place));
                }
                comparisons.push(Comparison {
                    benchmark,
                    allocators: suite.allocators_for(spec).into_iter().cloned().collect(),
                });
            }
        }
        Ok(Self { comparisons, _scratch: scratch })
    }
}
