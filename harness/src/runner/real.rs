//! The runner that starts real processes.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use super::Runner;
use super::entrant::{Entrant, prove_listed};
use super::process::{Process, cleared};
use crate::counters::{self, Counts, Scope, Simulation};
use crate::error::{Error, Result, quoted};
use crate::libraries::{Program, inherited_settings};
use crate::plan::{Load, Task};
use crate::protocol::{Fault, Launch, Pass, Request, VERSION, Work};
use crate::result::{Detail, Interleave, Linkage, Status, Trial};
use crate::suite::{AllocatorSpec, Family, Source};
use crate::{interrupt, machine, output};

/// Long enough for waking up and refilling the caches to be a small part of it.
const SLICE: Duration = Duration::from_millis(3);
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

/// An allocator that has been found, has started, and has taken its options.
#[derive(Clone)]
struct Proven {
    entrant: Entrant,
    version: Option<String>,
    /// What a preloaded library took before `main`, and so before a worker's baseline.
    start_bytes: u64,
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
            output::warn(format_args!(
                "the allocators are run without these settings from your environment: {}",
                inherited.join(", ")
            ));
        }
        if cfg!(debug_assertions) {
            output::warn(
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

    /// Once for each task and allocator: a job's blocks are checked exactly, and a command's `malloc`.
    fn vetted(&mut self, task: &Task, spec: &AllocatorSpec) -> Result<Proven, Fault> {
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

    /// The workers hold their memory together, and take turns in a new order in each round.
    fn in_slices(
        &self,
        group: &[(&Entrant, Pass)],
        task: &Task,
        seed: u64,
    ) -> Vec<Result<Trial, Fault>> {
        let start = |(entrant, pass): &(&Entrant, Pass)| {
            self.start(entrant, self.work(task, entrant, seed, pass.clone()), None)
        };
        let mut workers: Vec<_> = group.iter().map(start).collect();
        // Runs one step of a worker that has not failed, and says whether it has more to do.
        let mut step = |index: usize, step: fn(&mut Process) -> Result<bool, Fault>| {
            let stepped = workers[index]
                .as_mut()
                .map_err(|fault| fault.clone())
                .and_then(|it| step(it).inspect(|_| it.pause()));
            stepped.map_or_else(|fault| (workers[index] = Err(fault), false).1, |is_last| !is_last)
        };
        let (mut busy, mut rng): (Vec<_>, _) =
            ((0..group.len()).collect(), fastrand::Rng::with_seed(seed));
        busy.retain(|&index| step(index, |it| it.await_ready().map(|_| false)));
        while !busy.is_empty() {
            // A worker with two turns in a row would find its data still in the caches.
            let last = busy[busy.len() - 1];
            rng.shuffle(&mut busy);
            if busy[0] == last {
                busy.rotate_left(1);
            }
            busy.retain(|&index| step(index, Process::slice));
        }
        workers.into_iter().map(|worker| Ok(worker?.finish()?.0)).collect()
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

impl Runner for Processes {
    fn race(
        &mut self,
        task: &Task,
        specs: &[&AllocatorSpec],
        seed: u64,
    ) -> Result<Vec<Result<Trial, Fault>>> {
        let proven: Vec<_> = specs.iter().map(|spec| self.vetted(task, spec)).collect();
        let hollow =
            Entrant::hollow().ok().filter(|_| task.job().is_some_and(|job| job.is_replay()));
        let entrants: Vec<_> =
            proven.iter().flatten().map(|it| &it.entrant).chain(&hollow).collect();
        let guess = Duration::from_nanos(
            task.job().and_then(|job| job.ops()).unwrap_or(0).saturating_mul(10),
        );
        let slices = self
            .pace
            .get(&task.name())
            .unwrap_or(&guess)
            .div_duration_f64(SLICE)
            .clamp(4.0, 1000.0) as u32;
        let group: Vec<_> =
            entrants.iter().map(|&entrant| (entrant, Pass::Timed { slices })).collect();

        let mut trials: Vec<_> = match at_once(task) {
            fit if fit >= group.len() && self.interleave(task) == Interleave::Slices => {
                self.in_slices(&group, task, seed)
            }
            fit if fit > 1 && self.interleave(task) == Interleave::Slices => {
                let mut trials = Vec::new();
                for others in group[1..].chunks(fit - 1) {
                    let mut raced = self.in_slices(&[&group[..1], others].concat(), task, seed);
                    let baseline =
                        raced[0].as_ref().ok().map(|it| it.wall_ns).filter(|_| proven[0].is_ok());
                    raced[1..]
                        .iter_mut()
                        .flatten()
                        .for_each(|trial| trial.baseline_wall_ns = baseline);
                    trials.extend(raced.drain(usize::from(!trials.is_empty())..));
                }
                trials
            }
            _ => {
                let mut order: Vec<_> = group.iter().enumerate().collect();
                fastrand::Rng::with_seed(seed).shuffle(&mut order);
                let run = |(index, (entrant, pass)): (usize, &(&Entrant, Pass))| {
                    (index, self.alone(entrant, self.work(task, entrant, seed, pass.clone())))
                };
                order
                    .into_iter()
                    .map(run)
                    .collect::<std::collections::BTreeMap<_, _>>()
                    .into_values()
                    .map(|it| Ok(it?.0))
                    .collect()
            }
        };
        interrupt::check()?;

        let replay_ns = hollow.as_ref().and_then(|_| trials.pop()?.ok()).map(|it| it.wall_ns);
        self.pace.extend(
            trials
                .iter()
                .flatten()
                .map(|it| it.wall_ns)
                .min()
                .map(|it| (task.name(), Duration::from_nanos(it))),
        );
        let mut trials = trials.into_iter();
        let complete = |proven: Result<Proven, Fault>| {
            let start_bytes = proven?.start_bytes * u64::from(task.job().is_some());
            let mut trial = trials.next().expect("each entrant has a trial")?;
            trial.peak_rss_bytes = trial.peak_rss_bytes.map(|peak| peak + start_bytes);
            replay_ns.inspect(|&it| trial.note("replay_ns", it as f64));
            Ok(trial)
        };
        let mut trials: Vec<_> = proven.into_iter().map(complete).collect();
        if task.job().is_some() {
            fail_odd_checksums(&mut trials);
        }
        Ok(trials)
    }
}

/// The commonest checksum is taken to be right, and of equally common ones the first.
fn fail_odd_checksums(trials: &mut [Result<Trial, Fault>]) {
    let sums: Vec<_> = trials.iter().flatten().map(|trial| trial.checksum.clone()).collect();
    let right =
        sums.iter().rev().max_by_key(|sum| sums.iter().filter(|other| other == sum).count());
    for trial in
        trials.iter_mut().filter(|trial| trial.as_ref().is_ok_and(|it| Some(&it.checksum) != right))
    {
        *trial =
            Err(Fault::new(Status::Corrupt, "its checksum differs from the other allocators'"));
    }
}
