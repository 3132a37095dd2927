//! The harness's handle on a worker.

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
use crate::model::process_end::{describe_end, last_lines};
use crate::model::protocol::{Channel, Fault, Measurements, Order, Reply, Request, RequestKind};
use crate::model::result::Status;
use crate::system::libraries::inherited_settings;
use crate::worker;

/// How often a wait looks for Ctrl-C.
const POLL: Duration = Duration::from_millis(200);

pub(super) struct WorkerProcess {
    child: Child,
    channel: Channel,
    errors: File,
    /// A launcher stops and ends its command itself.
    is_launcher: bool,
    timeout: Duration,
    /// The time that it has been waited for. Other workers' turns do not count.
    spent: Duration,
}

/// A command with none of this process's allocator settings.
pub(super) fn cleared(mut command: Command) -> Command {
    inherited_settings().iter().for_each(|name| _ = command.env_remove(name));
    command
}

impl WorkerProcess {
    /// Starts `command`, which is a build of weir, as a worker.
    pub fn spawn(
        mut command: Command,
        request: &Request,
        timeout: Duration,
    ) -> Result<Self, Fault> {
        let ((ours, theirs), errors) = (UnixStream::pair()?, tempfile::tempfile()?);
        command
            .arg(worker::ARGUMENT)
            .stdin(OwnedFd::from(theirs))
            .stdout(errors.try_clone()?)
            .stderr(errors.try_clone()?);
        // Ctrl-C is for the harness alone. However that dies, the worker follows, even if it is stopped.
        // SAFETY: the hook makes two system calls.
        unsafe {
            command.process_group(0).pre_exec(|| {
                let _ = set_parent_process_death_signal(Some(Signal::KILL));
                let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
                Ok(())
            });
        }
        let child = command.spawn()?;
        drop(command);
        ours.set_write_timeout(Some(timeout))?;
        let is_launcher = matches!(request.kind, RequestKind::Command(_));
        let mut process = Self {
            child,
            channel: Channel::new(ours),
            errors,
            is_launcher,
            timeout,
            spent: Duration::ZERO,
        };
        // If it has died already, waiting for its reply finds out why.
        let _ = process.channel.send(request);
        Ok(process)
    }

    pub fn error_output(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let _ = self
            .errors
            .seek(SeekFrom::End(-(1 << 16)))
            .or_else(|_| self.errors.seek(SeekFrom::Start(0)));
        let _ = self.errors.by_ref().take(1 << 16).read_to_end(&mut bytes);
        bytes
    }

    fn end(&mut self) -> io::Result<ExitStatus> {
        let _ = self.channel.socket().shutdown(std::net::Shutdown::Both);
        if !self.is_launcher {
            self.child.kill()?;
        }
        self.child.wait()
    }

    fn receive(&mut self) -> Result<Reply, Fault> {
        loop {
            let (start, left) = (Instant::now(), self.timeout.saturating_sub(self.spent));
            if left.is_zero() || interrupt::status().is_some() {
                self.end()?;
                let errors = last_lines(&self.error_output());
                let cause = format!("it took over {:?} in one trial{errors}", self.timeout);
                return Err(Fault::new(Status::Timeout, cause));
            }
            self.channel.socket().set_read_timeout(Some(left.min(POLL)))?;
            let reply = self.channel.receive();
            self.spent += start.elapsed();
            match reply {
                Ok(Reply::Failed(fault)) => return Err(fault),
                Ok(reply) => return Ok(reply),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(_) => {
                    // A process that is dying keeps its own status.
                    let end = self.end()?;
                    return Err(describe_end("the worker", end, &self.error_output()));
                }
            }
        }
    }

    fn out_of_turn<T>(reply: Reply) -> Result<T, Fault> {
        Err(Fault::new(Status::Crashed, format!("the worker spoke out of turn: {reply:?}")))
    }

    /// Gives the allocator's version, and the memory that the worker started with.
    pub fn await_ready(&mut self) -> Result<(Option<String>, u64), Fault> {
        match self.receive()? {
            Reply::Ready { version, start_bytes } => Ok((version, start_bytes)),
            other => Self::out_of_turn(other),
        }
    }

    /// Stops all its threads, so that none runs in another worker's turn.
    pub fn pause(&mut self) {
        if !self.is_launcher {
            let pid = Pid::from_child(&self.child);
            let _ = kill_process(pid, Signal::STOP);
            // `NOWAIT` leaves the status of a worker that has died for `end` to collect.
            let until = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            let _ = waitid(WaitId::Pid(pid), until);
        }
    }

    fn ask(&mut self, order: Order) -> Result<Reply, Fault> {
        let _ = self.channel.send(&order);
        let _ = kill_process(Pid::from_child(&self.child), Signal::CONT);
        self.receive()
    }

    /// Says whether that was the last slice.
    pub fn slice(&mut self) -> Result<bool, Fault> {
        match self.ask(Order::Slice)? {
            Reply::Sliced { is_last } => Ok(is_last),
            other => Self::out_of_turn(other),
        }
    }

    pub fn finish(&mut self) -> Result<Measurements, Fault> {
        match self.ask(Order::Finish)? {
            Reply::Done(done) => Ok(*done),
            other => Self::out_of_turn(other),
        }
    }

    /// Runs all its slices now.
    pub fn run_through(&mut self) -> Result<(), Fault> {
        self.await_ready()?;
        while !self.slice()? {}
        Ok(())
    }

    /// Lets it exit by itself, as a simulator must to write its counts.
    pub fn await_exit(&mut self) {
        let _ = self.child.wait();
    }
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        let _ = self.end();
    }
}
