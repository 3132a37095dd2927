//! Runs one command, as its parent.
//!
//! A process's peak memory starts from its parent's, so the parent is this small process and not the
//! harness. It also adopts the command's orphans, and ends them all when the harness hangs up.

use std::fs::File;
use std::io::{self, Read};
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

/// Ends every descendant when it is dropped.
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

/// Reads a pipe to its end on another thread.
fn drain<T: Send + 'static>(
    pipe: Option<impl Read + Send + 'static>,
    mut state: T,
    add: fn(T, &[u8]) -> T,
) -> JoinHandle<T> {
    std::thread::spawn(move || {
        let (mut pipe, mut buffer) = (pipe, vec![0; 1 << 16]);
        while let Some(Ok(count @ 1..)) = pipe.as_mut().map(|pipe| pipe.read(&mut buffer)) {
            state = add(state, &buffer[..count]);
        }
        state
    })
}

fn command(command_spec: &CommandSpec) -> io::Result<Command> {
    let mut command = Command::new(&command_spec.words[0]);
    command
        .args(&command_spec.words[1..])
        .current_dir(&command_spec.directory)
        .envs(command_spec.variables.iter().cloned());
    command.stdin(
        command_spec.stdin.as_ref().map(File::open).transpose()?.map_or(Stdio::null(), Stdio::from),
    );
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    // With a hook the child is forked. One that shared our memory would start from our whole peak.
    // The hook calls libc directly: each page of our code that the child runs before `exec` counts
    // toward its peak, and rustix's wrappers raised that by up to 2.7 MiB in a debug build.
    // SAFETY: the hook makes one system call.
    unsafe { command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))) };
    Ok(command)
}

/// Waits for the process to end, for at most `turn` milliseconds. Says whether it did, or gives
/// `None` if the harness has spoken or hung up, which it does only to end the run.
fn await_end(process: &OwnedFd, channel: &Channel, turn: Option<u64>) -> Option<bool> {
    let mut watched =
        [PollFd::new(process, PollFlags::IN), PollFd::new(channel.socket(), PollFlags::IN)];
    let timeout = turn.and_then(|ms| Timespec::try_from(Duration::from_millis(ms)).ok());
    while poll(&mut watched, timeout.as_ref()).is_err() {}
    let [has_ended, has_message] = watched.map(|fd| !fd.revents().is_empty());
    (!has_message).then_some(has_ended)
}

pub(super) fn serve(
    channel: &mut Channel,
    command_spec: &CommandSpec,
    counters: &counters::Setup,
) -> Result<(), Fault> {
    let _ = set_child_subreaper(Some(getpid()));
    // This process must outlive the harness for long enough to clean up.
    let _ = set_parent_process_death_signal(None);
    let (mut command, reaper) = (command(command_spec)?, Reaper);
    channel.send(&Reply::Ready { version: None, start_bytes: 0 })?;
    channel.receive::<Order>()?;

    let meter = ChildMeter::open(counters);
    let (mut start, mut time) = (Instant::now(), Duration::ZERO);
    let mut child = command.spawn().map_err(|cause| {
        Fault::new(Status::Crashed, format!("the command cannot start: {cause}"))
    })?;
    let output = drain(child.stdout.take(), Digest::EMPTY, Digest::add);
    let errors = drain(child.stderr.take(), Vec::new(), |old, new| {
        [&old[old.len().saturating_sub(4096)..], new].concat()
    });
    let id = Pid::from_child(&child);
    let process = pidfd_open(id, PidfdFlags::empty()).map_err(io::Error::from)?;
    let signal = |signal| _ = kill_process_group(id, signal);
    let has_ended = loop {
        let has_ended = await_end(&process, channel, command_spec.turn);
        signal(Signal::STOP);
        time += start.elapsed();
        if has_ended != Some(false)
            || channel
                .send(&Reply::Sliced { is_last: false })
                .and_then(|()| channel.receive::<Order>())
                .is_err()
        {
            break has_ended == Some(true);
        }
        start = Instant::now();
        signal(Signal::CONT);
    };

    signal(Signal::KILL);
    // SAFETY: all zeros is a valid `rusage`, and the call writes only to it and to the status.
    let (status, usage) = unsafe {
        let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
        libc::wait4(id.as_raw_pid(), &mut status, 0, &mut usage);
        (ExitStatus::from_raw(status), usage)
    };
    let reading = meter.finish();
    drop(reaper);
    let (digest, errors) =
        (output.join().unwrap_or(Digest::EMPTY), errors.join().unwrap_or_default());
    if !has_ended {
        // The harness quotes this when it reports the time-out.
        return Ok(io::Write::write_all(&mut io::stderr(), &errors)?);
    }
    if !status.success() {
        return Err(describe_end("the command", status, &errors));
    }
    channel.send(&Reply::Sliced { is_last: true })?;
    channel.receive::<Order>()?;
    let trial = Trial {
        wall_ns: time.as_nanos() as u64,
        peak_rss_bytes: Some(usage.ru_maxrss as u64 * 1024),
        checksum: Some(format!("{:016x}", digest.0)),
        counters: reading.counts,
        multiplexed: reading.multiplexed,
        ..Trial::default()
    };
    Ok(channel.send(&Reply::Done(Box::new(Measurements { trial, detail: Default::default() })))?)
}
