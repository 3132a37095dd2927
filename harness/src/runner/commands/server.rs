//! The life of one server: it is started, loaded round by round, left idle, and stopped.
//!
//! The *load* is the user's client command, and a *round* is one run of it. The time is the load's,
//! and the processor time and the memory are the server's.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use super::instance::{Instance, Run, RunSettings, trial_of};
use super::launcher::{Launcher, check_end, end_fault, metric_values, output_end};
use crate::model::command::{PORT, Readiness, Service};
use crate::model::launch::{Launch, LauncherOrder, RunReport, ServerLaunch, ServerState};
use crate::model::protocol::Fault;
use crate::model::result::{Round, Status, Trial};
use crate::runner::launch_config::LaunchConfig;
use crate::stats::mean;
use crate::system::counters;
use crate::system::processes::{Listener, Usage, is_fault_signal, is_port_free};

/// How many ports are tried. A free port is seldom taken in the moment before the server binds it.
const PORT_ATTEMPTS: usize = 5;
/// How often a server that is starting is asked whether it is ready.
const READY_CHECK_PERIOD: Duration = Duration::from_millis(20);
/// How long a server may take to stop, unless the timeout is shorter.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// Why a server did not become ready.
enum NotReady {
    PortTaken(Fault),
    Failed(Fault),
}

impl From<Fault> for NotReady {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

/// A server under one allocator. Between the calls of its methods it is paused.
pub(super) struct Server<'a> {
    launcher: Launcher,
    instance: Instance<'a>,
    service: &'a Service,
    /// What it had used at its last pause.
    usage: Option<Usage>,
    /// Its processor time before the first measured round.
    cpu_before: Duration,
    rounds: Vec<Round>,
    /// Its launcher's report, once its processes have been ended.
    report: Option<RunReport>,
    /// Why it takes no further part.
    fault: Option<Fault>,
}

impl<'a> Server<'a> {
    /// Starts the server, waits until it is ready, and runs `setup`. If the port turns out to be
    /// taken, it all begins anew with another.
    pub fn start(
        settings: RunSettings<'a>,
        service: &'a Service,
        config: &'a LaunchConfig,
    ) -> Result<Self, Fault> {
        let mut attempts = 1;
        loop {
            let mut server = Self::launch(settings, service, config)?;
            match server.await_ready() {
                Ok(()) => server.attempt(Self::set_up),
                Err(NotReady::PortTaken(_)) if attempts < PORT_ATTEMPTS => {
                    attempts += 1;
                    server.finish();
                    continue;
                }
                Err(NotReady::PortTaken(fault) | NotReady::Failed(fault)) => server.fail(fault),
            }
            return Ok(server);
        }
    }

    fn launch(
        settings: RunSettings<'a>,
        service: &'a Service,
        config: &'a LaunchConfig,
    ) -> Result<Self, Fault> {
        let instance = Instance::prepare(settings, config)?;
        let server = ServerLaunch {
            port: instance.placeholders.port.unwrap_or_default(),
            ready_output: match &service.ready {
                Readiness::Output(pattern) => Some(pattern.clone()),
                _ => None,
            },
            stop_signal: service.stop_signal(),
        };
        let launch = Launch { server: Some(server), ..instance.measured() };
        Ok(Self {
            launcher: Launcher::new(launch, settings.counters.clone())?,
            instance,
            service,
            usage: None,
            cpu_before: Duration::ZERO,
            rounds: Vec::new(),
            report: None,
            fault: None,
        })
    }

