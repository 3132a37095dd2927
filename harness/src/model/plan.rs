//! From a suite to the races to run, with every file read and found fit.

use std::collections::HashMap;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;
use weir_workloads::Job;

use crate::base::error::{Context, Error, Result, quoted, unknown};
use crate::base::files::Digest;
use crate::harness::Registry;
use crate::model::protocol::Launch;
use crate::model::result;
use crate::model::suite::{AllocatorSpec, Kind, Suite, WorkloadSpec, shipped};
use crate::render::{self, size};
use crate::system::libraries::{LoadError, Program};
use crate::system::machine;

/// One workload with one number of threads.
#[derive(Clone, Debug)]
pub(crate) struct Task {
    pub workload: String,
    pub threads: Option<usize>,
    pub load: Load,
    /// As a suite would have it.
    definition: serde_json::Value,
}

#[derive(Clone, Debug)]
pub(crate) enum Load {
    Job(Box<Job>),
    Command(Launch),
}

/// A task with its allocators, the baseline first.
pub(crate) struct Race {
    pub task: Task,
    pub entrants: Vec<AllocatorSpec>,
}

pub(crate) struct Plan {
    pub races: Vec<Race>,
    /// Holds the translated traces.
    _scratch: TempDir,
}

impl Task {
    pub fn name(&self) -> String {
        result::race_name(&self.workload, self.threads)
    }

    pub fn job(&self) -> Option<&Job> {
        match &self.load {
            Load::Job(job) => Some(job),
            Load::Command(_) => None,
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

    /// A task that no real runner can run, for a simulated one.
    #[cfg(test)]
    pub fn imaginary(name: &str) -> Self {
        let launch = Launch {
            words: Vec::new(),
            directory: "".into(),
            stdin: None,
            variables: Vec::new(),
            turn: None,
        };
        Self {
            workload: name.into(),
            threads: None,
            load: Load::Command(launch),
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
            job.warnings().iter().for_each(render::warn);
            self.jobs.insert(key.clone(), job);
        }
        Ok(self.jobs[&key].clone())
    }

    fn loads(&mut self, mut spec: WorkloadSpec) -> Result<Vec<Load>> {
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
            Kind::Job(workload, threads) if threads.is_empty() => {
                Ok(vec![Load::Job(self.job(&workload)?.into())])
            }
            Kind::Job(mut workload, threads) => threads
                .into_iter()
                .map(|count| {
                    workload.threads = count;
                    self.job(&workload).map(|job| Load::Job(job.into()))
                })
                .collect(),
            Kind::Command { words, stdin, directory } => {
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
                Ok(vec![Load::Command(Launch {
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
    /// A shard has every `of`th workload, from the `index`th.
    pub fn new(suite: &Suite, registry: &Registry, shard: Option<(usize, usize)>) -> Result<Self> {
        let scratch = tempfile::Builder::new()
            .prefix("weir-")
            .tempdir()
            .context("cannot make a scratch folder")?;
        let mut loader = Loader { registry, scratch: scratch.path(), jobs: HashMap::new() };
        let ((index, of), available, mut races) =
            (shard.unwrap_or((1, 1)), machine::available_memory(), Vec::new());
        for spec in suite.workloads.iter().skip(index - 1).step_by(of) {
            let place = format!("the workload {}", quoted(&spec.name));
            for load in
                loader.loads(spec.anchored(&suite.folder)).map_err(|error| error.at(&place))?
            {
                let mut definition = spec.to_value();
                definition
                    .as_object_mut()
                    .into_iter()
                    .for_each(|it| it.retain(|key, _| key != "threads" && key != "allocators"));
                let mut task =
                    Task { workload: spec.name.clone(), threads: None, load, definition };
                task.threads = task.job().map(Job::threads);
                if let Some(needed) = task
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
                races.push(Race {
                    task,
                    entrants: suite.entrants(spec).into_iter().cloned().collect(),
                });
            }
        }
        Ok(Self { races, _scratch: scratch })
    }
}
