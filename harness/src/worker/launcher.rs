//! The launcher: a worker that runs one external command as its child, and measures it.
//!
//! A process's peak memory starts from its parent's, so the parent is this small process and not the
//! harness. The launcher stops the command after each time slice, so that the commands of a trial
//! can take turns. It also adopts the command's orphans, and kills them all when the run ends.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitOptions, getpid, kill_process, kill_process_group, pidfd_open,
    set_child_subreaper, set_parent_process_death_signal, wait, waitpid,
};

use crate::base::files::Digest;
use crate::model::process_end::describe_end;
use crate::model::protocol::{Channel, CommandSpec, Fault, Measurements, Order, Reply};
use crate::model::result::{Status, Trial};
use crate::system::counters::{self, ChildMeter};

const PIPE_BUFFER_BYTES: usize = 64 << 10;
/// At least this much of the end of the command's standard error is kept, to quote if it fails.
const STDERR_TAIL_BYTES: usize = 4096;

/// Kills every descendant of this process when it is dropped.
struct Reaper;

impl Drop for Reaper {
    fn drop(&mut self) {
        // A child that dies leaves its own children to this process, so go on until `wait` finds none.
        while wait(WaitOptions::NOHANG).is_ok() {
            for child in children() {
                // A child's id stays its own until it is waited for, so this hits no other process.
                if kill_process(child, Signal::KILL).is_ok() {
                    let _ = waitpid(Some(child), WaitOptions::empty());
                }
            }
        }
    }
}

/// The processes whose parent this one is.
fn children() -> Vec<Pid> {
    let Ok(processes) = procfs::process::all_processes() else { return Vec::new() };
    let own_id = getpid().as_raw_pid();
    processes
        .filter_map(|process| process.ok()?.stat().ok())
        .filter(|stat| stat.ppid == own_id)
        .filter_map(|stat| Pid::from_raw(stat.pid))
        .collect()
}

/// Reads a pipe to its end on another thread, so that the command never blocks on it. Each chunk is
/// folded into `state` with `add_chunk`, and the thread returns the final state.
fn fold_in_background<T: Send + 'static>(
    mut pipe: impl Read + Send + 'static,
    mut state: T,
    add_chunk: fn(T, &[u8]) -> T,
) -> JoinHandle<T> {
    std::thread::spawn(move || {
        let mut buffer = vec![0; PIPE_BUFFER_BYTES];
        while let Ok(length @ 1..) = pipe.read(&mut buffer) {
            state = add_chunk(state, &buffer[..length]);
        }
        state
    })
}

/// The end of `earlier`, followed by all of `chunk`.
fn append_to_tail(earlier: Vec<u8>, chunk: &[u8]) -> Vec<u8> {
    let kept_from = earlier.len().saturating_sub(STDERR_TAIL_BYTES);
    [&earlier[kept_from..], chunk].concat()
}

/// Sets the command up in a process group of its own, so that one signal reaches all its processes.
fn build_command(spec: &CommandSpec) -> io::Result<Command> {
    let stdin = match &spec.stdin {
        Some(path) => Stdio::from(File::open(path)?),
        None => Stdio::null(),
    };
    let mut command = Command::new(&spec.words[0]);
    command
        .args(&spec.words[1..])
        .current_dir(&spec.directory)
        .envs(spec.variables.iter().cloned())
        .stdin(stdin)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0);
    // The hook has the kernel kill the command if the launcher dies. It also makes `spawn` use `fork`:
    // a child that shared our memory until `exec` would start from our whole peak.
    //
    // The hook calls libc directly: each page of our code that the child runs before `exec` counts
    // toward its peak, and rustix's wrappers raised that by up to 2.7 MiB in a debug build.
    // SAFETY: the hook makes one system call.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            Ok(())
        })
    };
    Ok(command)
}

/// Why a slice ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SliceEnd {
    /// The command exited, or was killed.
    Exited,
    /// The slice's time is used up.
    TimeUp,
    /// The harness sent a message or hung up, which it does during a slice only to end the run.
    Cancelled,
}

/// The command's process, which leads its process group.
struct RunningCommand {
    id: Pid,
    /// Becomes readable when the process ends.
    pidfd: OwnedFd,
    /// When the current slice began.
    slice_start: Instant,
    /// The sum of the slices that have ended.
    time: Duration,
}

