//! The [`Runner`](super::Runner) that starts real worker processes.
//!
//! This file starts workers, and runs the passes that are not timed: simulation and `--detail`.
//! `checks` vets an allocator before it is measured, and `turns` runs the timed trials
//! of jobs. `programs` hands commands and services to `runner::commands`.

mod checks;
mod programs;
mod turns;

use std::collections::HashMap;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use weir_workloads::{Cores, Job};

use super::Shortcuts;
use super::commands::CommandSession;
use super::launch_config::LaunchConfig;
use super::worker_process::{WorkerProcess, without_inherited_settings};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::streams::warn;
use crate::model::plan::{Benchmark, BenchmarkKind, Plan};
use crate::model::protocol::{Fault, Measurements, Pass, Request, RequestKind, VERSION};
use crate::model::result::{Detail, Interleave, Latency, Status};
use crate::model::suite::AllocatorSpec;
use crate::system::counters::{self, Counts, Scope, Simulation};
use crate::system::libraries::inherited_settings;
use crate::system::machine::{self, Machine};
use crate::system::topology::CpuChoice;
use checks::ProbedAllocator;

/// The number of allocations in the pass that checks overlap and alignment.
const PLACEMENT_OPS: u64 = 40_000;
/// The most workers that are alive together, however much memory there is.
const MAX_AT_ONCE: u64 = 64;
/// The harness keeps a worker's socket open, and the file of its output.
const FILES_PER_WORKER: u64 = 2;
/// An ample allowance for the other files that the harness has open.
const OTHER_FILES: u64 = 64;
/// The timeout is this many times as long under the simulator, which runs far slower.
const SIMULATION_TIMEOUT_FACTOR: u32 = 100;
/// The timeout is this many times as long in the latency pass, which reads the clock around calls.
const LATENCY_TIMEOUT_FACTOR: u32 = 10;

/// The settings of a [`ProcessRunner`], from the suite and the command line.
pub(crate) struct RunnerSettings {
    /// The folder that libraries' paths are relative to.
    pub folder: PathBuf,
    /// How long one worker may take in one trial.
    pub timeout: Duration,
    /// How allocators take turns. With `None`, commands alternate in whole runs, and the rest in slices.
    pub interleave: Option<Interleave>,
    pub counters: counters::Setup,
    pub cpus: CpuChoice,
}

/// Runs each trial of each allocator in a new process.
pub(crate) struct ProcessRunner {
    settings: RunnerSettings,
    shortcuts: Shortcuts,
    /// The outcome of each probe so far, by allocator and way of launching it.
    probes: HashMap<String, Result<ProbedAllocator, Fault>>,
    /// The outcome of each check so far, by benchmark and allocator.
    checks: HashMap<String, Result<(), Fault>>,
    /// For each benchmark, the fastest allocator's time in the latest trial. It decides how many
    /// slices the next trial has.
    shortest_times: HashMap<String, Duration>,
    /// The runs so far of each command and service, by workload.
    sessions: HashMap<String, CommandSession>,
}

impl ProcessRunner {
    /// A runner that has checked that each allocator of the plan can be used.
    pub fn for_plan(settings: RunnerSettings, plan: &Plan) -> Result<Self> {
        let mut runner = Self::new(settings);
        for comparison in &plan.comparisons {
            for spec in &comparison.allocators {
                runner.require_loadable(&comparison.benchmark, spec)?;
            }
        }
        Ok(runner)
    }

    /// How this runner counts events.
    pub fn counters(&self) -> &counters::Setup {
        &self.settings.counters
    }

    /// Describes this machine as this runner uses it, for a run that begins now.
    pub fn machine(&self) -> Machine {
        Machine { cpus: Some(self.settings.cpus.clone()), ..Machine::now() }
    }

