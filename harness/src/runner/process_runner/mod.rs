//! The runner that starts real processes.

mod checks;
mod turns;

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::launch_config::LaunchConfig;
use super::worker_process::{WorkerProcess, cleared};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::streams::warn;
use crate::model::plan::{Benchmark, BenchmarkKind, Plan};
use crate::model::protocol::{
    CommandSpec, Fault, Measurements, Pass, Request, RequestKind, VERSION,
};
use crate::model::result::{Detail, Interleave, Status};
use crate::model::suite::AllocatorSpec;
use crate::system::counters::{self, Counts, Scope, Simulation};
use crate::system::libraries::inherited_settings;
use crate::system::machine;
use checks::ProbedAllocator;

const COMMAND_TURN_MS: u64 = 10;
/// The allocations of the pass that checks overlap and alignment.
const PLACEMENT_OPS: u64 = 40_000;
const MAX_AT_ONCE: u64 = 64;

pub(crate) struct RunnerSettings {
    /// What libraries' paths are relative to.
    pub folder: PathBuf,
    pub timeout: Duration,
    /// With none, jobs take slices and commands take runs.
    pub interleave: Option<Interleave>,
    pub counters: counters::Setup,
}

pub(crate) struct ProcessRunner {
    settings: RunnerSettings,
    probed: HashMap<String, Result<ProbedAllocator, Fault>>,
    checked: HashMap<String, Result<(), Fault>>,
    /// For each benchmark, the shortest time of its last trial.
    pace: HashMap<String, Duration>,
}

impl ProcessRunner {
    /// A runner that has checked that each allocator of the plan can be used.
    pub fn for_plan(settings: RunnerSettings, plan: &Plan) -> Result<Self> {
        let mut runner = Self::new(settings);
        for comparison in &plan.comparisons {
            for spec in &comparison.allocators {
                runner.require(&comparison.benchmark, spec)?;
            }
        }
        Ok(runner)
    }

    /// How this runner counts events.
    pub fn counters(&self) -> &counters::Setup {
        &self.settings.counters
    }

    fn new(settings: RunnerSettings) -> Self {
        interrupt::catch();
        let inherited = inherited_settings();
        if !inherited.is_empty() {
            warn(format_args!(
                "the allocators are run without these settings from your environment: {}",
                inherited.join(", ")
            ));
        }
        if cfg!(debug_assertions) {
            warn("this build is not optimized, so its times say nothing; build with --release");
        }
        Self { settings, probed: HashMap::new(), checked: HashMap::new(), pace: HashMap::new() }
    }

    fn start(
        &self,
        config: &LaunchConfig,
        kind: RequestKind,
        simulation: Option<&Simulation>,
    ) -> Result<WorkerProcess, Fault> {
        let (mut timeout, mut counters) = (self.settings.timeout, self.settings.counters.clone());
        let is_command = matches!(kind, RequestKind::Command(_));
        let mut command = cleared(match simulation {
            _ if is_command => Command::new(std::env::current_exe()?),
            Some(simulation) => simulation.command(&config.program),
            None => Command::new(&config.program),
        });
        command.envs(config.variables.iter().filter(|_| !is_command).cloned());
        match &kind {
            _ if simulation.is_some() => timeout = timeout.saturating_mul(100),
            RequestKind::Job(_, _, Pass::Memory { waits }) => {
                timeout += Duration::from_millis(waits.last().copied().unwrap_or(0))
            }
            RequestKind::Job(_, _, Pass::Latency) => timeout = timeout.saturating_mul(10),
            RequestKind::Job(_, _, Pass::Placement) | RequestKind::Probe(_) => {
                counters = counters::Setup::default()
            }
            _ => {}
        }
        WorkerProcess::spawn(command, &Request { protocol: VERSION, counters, kind }, timeout)
    }

