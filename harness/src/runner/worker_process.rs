//! The harness's handle on one worker: a child process that runs a benchmark under one allocator.
//!
//! It speaks the harness's side of [`crate::model::protocol`]: wait until the worker is ready, ask for
//! slices of the work until the last, and then ask for the measurements. A crash or a timeout becomes
//! a [`Fault`]. Dropping the handle ends the process.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, kill_process,
    set_parent_process_death_signal, setrlimit, waitid,
};

use crate::base::interrupt;
use crate::model::launch::{LauncherOrder, LauncherReply};
use crate::model::process_end::{describe_end, last_lines};
use crate::model::protocol::{Channel, Fault, Measurements, Order, Reply, Request, RequestKind};
use crate::model::result::Status;
use crate::system::libraries::inherited_settings;
use crate::worker;

/// How often a wait for a reply checks for Ctrl-C.
const INTERRUPT_POLL: Duration = Duration::from_millis(200);
/// How many bytes are read from the end of a worker's output.
const MAX_OUTPUT_BYTES: u32 = 1 << 16;

/// What a worker reports once it has started.
pub(super) struct Ready {
    /// The allocator's version, if it tells one.
    pub version: Option<String>,
    /// The anonymous memory that the process had when `main` began.
    pub start_bytes: u64,
}

/// Whether a worker has slices left to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SliceProgress {
    More,
    Finished,
}

/// A slice that a worker has run *in step*: at the same time as the other processes of one job.
pub(super) struct SliceInStep {
    /// When it ran, by the monotonic clock.
    pub interval_ns: std::ops::Range<u64>,
    pub progress: SliceProgress,
}

/// A running worker.
pub(super) struct WorkerProcess {
    child: Child,
    channel: Channel,
    /// A temporary file that takes the worker's standard output and error output.
    errors: File,
    /// Whether the worker only launches and watches a command. Such a worker pauses and ends its
    /// command itself, so it must not be stopped or killed from here.
    is_launcher: bool,
    /// The most time that the harness waits for all of its replies together.
    timeout: Duration,
    /// How long the harness has waited for it so far. Other workers' turns do not count.
    waited: Duration,
}

/// Removes from `command` the allocator settings in this process's environment, so that only the
/// suite's settings apply.
pub(super) fn without_inherited_settings(mut command: Command) -> Command {
    for name in inherited_settings() {
        command.env_remove(name);
    }
    command
}

impl WorkerProcess {
    /// Starts `command`, which is a build of weir, as a worker.
    pub fn spawn(
        mut command: Command,
        request: &Request,
        timeout: Duration,
    ) -> Result<Self, Fault> {
        let (harness_socket, worker_socket) = UnixStream::pair()?;
        let errors = tempfile::tempfile()?;
        command
            .arg(worker::ARGUMENT)
            .stdin(OwnedFd::from(worker_socket))
            .stdout(errors.try_clone()?)
            .stderr(errors.try_clone()?);
        // A process group of its own keeps Ctrl-C from the worker: the harness handles that.
        command.process_group(0);
        // The worker is killed when the harness dies, even while it is paused, and dumps no core.
        // SAFETY: the hook only makes two system calls, which is allowed between `fork` and `exec`.
        unsafe {
            command.pre_exec(|| {
                let _ = set_parent_process_death_signal(Some(Signal::KILL));
                let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
                Ok(())
            });
        }
        let child = command.spawn()?;
        // This closes our copy of the worker's socket, so that a read ends when the worker dies.
        drop(command);
        harness_socket.set_write_timeout(Some(timeout))?;
        let is_launcher = matches!(request.kind, RequestKind::Command(_));
        let mut process = Self {
            child,
            channel: Channel::new(harness_socket),
            errors,
            is_launcher,
            timeout,
            waited: Duration::ZERO,
        };
        // If it has died already, waiting for its reply finds out why.
        let _ = process.channel.send(request);
        Ok(process)
    }

    /// The end of what the worker has printed.
    pub fn error_output(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if self.errors.seek(SeekFrom::End(-i64::from(MAX_OUTPUT_BYTES))).is_err() {
            // The output is shorter than the limit.
            let _ = self.errors.seek(SeekFrom::Start(0));
        }
        let _ = self.errors.by_ref().take(MAX_OUTPUT_BYTES.into()).read_to_end(&mut bytes);
        bytes
    }

    /// Ends the worker, and returns its exit status. A launcher exits by itself when its socket
    /// closes.
    pub fn end(&mut self) -> io::Result<ExitStatus> {
        let _ = self.channel.socket().shutdown(std::net::Shutdown::Both);
        if !self.is_launcher {
            self.child.kill()?;
        }
        self.child.wait()
    }