    /// Starts to catch Ctrl-C, and warns of anything here that could mislead the user.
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
        Self {
            settings,
            shortcuts: Shortcuts::default(),
            probes: HashMap::new(),
            checks: HashMap::new(),
            shortest_times: HashMap::new(),
            sessions: HashMap::new(),
        }
    }

    /// Starts a worker, under the simulator if one is given, and sends it its request.
    fn start(
        &self,
        config: &LaunchConfig,
        kind: RequestKind,
        simulation: Option<&Simulation>,
    ) -> Result<WorkerProcess, Fault> {
        let mut command = without_inherited_settings(match simulation {
            Some(simulation) => simulation.command(&config.program),
            None => Command::new(&config.program),
        });
        command.envs(config.variables.iter().cloned());
        let timeout = match simulation {
            Some(_) => self.settings.timeout.saturating_mul(SIMULATION_TIMEOUT_FACTOR),
            None => self.timeout_for(&kind),
        };
        let counters = match kind {
            // These only check the allocator, so there is nothing to count.
            RequestKind::Job(_, _, Pass::Placement) | RequestKind::Probe(_) => {
                counters::Setup::default()
            }
            _ => self.settings.counters.clone(),
        };
        let cpus = self.settings.cpus.order.clone();
        if config.is_another_build
            && let Some(job) = kind.job()
        {
            // An older build of weir may ignore `Request::cpus`. It must still run on the same CPUs
            // as the other workers, so it is confined to them from outside.
            start_on(&mut command, Cores::for_threads(job.threads(), &cpus));
        }
        WorkerProcess::spawn(command, &Request { protocol: VERSION, counters, cpus, kind }, timeout)
    }

    /// The suite's timeout, lengthened for the passes that are slow by design.
    fn timeout_for(&self, kind: &RequestKind) -> Duration {
        let timeout = self.settings.timeout;
        match kind {
            RequestKind::Job(_, _, Pass::Memory { waits }) => {
                let longest_wait_ms = waits.last().copied().unwrap_or(0);
                timeout + Duration::from_millis(longest_wait_ms)
            }
            RequestKind::Job(_, _, Pass::Latency) => timeout.saturating_mul(LATENCY_TIMEOUT_FACTOR),
            RequestKind::Job(_, _, Pass::Timed { .. }) => self.trial_timeout(),
            _ => timeout,
        }
    }

    /// The time limit for one allocator in a timed trial.
    fn trial_timeout(&self) -> Duration {
        self.settings.timeout.min(self.shortcuts.timeout.unwrap_or(Duration::MAX))
    }

    /// How the allocators take turns on this benchmark.
    fn interleave(&self, benchmark: &Benchmark) -> Interleave {
        let is_command = benchmark.command().is_some() && !benchmark.is_service();
        let default = if is_command { Interleave::Runs } else { Interleave::Slices };
        self.settings.interleave.unwrap_or(default)
    }

    /// Runs one worker from start to end, with no other taking turns with it.
    fn run_alone(&self, config: &LaunchConfig, kind: RequestKind) -> Result<Measurements, Fault> {
        let mut worker = self.start(config, kind, None)?;
        worker.run_all_slices()?;
        worker.finish()
    }

    /// Runs the benchmark under callgrind, and returns its counts. The times of that run are
    /// discarded.
    pub fn simulate(
        &mut self,
        benchmark: &Benchmark,
        spec: &AllocatorSpec,
        seed: u64,
    ) -> Result<Counts, Fault> {
        let crashed = |error| Fault::new(Status::Crashed, error);
        let scope = if benchmark.job().is_some() { Scope::Slices } else { Scope::Command };
        let simulation = Simulation::new(&self.settings.counters, scope).map_err(crashed)?;
        match &benchmark.kind {
            BenchmarkKind::Job(job) => {
                let config = self.checked(benchmark, job, spec)?.config;
                let request = request_for(job, &config, seed, Pass::Timed { slices: 1 });
                let mut worker = self.start(&config, request, Some(&simulation))?;
                worker.run_all_slices()?;
                worker.finish()?;
                worker.await_exit();
            }
            BenchmarkKind::Command(plan) => {
                let config = self.probed(benchmark, spec)?.config;
                let timeout = self.settings.timeout.saturating_mul(SIMULATION_TIMEOUT_FACTOR);
                let session = self.session(benchmark, plan);
                session.run_with_prefix(&config, &simulation.prefix(), timeout)?;
            }
        }
        simulation.finish().map_err(crashed)
    }

    /// Runs the latency pass and the memory pass of `--detail` for each allocator.
    ///
    /// The memory pass ends with the idle waits in `waits_ms`. Workers do their work one at a time,
    /// but as many as fit in memory wait together, which saves time.
    pub fn detail(
        &mut self,
        benchmark: &Benchmark,
        job: &Job,
        specs: &[&AllocatorSpec],
        seed: u64,
        waits_ms: &[u64],
    ) -> Vec<Result<Detail, Fault>> {
        let allocators: Vec<_> =
            specs.iter().map(|spec| self.checked(benchmark, job, spec)).collect();
        let mut details = Vec::new();
        for group in allocators.chunks(workers_that_fit(benchmark)) {
            let waiting: Vec<_> = group
                .iter()
                .map(|allocator| self.begin_detail(job, allocator.clone()?, seed, waits_ms))
                .collect();
            details.extend(waiting.into_iter().map(|pending| pending?.finish()));
        }
        details
    }

    /// Runs one allocator's latency pass, and its memory pass up to the waits.
    fn begin_detail(
        &self,
        job: &Job,
        allocator: ProbedAllocator,
        seed: u64,
        waits_ms: &[u64],
    ) -> Result<PendingDetail, Fault> {
        let config = &allocator.config;
        let request = |pass| request_for(job, config, seed, pass);
        let latency = self.run_alone(config, request(Pass::Latency))?.detail.latency;
        let mut worker =
            self.start(config, request(Pass::Memory { waits: waits_ms.into() }), None)?;
        worker.run_all_slices()?;
        Ok(PendingDetail { worker, latency, start_bytes: allocator.start_bytes })
    }
}

