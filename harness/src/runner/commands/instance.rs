//! One run of a command, or one life of a server, under one allocator: its port, its scratch folder
//! and its hooks, which are the workload's `prepare`, `setup` and `cleanup`.
//!
//! A *watched* run is the untimed one that checks the allocator. Its processes have the *monitor*
//! preloaded: a library that reports whose `malloc` they call, and how often.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;

use super::launcher::{Launcher, check_end};
use crate::model::command::{DIR, Placeholders, Words};
use crate::model::command_plan::CommandPlan;
use crate::model::launch::{Launch, Observation, RunReport, WatchReport};
use crate::model::protocol::Fault;
use crate::model::result::{Sample, Trial};
use crate::runner::launch_config::LaunchConfig;
use crate::system::counters;
use crate::system::libraries::{Embedded, MONITOR_VARIABLE, MonitorReports, is_allocator_setting};
use crate::system::processes::{Crash, User, free_port};

/// The folder, in an instance's scratch folder, for the monitor's reports.
const MONITOR_FOLDER: &str = "monitor";

/// What all the instances of one trial have in common.
#[derive(Clone, Copy)]
pub(super) struct RunSettings<'a> {
    pub plan: &'a CommandPlan,
    pub observation: Observation,
    /// The limit for each run of a command, a load or a hook, and for a server's start.
    pub timeout: Duration,
    pub counters: &'a counters::Setup,
    /// Words to put before the command, to run it under a simulator.
    pub prefix: &'a [OsString],
}

/// Everything that an instance produced: its trial or its fault, and what else was seen.
pub(super) struct Run {
    pub trial: Result<Trial, Fault>,
    /// How the first process ended, as `wait` gives it.
    pub status: Option<i32>,
    /// A server's memory over time.
    pub samples: Vec<Sample>,
    /// The descendants that were seen to crash.
    pub crashes: Vec<Crash>,
    /// The end of the measured program's error output.
    pub errors: Vec<u8>,
    /// For a watched run, even one that failed, unless its program never started.
    pub evidence: Option<Evidence>,
}

/// What a watched run shows of each process.
pub(super) struct Evidence {
    pub watch: WatchReport,
    /// The processor time of all its processes, seen or not.
    pub cpu: Duration,
    pub reports: MonitorReports,
    pub preloads: Preloads,
    /// Keeps any copies of the preloaded libraries on disk, since `proof` compares the processes'
    /// libraries with them.
    _scratch: Option<TempDir>,
}

/// The libraries that are preloaded into the measured program.
#[derive(Clone, Default)]
pub(super) struct Preloads {
    pub allocator: Option<PathBuf>,
    pub monitor: Option<PathBuf>,
}

impl Run {
    /// A run that failed before its program started.
    pub fn failed(fault: Fault) -> Self {
        Self::with_only(Err(fault))
    }

    fn with_only(trial: Result<Trial, Fault>) -> Self {
        Self {
            trial,
            status: None,
            samples: Vec::new(),
            crashes: Vec::new(),
            errors: Vec::new(),
            evidence: None,
        }
    }
}

/// One run of a command, or one life of a server, from its `prepare` to its `cleanup`.
pub(super) struct Instance<'a> {
    pub settings: RunSettings<'a>,
    config: &'a LaunchConfig,
    pub placeholders: Placeholders,
    preloads: Preloads,
    /// Keeps whatever `prepare` has left running, until `cleanup` has run.
    prepare: Option<Launcher>,
    /// Holds `{dir}`, the monitor's reports, and any copies of libraries. It is dropped last.
    scratch: Option<TempDir>,
}

