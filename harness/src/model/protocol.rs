//! What the harness and a worker say to each other: a line of JSON at a time, on a socket that is
//! the worker's standard input.
//!
//! The harness sends a [`Request`] and gets `Ready`. It sends `Slice` and gets `Sliced`, until one
//! is the last. It sends `Finish` and gets `Done`. `Failed` can take the place of any reply.
//! A worker that launches another program has orders of its own, in [`super::launch`].

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use indexmap::IndexMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use weir_workloads::Job;

use crate::model::launch::{Launch, LauncherOrder, LauncherReply};
use crate::model::result::{Detail, Status, Trial};
use crate::system::counters;

/// The protocol's version. Raise it with any change here, to a [`Job`], or to what a pattern does:
/// `weir gate` runs the workers of other builds. It never runs their launchers, whose messages may
/// change freely.
pub(crate) const VERSION: u32 = 1;

/// The first message to a worker: what it is to run.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub protocol: u32,
    pub counters: counters::Setup,
    /// A job with N threads runs on the first N of these. An older build ignores this field, and
    /// takes the highest-numbered CPUs of its affinity mask. So the harness limits that mask to
    /// those N.
    #[serde(default)]
    pub cpus: Vec<usize>,
    #[serde(rename = "work")]
    pub kind: RequestKind,
}

/// What a worker can be asked to do.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RequestKind {
    /// Only prove that the allocator is there, with its options.
    Probe(AllocatorChoice),
    /// Run a pattern or a trace inside the worker.
    Job(AllocatorChoice, Box<Job>, Pass),
    /// Time one thread of a pattern, in step with the workers that run the others. An older build
    /// answers this with an error and cannot misread it, so it needs no new [`VERSION`].
    Thread(AllocatorChoice, Box<Job>, ThreadSpec),
    /// Launch another program, and measure it.
    Command(Box<Launch>),
}

impl RequestKind {
    /// The job that it asks for, if any.
    pub fn job(&self) -> Option<&Job> {
        match self {
            Self::Job(_, job, _) | Self::Thread(_, job, _) => Some(job),
            Self::Probe(_) | Self::Command(_) => None,
        }
    }
}

/// One worker's part in a job that runs as processes.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ThreadSpec {
    /// Which of the job's threads it runs, from 0.
    pub index: usize,
    pub slices: u32,
    /// The file of the barrier at which the workers meet before each slice.
    pub barrier: std::ffi::OsString,
}

/// The allocator that a worker is to use. Its settings are in the worker's environment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum AllocatorChoice {
    Builtin {
        name: String,
        options: IndexMap<String, String>,
    },
    Preloaded {
        library: PathBuf,
        options: IndexMap<String, String>,
    },
    /// The null allocator, which shows what a replay itself costs.
    #[serde(rename = "Hollow")]
    Null,
}

/// What a run of a job measures. Each is a separate run, so that none disturbs another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Pass {
    /// Times the job, which is cut into this many slices so that workers can take turns.
    Timed { slices: u32 },
    /// Checks that blocks are aligned and do not overlap.
    Placement,
    /// Samples memory during the job, and again at each of `waits`, in milliseconds after
    /// everything is freed.
    Memory { waits: Vec<u64> },
    /// Times single calls.
    Latency,
}

/// What the harness tells a worker that is ready: to run a slice, or to send its measurements.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Order {
    Slice,
    Finish,
    /// An order for a launcher, which takes no other kind.
    Launcher(LauncherOrder),
}

/// A message from a worker.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// `start_bytes` is the anonymous memory that the process had when `main` began.
    Ready {
        version: Option<String>,
        start_bytes: u64,
    },
    Sliced {
        is_last: bool,
    },
    /// Takes the place of `Sliced` in a [`RequestKind::Thread`]. It tells when the slice ran, by
    /// the monotonic clock.
    SlicedInStep {
        is_last: bool,
        interval_ns: std::ops::Range<u64>,
    },
    Done(Box<Measurements>),
    Failed(Fault),
    Launcher(LauncherReply),
}

/// All that a worker measured. It is sent as the list `[trial, detail]`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "(Trial, Detail)", into = "(Trial, Detail)")]
pub(crate) struct Measurements {
    pub trial: Trial,
    pub detail: Detail,
}

impl From<(Trial, Detail)> for Measurements {
    fn from((trial, detail): (Trial, Detail)) -> Self {
        Self { trial, detail }
    }
}

impl From<Measurements> for (Trial, Detail) {
    fn from(measurements: Measurements) -> Self {
        (measurements.trial, measurements.detail)
    }
}

/// Why a case has no figures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fault {
    pub status: Status,
    pub error: String,
}

impl Fault {
    pub fn new(status: Status, error: impl ToString) -> Self {
        Self { status, error: error.to_string() }
    }

    pub fn unsupported(reason: impl ToString) -> Self {
        Self::new(Status::Unsupported, reason)
    }

    pub fn not_loaded(cause: impl ToString) -> Self {
        Self::new(Status::NotLoaded, cause)
    }
}

impl From<weir_workloads::Failure> for Fault {
    fn from(failure: weir_workloads::Failure) -> Self {
        use weir_workloads::Failure::{Corrupt, OutOfMemory, Unsupported};
        let status = match failure {
            OutOfMemory { .. } => Status::OutOfMemory,
            Corrupt { .. } => Status::Corrupt,
            Unsupported(_) => Status::Unsupported,
            _ => Status::Crashed,
        };
        Self::new(status, failure)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::new(Status::Crashed, error)
    }
}

/// One end of the socket.
pub(crate) struct Channel {
    reader: BufReader<UnixStream>,
    /// The part of the next message that has arrived so far.
    line: Vec<u8>,
}

impl Channel {
    pub fn new(socket: UnixStream) -> Self {
        Self { reader: BufReader::new(socket), line: Vec::new() }
    }

    pub fn socket(&self) -> &UnixStream {
        self.reader.get_ref()
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.socket().write_all(&line)
    }

    /// Waits for a message. After a timeout it can be called again, and nothing is lost.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.reader.read_until(b'\n', &mut self.line)?;
        match std::mem::take(&mut self.line) {
            line if line.ends_with(b"\n") => Ok(serde_json::from_slice(&line)?),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}