    fn request_for(
        &self,
        benchmark: &Benchmark,
        config: &LaunchConfig,
        seed: u64,
        pass: Pass,
    ) -> RequestKind {
        match &benchmark.kind {
            BenchmarkKind::Job(job) if pass == Pass::Placement => RequestKind::Job(
                config.allocator.clone(),
                job.clone().shortened(PLACEMENT_OPS).with_seed(seed).into(),
                pass,
            ),
            BenchmarkKind::Job(job) => {
                RequestKind::Job(config.allocator.clone(), job.clone().with_seed(seed).into(), pass)
            }
            BenchmarkKind::Command(command_spec) => {
                let turn =
                    (self.interleave(benchmark) == Interleave::Slices).then_some(COMMAND_TURN_MS);
                RequestKind::Command(CommandSpec {
                    variables: config.variables.clone(),
                    turn,
                    ..command_spec.clone()
                })
            }
        }
    }

    fn interleave(&self, benchmark: &Benchmark) -> Interleave {
        self.settings.interleave.unwrap_or(if benchmark.job().is_some() {
            Interleave::Slices
        } else {
            Interleave::Runs
        })
    }

    fn alone(&self, config: &LaunchConfig, kind: RequestKind) -> Result<Measurements, Fault> {
        let mut process = self.start(config, kind, None)?;
        process.run_through()?;
        process.finish()
    }

    /// Counts from callgrind, in a run whose times are thrown away.
    pub fn simulate(
        &mut self,
        benchmark: &Benchmark,
        spec: &AllocatorSpec,
        seed: u64,
    ) -> Result<Counts, Fault> {
        let config = self.checked(benchmark, spec)?.config;
        let failed = |error| Fault::new(Status::Crashed, error);
        let simulation = Simulation::new(
            &self.settings.counters,
            if benchmark.job().is_some() { Scope::Slices } else { Scope::Command },
        )
        .map_err(failed)?;
        let mut kind = self.request_for(benchmark, &config, seed, Pass::Timed { slices: 1 });
        if let RequestKind::Command(command_spec) = &mut kind {
            (command_spec.words, command_spec.turn) =
                ([simulation.prefix(), command_spec.words.clone()].concat(), None);
        }
        let mut process = self.start(&config, kind, Some(&simulation))?;
        process.run_through()?;
        process.finish()?;
        process.await_exit();
        simulation.finish().map_err(failed)
    }

    /// The passes of `--detail`. Each worker runs alone, but they wait side by side.
    pub fn detail(
        &mut self,
        benchmark: &Benchmark,
        specs: &[&AllocatorSpec],
        seed: u64,
        waits: &[u64],
    ) -> Vec<Result<Detail, Fault>> {
        let probed: Vec<_> = specs.iter().map(|spec| self.checked(benchmark, spec)).collect();
        let start = |probed: &Result<ProbedAllocator, Fault>| {
            let ProbedAllocator { config, start_bytes, .. } = probed.clone()?;
            let latency = self
                .alone(&config, self.request_for(benchmark, &config, seed, Pass::Latency))?
                .detail
                .latency;
            let mut process = self.start(
                &config,
                self.request_for(benchmark, &config, seed, Pass::Memory { waits: waits.into() }),
                None,
            )?;
            process.run_through().map(|()| (process, latency, start_bytes))
        };
        let finish = |started: Result<(WorkerProcess, _, u64), Fault>| {
            let (mut process, latency, start_bytes) = started?;
            let mut memory = process.finish()?.detail.memory;
            memory.iter_mut().for_each(|it| it.add_resident(start_bytes));
            Ok(Detail { memory, latency })
        };
        probed
            .chunks(at_once(benchmark))
            .flat_map(|group| group.iter().map(start).collect::<Vec<_>>().into_iter().map(finish))
            .collect()
    }
}

fn at_once(benchmark: &Benchmark) -> usize {
    (machine::available_memory() / benchmark.memory_needed().max(1)).clamp(1, MAX_AT_ONCE) as usize
}