impl<'a> Instance<'a> {
    /// Gives the instance its port and its folder, and runs `prepare`.
    pub fn prepare(settings: RunSettings<'a>, config: &'a LaunchConfig) -> Result<Self, Fault> {
        let allocator = config.library().map(Path::to_owned);
        let mut instance = Self {
            settings,
            config,
            placeholders: Placeholders::default(),
            preloads: Preloads { allocator, monitor: None },
            prepare: None,
            scratch: None,
        };
        if settings.plan.has_placeholders {
            instance.fill_placeholders()?;
        }
        // A build of the user's program that has its own allocator gets no preload, not even the
        // monitor.
        if settings.observation == Observation::Watched && config.own_program.is_none() {
            instance.make_folder(MONITOR_FOLDER)?;
            instance.preloads.monitor = Embedded::Monitor.path().ok();
        }
        if settings.plan.user.is_some() {
            let Preloads { allocator, monitor } = instance.preloads.clone();
            instance.preloads.allocator = instance.readable_copy(allocator)?;
            instance.preloads.monitor = instance.readable_copy(monitor)?;
        }
        if let Some(words) = &settings.plan.workload.prepare {
            instance.prepare = Some(instance.run_hook("`prepare`", words)?);
        }
        Ok(instance)
    }

    fn fill_placeholders(&mut self) -> io::Result<()> {
        let folder = self.make_folder("dir")?;
        self.placeholders = Placeholders {
            port: Some(free_port()?),
            dir: Some(folder.clone()),
            program: self.config.own_program.clone(),
        };
        for (name, text) in self.settings.plan.workload.service.iter().flat_map(|it| &it.files) {
            let path = folder.join(name);
            fs::write(&path, self.placeholders.fill(text).as_encoded_bytes())?;
            give_to(self.settings.plan.user, &path)?;
        }
        Ok(())
    }

    fn scratch(&mut self) -> io::Result<PathBuf> {
        if let Some(scratch) = &self.scratch {
            return Ok(scratch.path().into());
        }
        let scratch = tempfile::Builder::new().prefix("weir-run-").tempdir()?;
        // A server's workers may run as another user, who must be able to pass through.
        fs::set_permissions(scratch.path(), fs::Permissions::from_mode(0o711))?;
        Ok(self.scratch.insert(scratch).path().into())
    }

    /// Makes a folder that the measured program may write to.
    fn make_folder(&mut self, name: &str) -> io::Result<PathBuf> {
        let folder = self.scratch()?.join(name);
        fs::create_dir(&folder)?;
        give_to(self.settings.plan.user, &folder)?;
        Ok(folder)
    }

    /// The library itself if every user can read it, or else a copy that they can. weir's own
    /// libraries are in root's cache folder, which is closed to others.
    fn readable_copy(&mut self, library: Option<PathBuf>) -> io::Result<Option<PathBuf>> {
        let Some(library) = library else { return Ok(None) };
        let allows_others = |path: &Path, bit: u32| {
            fs::metadata(path).is_ok_and(|file| file.permissions().mode() & bit != 0)
        };
        // 0o1 lets other users pass through a folder, and 0o4 lets them read a file.
        let is_reachable = library.ancestors().skip(1).all(|folder| allows_others(folder, 0o1));
        if is_reachable && allows_others(&library, 0o4) {
            return Ok(Some(library));
        }
        let copy = self.scratch()?.join(library.file_name().unwrap_or_default());
        fs::copy(&library, &copy)?;
        fs::set_permissions(&copy, fs::Permissions::from_mode(0o755))?;
        Ok(Some(copy))
    }

    /// How to run a program that is neither measured nor preloaded.
    pub fn helper(&self, words: &Words) -> Launch {
        let mut launch = self.launch(words);
        // A load may link an allocator too, and must be the same program for every server.
        launch.variables.retain(|(name, _)| !is_allocator_setting(name));
        launch
    }

    fn launch(&self, words: &Words) -> Launch {
        let plan = self.settings.plan;
        let env = plan.workload.env.iter();
        let mut variables: Vec<_> =
            env.map(|(name, value)| (name.clone(), self.placeholders.fill(value))).collect();
        if !plan.workload.path.is_empty() {
            variables.push(("PATH".into(), plan.search_path.clone()));
        }
        let directory = match &self.placeholders.dir {
            Some(scratch) if plan.directory == Path::new(DIR) => scratch,
            _ => &plan.directory,
        };
        Launch {
            words: self.placeholders.fill_all(words),
            directory: directory.into(),
            stdin: None,
            variables,
            user: None,
            observation: Observation::Helper,
            metrics: Vec::new(),
            server: None,
        }
    }

