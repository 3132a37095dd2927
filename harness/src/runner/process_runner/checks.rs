//! Checks an allocator before anything is timed, so that no figure comes from a broken one.
//!
//! There are two steps, and the outcome of each is cached:
//! 1. A *probe* starts a worker that does no work, to see that the allocator loads with its options.
//! 2. A *check* sees that it serves one job correctly. For a command or a service, the watched
//!    run of `runner::commands` takes its place.

use std::path::{Path, PathBuf};

use weir_workloads::Job;

use super::{ProcessRunner, request_for};
use crate::base::error::{Error, Result, quoted};
use crate::base::interrupt;
use crate::model::plan::Benchmark;
use crate::model::protocol::{Fault, Pass, RequestKind};
use crate::model::result::{Linkage, Status};
use crate::model::suite::{AllocatorOrigin, AllocatorSpec, Family};
use crate::runner::launch_config::LaunchConfig;

/// An allocator that has been found, has started, and has taken its options.
#[derive(Clone)]
pub(super) struct ProbedAllocator {
    pub config: LaunchConfig,
    version: Option<String>,
    /// The memory that a preloaded library took before `main`. A worker measures only the growth
    /// from then on, so this is added to its figures.
    pub start_bytes: u64,
}

/// What a probe found out about an allocator. Both are `None` if it did not start.
pub(crate) struct Identity {
    pub linkage: Option<Linkage>,
    pub version: Option<String>,
}

impl ProcessRunner {
    /// Starts a worker with the allocator, and verifies its options.
    fn probe(&self, spec: &AllocatorSpec, config: LaunchConfig) -> Result<ProbedAllocator, Fault> {
        if config.own_program.is_some() {
            // The allocator is inside the user's own program, so a worker has nothing to probe.
            return Ok(ProbedAllocator { config, version: None, start_bytes: 0 });
        }
        let request = RequestKind::Probe(config.allocator.clone());
        let ready = match self.start(&config.for_probe(), request, None)?.await_ready() {
            Err(Fault { status: Status::Crashed, error }) if has_options(spec) => {
                let cause = format!("it does not start with its options: {error}");
                return Err(Fault::not_loaded(cause));
            }
            outcome => outcome?,
        };
        let start_bytes = match config.linkage {
            Linkage::Preloaded => ready.start_bytes.saturating_sub(self.bare_start_bytes()?),
            _ => 0,
        };
        Ok(ProbedAllocator { config, version: ready.version, start_bytes })
    }

    /// The memory that a worker has before `main` when nothing is preloaded.
    fn bare_start_bytes(&self) -> Result<u64, Fault> {
        let config = LaunchConfig::null_allocator()?;
        let mut worker = self.start(&config, RequestKind::Probe(config.allocator.clone()), None)?;
        Ok(worker.await_ready()?.start_bytes)
    }

    /// Probes the allocator as this benchmark would launch it, unless that has been done.
    pub(super) fn probed(
        &mut self,
        benchmark: &Benchmark,
        spec: &AllocatorSpec,
    ) -> Result<ProbedAllocator, Fault> {
        let is_command = benchmark.job().is_none();
        let memory_limit = benchmark.job().and_then(|job| job.memory_limit());
        let key = format!("{} {is_command} {memory_limit:?}", spec.to_value());
        if let Some(outcome) = self.probes.get(&key) {
            return outcome.clone();
        }
        let config = if is_command {
            LaunchConfig::for_command(spec, &self.settings.folder)
        } else {
            refuse_foreign_variables(spec)
                .and_then(|()| LaunchConfig::for_job(spec, &self.settings.folder, memory_limit))
        };
        let outcome = config.and_then(|config| self.probe(spec, config));
        self.probes.insert(key, outcome.clone());
        outcome
    }

    /// Fails if a library or an option that the user gave does not load. That is a mistake in the
    /// suite, so it stops the run before it begins. Any other fault fails only its own case, later.
    pub fn require_loadable(&mut self, benchmark: &Benchmark, spec: &AllocatorSpec) -> Result<()> {
        let is_user_configured = !matches!(spec.origin, AllocatorOrigin::Builtin(_))
            || !spec.options.is_empty()
            || !spec.env.is_empty()
            || spec.config.iter().next().is_some();
        if is_user_configured
            && let Err(Fault { status: Status::NotLoaded, error }) = self.probed(benchmark, spec)
        {
            return Err(Error::new(error).at(format_args!("the allocator {}", quoted(&spec.name))));
        }
        interrupt::check()
    }

    /// The allocator's linkage and version.
    pub fn identify(&mut self, benchmark: &Benchmark, spec: &AllocatorSpec) -> Identity {
        match self.probed(benchmark, spec) {
            Ok(probed) => {
                Identity { linkage: Some(probed.config.linkage), version: probed.version }
            }
            Err(_) => Identity { linkage: None, version: None },
        }
    }

    /// The library or the user's program that holds the allocator. `None` if it is built in, or did
    /// not start.
    pub fn allocator_file(
        &mut self,
        benchmark: &Benchmark,
        spec: &AllocatorSpec,
    ) -> Option<PathBuf> {
        let config = self.probed(benchmark, spec).ok()?.config;
        config.library().map(Path::to_owned).or(config.own_program)
    }

    /// The allocator, once it has passed its probe and its check for this job.
    pub(super) fn checked(
        &mut self,
        benchmark: &Benchmark,
        job: &Job,
        spec: &AllocatorSpec,
    ) -> Result<ProbedAllocator, Fault> {
        let probed = self.probed(benchmark, spec)?;
        let key = format!("{:?} {:?} {}", benchmark.workload, benchmark.threads, spec.to_value());
        if !self.checks.contains_key(&key) {
            let outcome = self.check(job, &probed.config);
            self.checks.insert(key.clone(), outcome);
        }
        self.checks[&key].clone()?;
        Ok(probed)
    }

    /// Checks in a short run that blocks are aligned and do not overlap.
    fn check(&self, job: &Job, config: &LaunchConfig) -> Result<(), Fault> {
        // The check needs memory of its own, and a job with a limit uses up all that there is.
        if job.memory_limit().is_none() {
            self.run_alone(config, request_for(job, config, 0, Pass::Placement))?;
        }
        Ok(())
    }
}

/// Whether the user has given the allocator options, under `options` or in its own variables.
fn has_options(spec: &AllocatorSpec) -> bool {
    let is_own =
        |(name, value): (&String, &String)| Family::of_variable(name, value) == Some(spec.family());
    !spec.options.is_empty() || spec.env.iter().any(is_own)
}

/// Fails if a variable sets another allocator than this one. It is for jobs alone: a command may
/// have that other allocator inside.
fn refuse_foreign_variables(spec: &AllocatorSpec) -> Result<(), Fault> {
    // A library that weir does not know may be a known allocator under another name.
    if spec.family() == Family::Other {
        return Ok(());
    }
    for (name, value) in &spec.env {
        if Family::of_variable(name, value).is_some_and(|family| family != spec.family()) {
            return Err(Fault::not_loaded(format!(
                "the variable {name} has no effect on it, since it sets another allocator"
            )));
        }
    }
    Ok(())
}
