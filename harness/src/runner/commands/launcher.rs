//! The harness's handle on a launcher: its side of [`crate::model::launch`].
//!
//! Dropping the handle ends the launcher's program with all its descendants, and waits for that.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use crate::model::launch::{Launch, LauncherOrder, LauncherReply, RunReport, ServerState};
use crate::model::process_end::{describe_end, last_lines};
use crate::model::protocol::{Fault, Request, RequestKind, VERSION};
use crate::model::result::Status;
use crate::runner::worker_process::{WorkerProcess, without_inherited_settings};
use crate::system::counters;
use crate::system::processes::{Usage, kill_strays};

/// Each order that waits has a limit of its own, so the launcher as a whole needs none.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub(super) struct Launcher(WorkerProcess);

/// A server that has been paused.
pub(super) struct PausedServer {
    pub usage: Usage,
    pub has_ended: bool,
}

impl Launcher {
    /// Starts a launcher. Its program starts with the first order.
    pub fn new(launch: Launch, counters: counters::Setup) -> Result<Self, Fault> {
        // If the launcher is killed, this process adopts its orphans, and `drop` ends them.
        let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
        let command = without_inherited_settings(Command::new(std::env::current_exe()?));
        let kind = RequestKind::Command(Box::new(launch));
        let request = Request { protocol: VERSION, counters, cpus: Vec::new(), kind };
        let mut worker = WorkerProcess::spawn(command, &request, NO_TIMEOUT)?;
        worker.await_ready()?;
        Ok(Self(worker))
    }

    /// Gives an order whose reply says whether the program has ended.
    pub fn advance(&mut self, order: LauncherOrder) -> Result<bool, Fault> {
        match self.0.ask_launcher(order)? {
            LauncherReply::Progress { has_ended } => Ok(has_ended),
            other => WorkerProcess::unexpected_reply(other),
        }
    }

    pub fn poll(&mut self) -> Result<ServerState, Fault> {
        match self.0.ask_launcher(LauncherOrder::Poll)? {
            LauncherReply::Server(state) => Ok(state),
            other => WorkerProcess::unexpected_reply(other),
        }
    }

    pub fn pause(&mut self) -> Result<PausedServer, Fault> {
        match self.0.ask_launcher(LauncherOrder::Pause)? {
            LauncherReply::Paused { usage, has_ended } => Ok(PausedServer { usage, has_ended }),
            other => WorkerProcess::unexpected_reply(other),
        }
    }

    pub fn report(&mut self) -> Result<RunReport, Fault> {
        match self.0.ask_launcher(LauncherOrder::Report)? {
            LauncherReply::Report(report) => Ok(*report),
            other => WorkerProcess::unexpected_reply(other),
        }
    }

    /// Runs the program until it ends, or for `timeout`.
    pub fn run_to_end(&mut self, timeout: Duration) -> Result<RunReport, Fault> {
        self.advance(LauncherOrder::Run(timeout))?;
        self.report()
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        if self.0.end().is_ok_and(|status| !status.success()) {
            kill_strays();
        }
    }
}

/// The end of what a program printed, to follow a message. Its error output comes last.
pub(super) fn output_end(report: &RunReport) -> String {
    last_lines(&both_streams(report))
}

fn both_streams(report: &RunReport) -> Vec<u8> {
    [&report.stdout_end[..], b"\n", &report.stderr_end].concat()
}

/// The fault of a program that ended with `status` when it should not have.
pub(super) fn end_fault(who: &str, status: i32, report: &RunReport) -> Fault {
    describe_end(who, ExitStatus::from_raw(status), &both_streams(report))
}

/// Fails unless a program ended by itself, with one of `exit_codes`. `who` names it.
pub(super) fn check_end(
    who: &str,
    report: &RunReport,
    exit_codes: &[u8],
    timeout: Duration,
) -> Result<(), Fault> {
    let Some(status) = report.status else {
        let cause = format!("{who} took over {timeout:?} in one trial{}", output_end(report));
        return Err(Fault::new(Status::Timeout, cause));
    };
    match ExitStatus::from_raw(status).code() {
        Some(code) if exit_codes.contains(&(code as u8)) => Ok(()),
        _ => Err(end_fault(who, status, report)),
    }
}

/// The values of the metrics that were asked for. Fails if one was not found.
pub(super) fn metric_values(report: &RunReport) -> Result<Vec<f64>, Fault> {
    let missing = |cause| Fault::new(Status::Crashed, format!("{cause}{}", output_end(report)));
    report.metrics.iter().cloned().collect::<Result<_, String>>().map_err(missing)
}
