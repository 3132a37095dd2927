//! Runs one command, as its parent.
//!
//! A process's peak memory starts from its parent's, so the parent is this small process and not the
//! harness. It also adopts the command's orphans, and ends them all when the harness hangs up.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::base::files::Digest;
use crate::model::protocol::{Channel, Fault, Launch, Order, Reply};
use crate::model::result::{Status, Trial};
use crate::runner::describe_end;
use crate::system::counters::{self, ChildMeter};

/// Ends every descendant when it is dropped.
struct Reaper;

impl Drop for Reaper {
    fn drop(&mut self) {
        let own = std::process::id().to_string();
        let is_child = |id: &i32| {
            let stat = fs::read(format!("/proc/{id}/stat")).unwrap_or_default();
            String::from_utf8_lossy(&stat)
                .rsplit(')')
                .next()
                .and_then(|rest| rest.split_whitespace().nth(1))
                == Some(&own)
        };
        // SAFETY: neither call touches memory. A child's id stays its own until it is waited for.
        unsafe {
            while libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG) >= 0 {
                let ids = fs::read_dir("/proc")
                    .into_iter()
                    .flatten()
                    .filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
                for child in
                    ids.filter(is_child).filter(|&child| libc::kill(child, libc::SIGKILL) == 0)
                {
                    libc::waitpid(child, std::ptr::null_mut(), 0);
                }
            }
        }
    }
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

fn command(launch: &Launch) -> io::Result<Command> {
    let mut command = Command::new(&launch.words[0]);
    command
        .args(&launch.words[1..])
        .current_dir(&launch.directory)
        .envs(launch.variables.iter().cloned());
    command.stdin(
        launch.stdin.as_ref().map(File::open).transpose()?.map_or(Stdio::null(), Stdio::from),
    );
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    // With a hook the child is forked. One that shared our memory would start from our whole peak.
    // SAFETY: the hook makes one system call.
    unsafe { command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))) };
    Ok(command)
}

/// Waits for the process to end, for at most `turn` milliseconds. Says whether it did, or gives
/// `None` if the harness has spoken or hung up, which it does only to end the run.
fn await_end(process: &OwnedFd, channel: &Channel, turn: Option<u64>) -> Option<bool> {
    let mut watched = [process.as_raw_fd(), channel.socket().as_raw_fd()].map(|fd| libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    });
    // SAFETY: the call writes only to the two entries.
    while unsafe { libc::poll(watched.as_mut_ptr(), 2, turn.map_or(-1, |it| it as i32)) } < 0 {}
    (watched[1].revents == 0).then_some(watched[0].revents != 0)
}

pub(super) fn serve(
    channel: &mut Channel,
    launch: &Launch,
    counters: &counters::Setup,
) -> Result<(), Fault> {
    // SAFETY: neither call touches memory.
    unsafe {
        libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
        // This process must outlive the harness for long enough to clean up.
        libc::prctl(libc::PR_SET_PDEATHSIG, 0);
    }
    let (mut command, reaper) = (command(launch)?, Reaper);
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
    let id = child.id() as i32;
    // SAFETY: the call touches no memory, and a descriptor that it gives is new.
    let process = match unsafe { libc::syscall(libc::SYS_pidfd_open, id, 0) } {
        ..0 => return Err(io::Error::last_os_error().into()),
        // SAFETY: as above.
        descriptor => unsafe { OwnedFd::from_raw_fd(descriptor as i32) },
    };
    // SAFETY: the call touches no memory, and the group is the command's.
    let signal = |signal| unsafe { libc::kill(-id, signal) };
    let has_ended = loop {
        let has_ended = await_end(&process, channel, launch.turn);
        signal(libc::SIGSTOP);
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
        signal(libc::SIGCONT);
    };

    signal(libc::SIGKILL);
    // SAFETY: all zeros is a valid `rusage`, and the call writes only to it and to the status.
    let (status, usage) = unsafe {
        let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
        libc::wait4(id, &mut status, 0, &mut usage);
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
    Ok(channel.send(&Reply::Done(Box::new((trial, Default::default()))))?)
}
