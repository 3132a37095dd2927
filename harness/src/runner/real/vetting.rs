//! Proving, before anything is timed, that an allocator starts, takes its options and is sound.

use std::path::Path;

use super::Processes;
use crate::base::error::{Error, Result, quoted};
use crate::base::interrupt;
use crate::model::plan::{Load, Task};
use crate::model::protocol::{Fault, Pass, Work};
use crate::model::result::{Linkage, Status};
use crate::model::suite::{AllocatorSpec, Family, Source};
use crate::runner::entrant::{Entrant, prove_listed};
use crate::system::libraries::Program;

/// An allocator that has been found, has started, and has taken its options.
#[derive(Clone)]
pub(super) struct Proven {
    pub entrant: Entrant,
    version: Option<String>,
    /// What a preloaded library took before `main`, and so before a worker's baseline.
    pub start_bytes: u64,
}

impl Processes {
    fn probe(&self, spec: &AllocatorSpec, entrant: Entrant) -> Result<Proven, Fault> {
        let (mut talkative, has_options) = (entrant.clone(), !spec.options.is_empty());
        let lists_options = has_options && spec.family() == Family::Mimalloc;
        talkative.variables.extend(lists_options.then(|| ("MIMALLOC_VERBOSE".into(), "1".into())));
        let mut process = self.start(&talkative, Work::Probe(entrant.heap.clone()), None)?;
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
            Family::Glibc if has_options => entrant.prove_glibc_options(spec)?,
            _ => {}
        }
        let bare = Entrant::hollow()?;
        start_bytes = match entrant.linkage {
            Linkage::Preloaded => start_bytes.saturating_sub(
                self.start(&bare, Work::Probe(bare.heap.clone()), None)?.await_ready()?.1,
            ),
            _ => 0,
        };
        Ok(Proven { entrant, version, start_bytes })
    }

    fn proven(&mut self, task: &Task, spec: &AllocatorSpec) -> Result<Proven, Fault> {
        let (for_command, limit) =
            (task.job().is_none(), task.job().and_then(|job| job.memory_limit()));
        let key = format!("{} {for_command} {limit:?}", spec.to_value());
        if !self.proven.contains_key(&key) {
            let proven = Entrant::new(spec, &self.settings.folder, for_command, limit)
                .and_then(|it| self.probe(spec, it));
            self.proven.insert(key.clone(), proven);
        }
        self.proven[&key].clone()
    }

    /// Refuses a library that cannot be used, or an option that has no effect, before anything runs.
    pub fn require(&mut self, task: &Task, spec: &AllocatorSpec) -> Result<()> {
        let is_users_doing = !matches!(spec.source, Source::Builtin(_))
            || !spec.options.is_empty()
            || spec.env.contains_key("WEIR_CONF");
        match is_users_doing.then(|| self.proven(task, spec)) {
            Some(Err(Fault { status: Status::NotLoaded, error })) => {
                Err(Error::new(error).at(format_args!("the allocator {}", quoted(&spec.name))))
            }
            _ => interrupt::check(),
        }
    }

    /// The allocator's linkage and version.
    pub fn identify(
        &mut self,
        task: &Task,
        spec: &AllocatorSpec,
    ) -> (Option<Linkage>, Option<String>) {
        self.proven(task, spec).map_or((None, None), |it| (Some(it.entrant.linkage), it.version))
    }

    /// Once for each task and allocator: a job's blocks are checked exactly, and a command's `malloc`.
    pub(super) fn vetted(&mut self, task: &Task, spec: &AllocatorSpec) -> Result<Proven, Fault> {
        let (proven, key) = (
            self.proven(task, spec)?,
            format!("{:?} {:?} {}", task.workload, task.threads, spec.to_value()),
        );
        let entrant = &proven.entrant;
        if !self.vetted.contains_key(&key) {
            let verdict = match &task.load {
                // Checking takes memory, which such a job leaves none of.
                Load::Job(job) if job.memory_limit().is_some() => Ok(()),
                Load::Job(_) => {
                    self.alone(entrant, self.work(task, entrant, 0, Pass::Placement)).map(drop)
                }
                Load::Command(launch) => Program::find(&launch.words, Path::new(&launch.directory))
                    .and_then(|program| {
                        program.verify_malloc(entrant.library(), entrant.variables.iter().cloned())
                    })
                    .map_err(Fault::not_loaded),
            };
            self.vetted.insert(key.clone(), verdict);
        }
        self.vetted[&key].clone().map(|()| proven)
    }
}