impl RunningCommand {
    /// Lets the command run a slice at a time, each on the harness's order, until it exits or the run
    /// is cancelled. With no `slice_ms`, the whole run is one slice.
    fn run_slices(&mut self, channel: &mut Channel, slice_ms: Option<u64>) -> SliceEnd {
        loop {
            let end = self.wait_for_slice_end(channel, slice_ms);
            self.signal_group(Signal::STOP);
            self.time += self.slice_start.elapsed();
            if end != SliceEnd::TimeUp {
                return end;
            }
            let reported = channel.send(&Reply::Sliced { is_last: false });
            let next_order = reported.and_then(|()| channel.receive::<Order>());
            if next_order.is_err() {
                return SliceEnd::Cancelled;
            }
            self.slice_start = Instant::now();
            self.signal_group(Signal::CONT);
        }
    }

    fn wait_for_slice_end(&self, channel: &Channel, slice_ms: Option<u64>) -> SliceEnd {
        let mut watched =
            [PollFd::new(&self.pidfd, PollFlags::IN), PollFd::new(channel.socket(), PollFlags::IN)];
        let timeout = slice_ms.and_then(|ms| Timespec::try_from(Duration::from_millis(ms)).ok());
        // A signal can interrupt the wait.
        while poll(&mut watched, timeout.as_ref()).is_err() {}
        let [has_exited, has_message] = watched.map(|fd| !fd.revents().is_empty());
        if has_message {
            SliceEnd::Cancelled
        } else if has_exited {
            SliceEnd::Exited
        } else {
            SliceEnd::TimeUp
        }
    }

    fn signal_group(&self, signal: Signal) {
        // The group may be gone already.
        let _ = kill_process_group(self.id, signal);
    }

    /// Kills what is left of the process group, and waits for the command.
    fn kill_and_wait(&self) -> Exit {
        self.signal_group(Signal::KILL);
        let mut status = 0;
        // SAFETY: all zeros is a valid `rusage`, and the call writes only to it and to the status.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::wait4(self.id.as_raw_pid(), &mut status, 0, &mut usage);
            usage
        };
        let peak_rss_kib = usage.ru_maxrss as u64;
        Exit { status: ExitStatus::from_raw(status), peak_rss_bytes: peak_rss_kib * 1024 }
    }
}

/// What the kernel reports of a process that has ended.
struct Exit {
    status: ExitStatus,
    peak_rss_bytes: u64,
}

/// Runs the command as the harness orders, and sends its measurements. Their checksum is a hash of
/// the command's standard output, which shows whether it did the same under each allocator.
pub(super) fn serve(
    channel: &mut Channel,
    spec: &CommandSpec,
    counters: &counters::Setup,
) -> Result<(), Fault> {
    // The command's orphans become children of this process, where the `Reaper` finds them.
    let _ = set_child_subreaper(Some(getpid()));
    // This process must outlive the harness for long enough to clean up.
    let _ = set_parent_process_death_signal(None);
    let mut command = build_command(spec)?;
    let reaper = Reaper;
    channel.send(&Reply::Ready { version: None, start_bytes: 0 })?;
    channel.receive::<Order>()?;

    let meter = ChildMeter::open(counters);
    let slice_start = Instant::now();
    let mut child = command.spawn().map_err(|cause| {
        Fault::new(Status::Crashed, format!("the command cannot start: {cause}"))
    })?;
    let stdout = child.stdout.take().expect("standard output is piped");
    let stderr = child.stderr.take().expect("standard error is piped");
    let stdout_reader = fold_in_background(stdout, Digest::EMPTY, Digest::add);
    let stderr_reader = fold_in_background(stderr, Vec::new(), append_to_tail);
    let id = Pid::from_child(&child);
    let pidfd = pidfd_open(id, PidfdFlags::empty()).map_err(io::Error::from)?;
    let mut running = RunningCommand { id, pidfd, slice_start, time: Duration::ZERO };
    let end = running.run_slices(channel, spec.turn);

    let exit = running.kill_and_wait();
    let reading = meter.finish();
    // The readers end only when no descendant is left to hold the pipes open.
    drop(reaper);
    let stdout_digest = stdout_reader.join().unwrap_or(Digest::EMPTY);
    let stderr_tail = stderr_reader.join().unwrap_or_default();
    if end == SliceEnd::Cancelled {
        // The harness quotes this when it reports the time-out.
        io::stderr().write_all(&stderr_tail)?;
        return Ok(());
    }
    if !exit.status.success() {
        return Err(describe_end("the command", exit.status, &stderr_tail));
    }
    channel.send(&Reply::Sliced { is_last: true })?;
    channel.receive::<Order>()?;
    let trial = Trial {
        wall_ns: running.time.as_nanos() as u64,
        peak_rss_bytes: Some(exit.peak_rss_bytes),
        checksum: Some(stdout_digest.to_hex()),
        counters: reading.counts,
        multiplexed: reading.multiplexed,
        ..Trial::default()
    };
    let measurements = Measurements { trial, detail: Default::default() };
    Ok(channel.send(&Reply::Done(Box::new(measurements)))?)
}
