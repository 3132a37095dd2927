//! What the harness and a launcher say to each other. A launcher is a worker that runs one program
//! as its child, and is always the same build as the harness.
//!
//! After its [`Launch`], a launcher answers each [`LauncherOrder`] with one [`LauncherReply`]. When
//! the harness hangs up, for any reason, the launcher ends every process that the program has left.

use std::ffi::OsString;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::command::Words;
use super::metric::MetricSpec;
use super::result::Sample;
use crate::system::counters::{Counts, Event};
use crate::system::processes::{Crash, Execution, Listener, Usage, User};

/// A program to run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Launch {
    pub words: Words,
    pub directory: OsString,
    pub stdin: Option<OsString>,
    /// What is added to the launcher's own environment. A later entry overrides an earlier one.
    pub variables: Vec<(String, OsString)>,
    pub user: Option<User>,
    pub observation: Observation,
    /// What to look for in its output.
    pub metrics: Vec<MetricSpec>,
    pub server: Option<ServerLaunch>,
}

/// How closely a program is observed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Observation {
    /// Only its time and its output are taken. This is for hooks and loads.
    Helper,
    /// All its processes are accounted for, at a cost that does not show in its time.
    Timed,
    /// All its processes are traced with `ptrace` as well. That slows them, so the run is not
    /// timed.
    Watched,
}

/// What a launcher must know of a server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ServerLaunch {
    pub port: u16,
    /// A regular expression that its output matches once it is ready.
    pub ready_output: Option<String>,
    pub stop_signal: i32,
}

/// What the harness tells a launcher to do. The first order also starts the program.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum LauncherOrder {
    /// Waits at most this long for the program to end. The reply is `Progress`.
    Run(Duration),
    /// The same, but the program is continued first, and is stopped again if it has not ended.
    TakeTurn(Duration),
    /// Asks how a server is doing. The reply is `Server`.
    Poll,
    /// Stops all of a server's processes, and measures them. The reply is `Paused`.
    Pause,
    /// Continues them. The reply is `Progress`.
    Resume,
    /// Sends a server its stop signal, and waits at most this long. The reply is `Progress`.
    Stop(Duration),
    /// Ends a measured program's remaining processes. The reply is `Report`.
    Report,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum LauncherReply {
    Progress { has_ended: bool },
    Server(ServerState),
    Paused { usage: Usage, has_ended: bool },
    Report(Box<RunReport>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ServerState {
    /// A server whose first process has exited with success lives on as long as any other does.
    pub has_ended: bool,
    pub listener: Listener,
    /// Whether its output has matched [`ServerLaunch::ready_output`].
    pub has_said_ready: bool,
}

/// All that a launcher saw of a run.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RunReport {
    /// How the first process ended, as `wait` gives it. `None` if it had not ended by itself.
    pub status: Option<i32>,
    /// How long it ran, without the time for which it was stopped.
    pub wall: Duration,
    /// A digest of its standard output.
    pub checksum: String,
    pub stdout_end: Vec<u8>,
    pub stderr_end: Vec<u8>,
    /// For each of [`Launch::metrics`], its value or why it has none.
    pub metrics: Vec<Result<f64, String>>,
    pub counters: Counts,
    /// Counters that ran for only part of the time, and were scaled up.
    pub multiplexed: Vec<Event>,
    /// `None` for a helper.
    pub usage: Option<Usage>,
    /// A server's memory over time.
    pub samples: Vec<Sample>,
    /// The descendants that were seen to crash. Without a tracer, the launcher sees only the ends
    /// of orphans, which it adopts.
    pub crashes: Vec<Crash>,
    pub watch: Option<WatchReport>,
}

/// What only a watched run shows.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct WatchReport {
    /// False where `ptrace` is forbidden.
    pub was_traced: bool,
    pub executions: Vec<Execution>,
    /// How often tracing stopped a thread.
    pub stops: u64,
    /// Whether one of its processes sent another a signal that usually means a crash, such as
    /// `SIGSEGV`.
    pub saw_sent_fault: bool,
}
