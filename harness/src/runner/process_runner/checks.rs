//! Proving, before anything is timed, that an allocator starts, takes its options and is sound.

use std::path::Path;

use super::ProcessRunner;
use crate::base::error::{Error, Result, quoted};
use crate::base::interrupt;
use crate::model::plan::{Benchmark, BenchmarkKind};
use crate::model::protocol::{Fault, Pass, RequestKind};
use crate::model::result::{Linkage, Status};
use crate::model::suite::{AllocatorOrigin, AllocatorSpec, Family};
use crate::runner::launch_config::{LaunchConfig, prove_listed};
use crate::system::libraries::Program;

/// An allocator that has been found, has started, and has taken its options.
#[derive(Clone)]
pub(super) struct ProbedAllocator {
    pub config: LaunchConfig,
    version: Option<String>,
    /// What a preloaded library took before `main`, and so before a worker's baseline.
    pub start_bytes: u64,
}

/// What a probe found out about an allocator. Both are `None` if it did not start.
pub(crate) struct Identity {
    pub linkage: Option<Linkage>,
    pub version: Option<String>,
}

impl ProcessRunner {
    fn probe(&self, spec: &AllocatorSpec, config: LaunchConfig) -> Result<ProbedAllocator, Fault> {
        let (mut verbose, has_options) = (config.clone(), !spec.options.is_empty());
        let lists_options = has_options && spec.family() == Family::Mimalloc;
        verbose.variables.extend(lists_options.then(|| ("MIMALLOC_VERBOSE".into(), "1".into())));
        let mut process =
            self.start(&verbose, RequestKind::Probe(config.allocator.clone()), None)?;
        let (version, mut start_bytes) =
            process.await_ready().map_err(|fault| match fault.status {
                Status::Crashed if has_options => Fault::not_loaded(format!(
                    "it does not start with its options: {}",
                    fault.error
                )),
                _ => fault,
            })?;
        match spec.family() {
            _ if lists_options => {
                prove_listed(spec, &String::from_utf8_lossy(&process.error_output()), |name| {
                    format!("option '{}': ", name.to_lowercase())
                })?
            }
            Family::Glibc if has_options => config.prove_glibc_options(spec)?,
            _ => {}
        }
        let bare = LaunchConfig::null_allocator()?;
        start_bytes = match config.linkage {
            Linkage::Preloaded => start_bytes.saturating_sub(
                self.start(&bare, RequestKind::Probe(bare.allocator.clone()), None)?
                    .await_ready()?
                    .1,
            ),
            _ => 0,
        };
        Ok(ProbedAllocator { config, version, start_bytes })
    }

    fn probed(
        &mut self,
        benchmark: &Benchmark,
        spec: &AllocatorSpec,
    ) -> Result<ProbedAllocator, Fault> {
        let (for_command, limit) =
            (benchmark.job().is_none(), benchmark.job().and_then(|job| job.memory_limit()));
        let key = format!("{} {for_command} {limit:?}", spec.to_value());
        if !self.probed.contains_key(&key) {
            let probed = LaunchConfig::new(spec, &self.settings.folder, for_command, limit)
                .and_then(|it| self.probe(spec, it));
            self.probed.insert(key.clone(), probed);
        }
        self.probed[&key].clone()
    }

    /// Refuses a library that cannot be used, or an option that has no effect, before anything runs.
    pub(super) fn require(&mut self, benchmark: &Benchmark, spec: &AllocatorSpec) -> Result<()> {
        let is_users_doing = !matches!(spec.origin, AllocatorOrigin::Builtin(_))
            || !spec.options.is_empty()
            || spec.env.contains_key("WEIR_CONF");
        match is_users_doing.then(|| self.probed(benchmark, spec)) {
            Some(Err(Fault { status: Status::NotLoaded, error })) => {
                Err(Error::new(error).at(format_args!("the allocator {}", quoted(&spec.name))))
            }
            _ => interrupt::check(),
        }
    }

    /// The allocator's linkage and version.
    pub fn identify(&mut self, benchmark: &Benchmark, spec: &AllocatorSpec) -> Identity {
        match self.probed(benchmark, spec) {
            Ok(it) => Identity { linkage: Some(it.config.linkage), version: it.version },
            Err(_) => Identity { linkage: None, version: None },
        }
    }

    /// Once for each benchmark and allocator: a job's blocks are checked exactly, and a command's `malloc`.
    pub(super) fn checked(
        &mut self,
        benchmark: &Benchmark,
        spec: &AllocatorSpec,
    ) -> Result<ProbedAllocator, Fault> {
        let (probed, key) = (
            self.probed(benchmark, spec)?,
            format!("{:?} {:?} {}", benchmark.workload, benchmark.threads, spec.to_value()),
        );
        let config = &probed.config;
        if !self.checked.contains_key(&key) {
            let verdict = match &benchmark.kind {
                // Checking takes memory, which such a job leaves none of.
                BenchmarkKind::Job(job) if job.memory_limit().is_some() => Ok(()),
                BenchmarkKind::Job(_) => self
                    .alone(config, self.request_for(benchmark, config, 0, Pass::Placement))
                    .map(drop),
                BenchmarkKind::Command(command_spec) => {
                    Program::find(&command_spec.words, Path::new(&command_spec.directory))
                        .and_then(|program| {
                            program
                                .verify_malloc(config.library(), config.variables.iter().cloned())
                        })
                        .map_err(Fault::not_loaded)
                }
            };
            self.checked.insert(key.clone(), verdict);
        }
        self.checked[&key].clone().map(|()| probed)
    }
}