    /// Waits for the next reply. Ends the worker if its time runs out, on Ctrl-C, or if no reply
    /// can be read.
    fn receive(&mut self) -> Result<Reply, Fault> {
        loop {
            let start = Instant::now();
            let time_left = self.timeout.saturating_sub(self.waited);
            if time_left.is_zero() || interrupt::status().is_some() {
                self.end()?;
                let errors = last_lines(&self.error_output());
                let cause = format!("it took over {:?} in one trial{errors}", self.timeout);
                return Err(Fault::new(Status::Timeout, cause));
            }
            self.channel.socket().set_read_timeout(Some(time_left.min(INTERRUPT_POLL)))?;
            let reply = self.channel.receive();
            self.waited += start.elapsed();
            match reply {
                Ok(Reply::Failed(fault)) => return Err(fault),
                Ok(reply) => return Ok(reply),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(_) => {
                    // The worker is most likely dying. If so, killing it does not change its status.
                    let status = self.end()?;
                    return Err(describe_end("the worker", status, &self.error_output()));
                }
            }
        }
    }

    /// The fault for a reply of the wrong kind.
    pub fn unexpected_reply<T>(reply: impl std::fmt::Debug) -> Result<T, Fault> {
        Err(Fault::new(Status::Crashed, format!("the worker spoke out of turn: {reply:?}")))
    }

    /// Waits until the worker has set up its allocator and its work.
    pub fn await_ready(&mut self) -> Result<Ready, Fault> {
        match self.receive()? {
            Reply::Ready { version, start_bytes } => Ok(Ready { version, start_bytes }),
            other => Self::unexpected_reply(other),
        }
    }

    /// Stops all the worker's threads, so that none runs in another worker's turn. The next order
    /// resumes them.
    pub fn pause(&mut self) {
        let pid = Pid::from_child(&self.child);
        let _ = kill_process(pid, Signal::STOP);
        // `NOWAIT` leaves the status of a worker that has died for `end` to collect.
        let until = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let _ = waitid(WaitId::Pid(pid), until);
    }

    /// Gives a launcher an order, and waits for its reply.
    pub fn ask_launcher(&mut self, order: LauncherOrder) -> Result<LauncherReply, Fault> {
        let _ = self.channel.send(&Order::Launcher(order));
        match self.receive()? {
            Reply::Launcher(reply) => Ok(reply),
            other => Self::unexpected_reply(other),
        }
    }

    /// Sends an order, and resumes the worker if it is paused. If the worker has died, the wait for
    /// its reply reports that.
    fn give(&mut self, order: Order) {
        let _ = self.channel.send(&order);
        let _ = kill_process(Pid::from_child(&self.child), Signal::CONT);
    }

    fn ask(&mut self, order: Order) -> Result<Reply, Fault> {
        self.give(order);
        self.receive()
    }

    /// Orders the next slice of a worker that runs in step with others, and does not wait for it.
    pub fn order_slice(&mut self) {
        self.give(Order::Slice);
    }

    /// Waits for the slice that [`Self::order_slice`] ordered.
    pub fn await_slice_in_step(&mut self) -> Result<SliceInStep, Fault> {
        match self.receive()? {
            Reply::SlicedInStep { is_last, interval_ns } => {
                let progress = if is_last { SliceProgress::Finished } else { SliceProgress::More };
                Ok(SliceInStep { interval_ns, progress })
            }
            other => Self::unexpected_reply(other),
        }
    }

    /// Runs the next slice of the work.
    pub fn run_slice(&mut self) -> Result<SliceProgress, Fault> {
        match self.ask(Order::Slice)? {
            Reply::Sliced { is_last: false } => Ok(SliceProgress::More),
            Reply::Sliced { is_last: true } => Ok(SliceProgress::Finished),
            other => Self::unexpected_reply(other),
        }
    }

    /// Collects the measurements, after the last slice.
    pub fn finish(&mut self) -> Result<Measurements, Fault> {
        match self.ask(Order::Finish)? {
            Reply::Done(done) => Ok(*done),
            other => Self::unexpected_reply(other),
        }
    }

    /// Waits until the worker is ready, and runs all its slices with no pause.
    pub fn run_all_slices(&mut self) -> Result<(), Fault> {
        self.await_ready()?;
        while self.run_slice()? == SliceProgress::More {}
        Ok(())
    }

    /// Lets the worker exit by itself. A simulator writes its counts only then.
    pub fn await_exit(&mut self) {
        let _ = self.child.wait();
    }
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        let _ = self.end();
    }
}