    fn await_ready(&mut self) -> Result<(), NotReady> {
        let timeout = self.instance.settings.timeout;
        let start = Instant::now();
        loop {
            let state = self.launcher.poll()?;
            if state.has_ended {
                return Err(self.explain_early_end()?);
            }
            // A process that is not one of the server's listens on the port. This fault is shown
            // only after the last attempt, so it speaks of them all.
            if state.listener == Listener::Stranger {
                let output = output_end(self.end()?);
                let cause = format!("another program took each port that was tried{output}");
                return Err(NotReady::PortTaken(Fault::new(Status::Crashed, cause)));
            }
            if self.is_ready(state, timeout.saturating_sub(start.elapsed()))? {
                return Ok(());
            }
            if start.elapsed() >= timeout {
                let sign = self.missing_sign_of_readiness();
                let output = output_end(self.end()?);
                let cause = format!("the service was not ready after {timeout:?}: {sign}{output}");
                return Err(Fault::new(Status::Timeout, cause).into());
            }
            std::thread::sleep(READY_CHECK_PERIOD);
        }
    }

    fn is_ready(&self, state: ServerState, time_left: Duration) -> Result<bool, Fault> {
        match &self.service.ready {
            Readiness::Port => Ok(state.listener == Listener::Descendant),
            Readiness::Output(_) => Ok(state.has_said_ready),
            Readiness::Command(words) => {
                let launch = self.instance.helper(words);
                let mut check = Launcher::new(launch, counters::Setup::default())?;
                Ok(check.run_to_end(time_left)?.status == Some(0))
            }
        }
    }