    /// How to run the command or the server itself, under the allocator.
    pub fn measured(&self) -> Launch {
        let plan = self.settings.plan;
        let mut launch = self.launch(&plan.workload.words);
        launch.words.splice(..0, self.settings.prefix.iter().cloned());
        launch.stdin = plan.workload.stdin.clone().map(Into::into);
        launch.user = plan.user;
        launch.observation = self.settings.observation;
        launch.variables.extend(self.config.variables.iter().cloned());

        let Preloads { allocator, monitor } = &self.preloads;
        // The monitor comes first, so that it gets each call and passes it on to the allocator.
        let preloads: Vec<_> = monitor.iter().chain(allocator).map(|it| it.as_os_str()).collect();
        if !preloads.is_empty() {
            launch.variables.push(("LD_PRELOAD".into(), preloads.join(" ".as_ref())));
        }
        if let (Some(_), Some(scratch)) = (monitor, &self.scratch) {
            let folder = scratch.path().join(MONITOR_FOLDER);
            launch.variables.push((MONITOR_VARIABLE.into(), folder.into()));
        }
        launch
    }

    /// Runs a hook, which must succeed. What it leaves running lives until the result is dropped.
    pub fn run_hook(&self, who: &str, words: &Words) -> Result<Launcher, Fault> {
        let launch = Launch { user: self.settings.plan.user, ..self.helper(words) };
        let mut launcher = Launcher::new(launch, counters::Setup::default())?;
        let report = launcher.run_to_end(self.settings.timeout)?;
        check_end(who, &report, &[0], self.settings.timeout)?;
        Ok(launcher)
    }

    /// Runs `cleanup`, even after a failure, and puts together what came of the instance. The
    /// measured program must have ended. `report` is its launcher's.
    pub fn finish(mut self, trial: Result<Trial, Fault>, report: Option<RunReport>) -> Run {
        let cleaned = match &self.settings.plan.workload.cleanup {
            Some(words) => self.run_hook("`cleanup`", words).map(drop),
            None => Ok(()),
        };
        self.prepare = None;
        let trial = trial.and_then(|trial| cleaned.map(|()| trial));
        let Some(report) = report else { return Run::with_only(trial) };
        let cpu = report.usage.map(|usage| usage.cpu).unwrap_or_default();
        let evidence = report.watch.map(|watch| {
            let folder = self.scratch.as_ref().map(|scratch| scratch.path().join(MONITOR_FOLDER));
            let reports = folder.as_deref().map(MonitorReports::read).unwrap_or_default();
            Evidence { watch, cpu, reports, preloads: self.preloads, _scratch: self.scratch }
        });
        let RunReport { status, samples, crashes, stderr_end, .. } = report;
        Run { trial, status, samples, crashes, errors: stderr_end, evidence }
    }
}

fn give_to(user: Option<User>, path: &Path) -> io::Result<()> {
    match user {
        Some(user) => chown(path, Some(user.uid), Some(user.gid)),
        None => Ok(()),
    }
}

/// The figures that a command's trial and a server's have in common.
pub(super) fn trial_of(report: &RunReport) -> Trial {
    Trial {
        wall_ns: report.wall.as_nanos() as u64,
        peak_rss_bytes: report.usage.map(|usage| usage.peak_rss_bytes),
        peak_total_bytes: report.usage.map(|usage| usage.peak_total_bytes),
        cpu_ns: report.usage.map(|usage| usage.cpu.as_nanos() as u64),
        accounting: report.usage.map(|usage| usage.accounting),
        counters: report.counters.clone(),
        multiplexed: report.multiplexed.clone(),
        ..Trial::default()
    }
}