/// Confines the process of `command` to `cores` from its start.
fn start_on(command: &mut Command, cores: Cores) {
    // SAFETY: the hook only makes a system call, which is allowed between `fork` and `exec`.
    unsafe {
        command.pre_exec(move || {
            cores.enter();
            Ok(())
        });
    }
}

/// What to ask of a worker to run `job`.
fn request_for(job: &Job, config: &LaunchConfig, seed: u64, pass: Pass) -> RequestKind {
    let job = match pass {
        Pass::Placement => job.clone().shortened(PLACEMENT_OPS).with_seed(seed),
        _ => job.clone().with_seed(seed),
    };
    RequestKind::Job(config.allocator.clone(), job.into(), pass)
}

/// An allocator whose `--detail` lacks only the waits that end its memory pass.
struct PendingDetail {
    worker: WorkerProcess,
    latency: Option<Latency>,
    /// See [`ProbedAllocator::start_bytes`].
    start_bytes: u64,
}

impl PendingDetail {
    fn finish(mut self) -> Result<Detail, Fault> {
        let mut memory = self.worker.finish()?.detail.memory;
        if let Some(memory) = &mut memory {
            memory.add_resident(self.start_bytes);
        }
        Ok(Detail { memory, latency: self.latency })
    }
}

/// How many allocators' workers for this benchmark fit in the available memory together.
/// It is at least 1.
fn workers_that_fit(benchmark: &Benchmark) -> usize {
    let count = machine::available_memory() / benchmark.memory_needed().max(1);
    let Some(processes) = benchmark.process_count() else {
        return count.clamp(1, MAX_AT_ONCE) as usize;
    };
    // Hundreds of processes can use up the open files before the memory.
    let file_limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let by_files = file_limit.saturating_sub(OTHER_FILES) / (FILES_PER_WORKER * processes as u64);
    count.min(by_files).clamp(1, MAX_AT_ONCE) as usize
}
