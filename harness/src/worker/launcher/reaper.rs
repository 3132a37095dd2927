//! The thread that waits for the launcher's children: the program's first process, and each orphan
//! that the launcher adopts. In a *watched* run, the untimed one that looks for crashes, it is also
//! the tracer.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use rustix::event::{EventfdFlags, eventfd};

use super::lock;
use super::spawn::Release;
use crate::model::launch::Observation;
use crate::system::processes::{Census, Crash, Tracer, is_fault_signal};

/// What the reaper has seen so far.
#[derive(Default)]
pub(super) struct Reaped {
    /// When the first process was released.
    pub started: Option<Instant>,
    /// When and how it ended.
    pub root_end: Option<(Instant, ExitStatus)>,
    /// Whether no descendant is left.
    pub is_empty: bool,
    pub census: Census,
    pub tracer: Option<Tracer>,
}

pub(super) struct Reaper {
    reaped: Mutex<Reaped>,
    /// Becomes readable when the first process ends, and when the last one does.
    pub changed: OwnedFd,
}

impl Reaper {
    /// Starts the thread. `root` is the program's first process, which waits between `fork` and
    /// `exec` until `release` is sent, so that it can be traced from its start. This returns once
    /// it is sent.
    pub fn start(root: i32, release: Release, observation: Observation) -> io::Result<Arc<Self>> {
        let changed = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let reaper = Arc::new(Self { reaped: Mutex::default(), changed });
        let (announce_start, await_start) = std::sync::mpsc::channel();
        let shared = Arc::clone(&reaper);
        std::thread::Builder::new().spawn(move || {
            if observation == Observation::Watched {
                shared.reaped().tracer = Tracer::attach(root);
            }
            shared.reaped().started = Some(Instant::now());
            release.send();
            let _ = announce_start.send(());
            shared.reap_all(root);
        })?;
        await_start.recv().map_err(io::Error::other)?;
        Ok(reaper)
    }

    pub fn reaped(&self) -> MutexGuard<'_, Reaped> {
        lock(&self.reaped)
    }

    fn announce_change(&self) {
        let _ = rustix::io::write(&self.changed, &1u64.to_ne_bytes());
    }

    fn reap_all(&self, root: i32) {
        while let Some(event) = next_event() {
            let now = Instant::now();
            let mut reaped = self.reaped();
            let Reaped { census, tracer, root_end, .. } = &mut *reaped;
            let is_root_end =
                event.pid == root && root_end.is_none() && event.status.stopped_signal().is_none();
            // With no tracer, only an orphan's crash can be seen. That of the first process is
            // reported through `root_end`.
            if let Some(tracer) = tracer {
                tracer.handle(event.pid, event.status, census);
            } else if let Some(signal) = event.status.signal()
                && is_fault_signal(signal)
                && !is_root_end
            {
                census.crashes.push(Crash { program: event.name, signal });
            }
            if is_root_end {
                *root_end = Some((now, event.status));
                self.announce_change();
            }
        }
        self.reaped().is_empty = true;
        self.announce_change();
    }
}

/// A child has ended, or a traced thread has stopped or ended.
struct Event {
    pid: i32,
    status: ExitStatus,
    /// The program's name, if a signal ended it.
    name: String,
}

/// Waits for the next event. `None` if this process has no child left.
fn next_event() -> Option<Event> {
    loop {
        // `WNOWAIT` only looks at the child, so that its name can still be read from `/proc`. The
        // `waitpid` below then collects it.
        let options = libc::WEXITED | libc::WNOWAIT | libc::__WALL;
        // SAFETY: all zeros is a valid `siginfo_t`, and the call writes only to it.
        let (result, pid, code) = unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            let result = libc::waitid(libc::P_ALL, 0, &mut info, options);
            (result, info.si_pid(), info.si_code)
        };
        if result != 0 {
            match io::Error::last_os_error().kind() {
                io::ErrorKind::Interrupted => continue,
                _ => return None,
            }
        }
        let mut name = String::new();
        if code == libc::CLD_KILLED || code == libc::CLD_DUMPED {
            let bytes = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
            name = String::from_utf8_lossy(&bytes).trim_end().to_owned();
        }
        let mut status = 0;
        // SAFETY: the call writes only to `status`.
        if unsafe { libc::waitpid(pid, &mut status, libc::__WALL | libc::WNOHANG) } == pid {
            return Some(Event { pid, status: ExitStatus::from_raw(status), name });
        }
    }
}
