//! The runner that starts real processes.

mod race;
mod vetting;

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::entrant::Entrant;
use super::process::{Process, cleared};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::model::plan::{Load, Task};
use crate::model::protocol::{Fault, Launch, Pass, Request, VERSION, Work};
use crate::model::result::{Detail, Interleave, Status, Trial};
use crate::model::suite::AllocatorSpec;
use crate::render;
use crate::system::counters::{self, Counts, Scope, Simulation};
use crate::system::libraries::inherited_settings;
use crate::system::machine;
use vetting::Proven;

const COMMAND_TURN_MS: u64 = 10;
/// The allocations of the pass that checks overlap and alignment.
const PLACEMENT_OPS: u64 = 40_000;
const MAX_AT_ONCE: u64 = 64;

pub(crate) struct Settings {
    /// What libraries' paths are relative to.
    pub folder: PathBuf,
    pub timeout: Duration,
    /// With none, jobs take slices and commands take runs.
    pub interleave: Option<Interleave>,
    pub counters: counters::Setup,
}

pub(crate) struct Processes {
    settings: Settings,
    proven: HashMap<String, Result<Proven, Fault>>,
    vetted: HashMap<String, Result<(), Fault>>,
    /// For each task, the shortest time of its last trial.
    pace: HashMap<String, Duration>,
}

type Outcome = Result<(Trial, Detail), Fault>;

impl Processes {
    pub fn new(settings: Settings) -> Self {
        interrupt::catch();
        let inherited = inherited_settings();
        if !inherited.is_empty() {
            render::warn(format_args!(
                "the allocators are run without these settings from your environment: {}",
                inherited.join(", ")
            ));
        }
        if cfg!(debug_assertions) {
            render::warn(
                "this build is not optimized, so its times say nothing; build with --release",
            );
        }
        Self { settings, proven: HashMap::new(), vetted: HashMap::new(), pace: HashMap::new() }
    }

    fn start(
        &self,
        entrant: &Entrant,
        work: Work,
        simulation: Option<&Simulation>,
    ) -> Result<Process, Fault> {
        let (mut timeout, mut counters) = (self.settings.timeout, self.settings.counters.clone());
        let is_command = matches!(work, Work::Command(_));
        let mut command = cleared(match simulation {
            _ if is_command => Command::new(std::env::current_exe()?),
            Some(simulation) => simulation.command(&entrant.program),
            None => Command::new(&entrant.program),
        });
        command.envs(entrant.variables.iter().filter(|_| !is_command).cloned());
        match &work {
            _ if simulation.is_some() => timeout = timeout.saturating_mul(100),
            Work::Job(_, _, Pass::Memory { waits }) => {
                timeout += Duration::from_millis(waits.last().copied().unwrap_or(0))
            }
            Work::Job(_, _, Pass::Latency) => timeout = timeout.saturating_mul(10),
            Work::Job(_, _, Pass::Placement) | Work::Probe(_) => {
                counters = counters::Setup::default()
            }
            _ => {}
        }
        Process::spawn(command, &Request { protocol: VERSION, counters, work }, timeout)
    }

    fn work(&self, task: &Task, entrant: &Entrant, seed: u64, pass: Pass) -> Work {
        match &task.load {
            Load::Job(job) if pass == Pass::Placement => Work::Job(
                entrant.heap.clone(),
                job.clone().shortened(PLACEMENT_OPS).with_seed(seed).into(),
                pass,
            ),
            Load::Job(job) => {
                Work::Job(entrant.heap.clone(), job.clone().with_seed(seed).into(), pass)
            }
            Load::Command(launch) => {
                let turn = (self.interleave(task) == Interleave::Slices).then_some(COMMAND_TURN_MS);
                Work::Command(Launch {
                    variables: entrant.variables.clone(),
                    turn,
                    ..launch.clone()
                })
            }
        }
    }

    fn interleave(&self, task: &Task) -> Interleave {
        self.settings.interleave.unwrap_or(if task.job().is_some() {
            Interleave::Slices
        } else {
            Interleave::Runs
        })
    }

    fn alone(&self, entrant: &Entrant, work: Work) -> Outcome {
        let mut process = self.start(entrant, work, None)?;
        process.run_through()?;
        process.finish()
    }

    /// Counts from callgrind, in a run whose times are thrown away.
    pub fn simulate(
        &mut self,
        task: &Task,
        spec: &AllocatorSpec,
        seed: u64,
    ) -> Result<Counts, Fault> {
        let entrant = self.vetted(task, spec)?.entrant;
        let failed = |error| Fault::new(Status::Crashed, error);
        let simulation = Simulation::new(
            &self.settings.counters,
            if task.job().is_some() { Scope::Slices } else { Scope::Command },
        )
        .map_err(failed)?;
        let mut work = self.work(task, &entrant, seed, Pass::Timed { slices: 1 });
        if let Work::Command(launch) = &mut work {
            (launch.words, launch.turn) =
                ([simulation.prefix(), launch.words.clone()].concat(), None);
        }
        let mut process = self.start(&entrant, work, Some(&simulation))?;
        process.run_through()?;
        process.finish()?;
        process.await_exit();
        simulation.finish().map_err(failed)
    }

    /// The passes of `--detail`. Each worker runs alone, but they wait side by side.
    pub fn detail(
        &mut self,
        task: &Task,
        specs: &[&AllocatorSpec],
        seed: u64,
        waits: &[u64],
    ) -> Vec<Result<Detail, Fault>> {
        let proven: Vec<_> = specs.iter().map(|spec| self.vetted(task, spec)).collect();
        let start = |proven: &Result<Proven, Fault>| {
            let Proven { entrant, start_bytes, .. } = proven.clone()?;
            let latency =
                self.alone(&entrant, self.work(task, &entrant, seed, Pass::Latency))?.1.latency;
            let mut process = self.start(
                &entrant,
                self.work(task, &entrant, seed, Pass::Memory { waits: waits.into() }),
                None,
            )?;
            process.run_through().map(|()| (process, latency, start_bytes))
        };
        let finish = |started: Result<(Process, _, u64), Fault>| {
            let (mut process, latency, start_bytes) = started?;
            let mut memory = process.finish()?.1.memory;
            memory.iter_mut().for_each(|it| it.add_resident(start_bytes));
            Ok(Detail { memory, latency })
        };
        proven
            .chunks(at_once(task))
            .flat_map(|group| group.iter().map(start).collect::<Vec<_>>().into_iter().map(finish))
            .collect()
    }
}

fn at_once(task: &Task) -> usize {
    (machine::available_memory() / task.memory_needed().max(1)).clamp(1, MAX_AT_ONCE) as usize
}