    fn missing_sign_of_readiness(&self) -> &'static str {
        match self.service.ready {
            Readiness::Port if !self.instance.settings.plan.workload.mentions(PORT) => {
                "it does not listen on its port, and none of its words has {port}"
            }
            Readiness::Port => "it does not listen on its port",
            Readiness::Output(_) => "its output does not match `ready`",
            Readiness::Command(_) => "the command of `ready` does not succeed",
        }
    }

    fn explain_early_end(&mut self) -> Result<NotReady, Fault> {
        let is_port_held = self.instance.placeholders.port.is_some_and(|port| !is_port_free(port));
        let fault = self.fault_of_end("before it was ready")?;
        // Look at the server's message too: the program that took the port may have let it go
        // since.
        let text = fault.error.to_lowercase();
        let says_so = text.contains("already in use") || text.contains("address in use");
        Ok(if is_port_held || says_so { NotReady::PortTaken(fault) } else { fault.into() })
    }

    /// The fault of a server that has ended by itself, at the time that `when` describes.
    fn fault_of_end(&mut self, when: &str) -> Result<Fault, Fault> {
        let report = self.end()?;
        let who = format!("{when}, the service");
        Ok(end_fault(&who, report.status.unwrap_or_default(), report))
    }

    /// Kills whatever is left of the server, and gives its launcher's report.
    fn end(&mut self) -> Result<&RunReport, Fault> {
        let report = match self.report.take() {
            Some(report) => report,
            None => self.launcher.report()?,
        };
        Ok(self.report.insert(report))
    }

    fn fail(&mut self, fault: Fault) {
        self.fault = Some(fault);
        // A failed server must not keep running beside the others. It gets its stop signal before
        // it is killed, so that it can tidy up.
        if self.report.is_none() {
            let limit = self.instance.settings.timeout.min(Duration::from_secs(1));
            let _ = self.launcher.advance(LauncherOrder::Stop(limit));
            let _ = self.end();
        }
    }

    /// Takes a step, unless the server has failed. If the step fails, so has the server.
    pub fn attempt(&mut self, step: fn(&mut Self) -> Result<(), Fault>) {
        if self.fault.is_none()
            && let Err(fault) = step(self)
        {
            self.fail(fault);
        }
    }

    pub fn has_failed(&self) -> bool {
        self.fault.is_some()
    }

    pub fn resume(&mut self) -> Result<(), Fault> {
        self.launcher.advance(LauncherOrder::Resume).map(drop)
    }

    /// Pauses the server, and reads what it has used. Fails if it has ended.
    pub fn pause(&mut self) -> Result<(), Fault> {
        let paused = self.launcher.pause()?;
        if paused.has_ended {
            return Err(self.fault_of_end("before it was told to stop")?);
        }
        self.usage = Some(paused.usage);
        Ok(())
    }

    fn cpu(&self) -> Duration {
        self.usage.map(|usage| usage.cpu).unwrap_or_default()
    }

    fn set_up(&mut self) -> Result<(), Fault> {
        let hook = self.service.setup.as_ref().map(|it| self.instance.run_hook("`setup`", it));
        let outcome = hook.transpose().map(drop);
        // If the server has died, that is the better explanation of a failure.
        self.pause()?;
        self.cpu_before = self.cpu();
        outcome
    }

    /// Runs the load once, and throws its figures away.
    pub fn warm_up(&mut self) -> Result<(), Fault> {
        self.run_load()?;
        self.cpu_before = self.cpu();
        Ok(())
    }

    /// Runs the load once, and keeps its figures.
    pub fn run_round(&mut self) -> Result<(), Fault> {
        let round = self.run_load()?;
        self.rounds.push(round);
        Ok(())
    }

    fn run_load(&mut self) -> Result<Round, Fault> {
        let RunSettings { plan, timeout, .. } = self.instance.settings;
        let metrics = plan.workload.metrics.clone();
        let launch = Launch { metrics, ..self.instance.helper(&self.service.load) };
        let mut load = Launcher::new(launch, counters::Setup::default())?;
        let cpu_before = self.cpu();
        self.resume()?;
        let report = load.run_to_end(timeout)?;
        drop(load);
        let outcome = check_end("the load", &report, &plan.workload.exit_codes, timeout);
        if outcome.is_err() {
            // The load may have failed because the server is dying. That closes its connections
            // before its end can be seen, so wait a moment for it.
            self.launcher.advance(LauncherOrder::Run(10 * READY_CHECK_PERIOD))?;
        }
        self.pause()?;
        outcome?;
        let names = plan.workload.metrics.iter().map(|metric| metric.name.clone());
        Ok(Round {
            wall_ns: report.wall.as_nanos() as u64,
            cpu_ns: self.cpu().saturating_sub(cpu_before).as_nanos() as u64,
            metrics: names.zip(metric_values(&report)?).collect(),
        })
    }

    /// Sends the stop signal, and waits until no process of the server is left.
    pub fn stop(&mut self) -> Result<(), Fault> {
        let limit = self.instance.settings.timeout.min(STOP_TIMEOUT);
        let signal = self.service.stop;
        let has_ended = self.launcher.advance(LauncherOrder::Stop(limit))?;
        let report = self.end()?;
        if !has_ended {
            let output = output_end(report);
            let cause = format!(
                "the service did not stop within {limit:?} of SIG{signal}, and was killed{output}"
            );
            return Err(Fault::new(Status::Timeout, cause));
        }
        // Servers exit with various statuses on their stop signal, so only a crash is a failure.
        let status = report.status.unwrap_or_default();
        if ExitStatus::from_raw(status).signal().is_some_and(is_fault_signal) {
            return Err(end_fault("as it stopped, the service", status, report));
        }
        Ok(())
    }

    /// Runs `cleanup`, and gives all that came of the server.
    pub fn finish(mut self) -> Run {
        let trial = match self.fault.take() {
            Some(fault) => Err(fault),
            None => self.trial(),
        };
        drop(self.launcher);
        self.instance.finish(trial, self.report)
    }

    /// The figures up to the last pause, which came after the idle time. What a server does to stop
    /// is left out, as is the processor time of its start.
    fn trial(&mut self) -> Result<Trial, Fault> {
        let mut trial = trial_of(self.end()?);
        trial.wall_ns = self.rounds.iter().map(|round| round.wall_ns).sum();
        trial.cpu_ns = Some(self.cpu().saturating_sub(self.cpu_before).as_nanos() as u64);
        trial.idle_bytes = self.usage.map(|usage| usage.total_bytes);
        for metric in &self.instance.settings.plan.workload.metrics {
            let values: Vec<_> = self.rounds.iter().map(|it| it.metrics[&metric.name]).collect();
            trial.note(&metric.name, mean(&values));
        }
        trial.rounds = std::mem::take(&mut self.rounds);
        Ok(trial)
    }
}
