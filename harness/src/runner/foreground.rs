//! Runs a program as if the user had started it, for `weir record` and `weir profile`: it has
//! weir's input and output, and gets the signals that are sent to weir. So a server can be stopped
//! in its usual way.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use libc::c_int;
use rustix::process::{Pid, Signal, WaitOptions, getpid, set_child_subreaper, wait};

use crate::base::interrupt;
use crate::system::processes::descendants;

/// The signals that end a program.
const ENDING_SIGNALS: [c_int; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];
/// Those by which servers are told to do other things.
const OTHER_SIGNALS: [c_int; 3] = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGWINCH];
/// How long the processes that a stopped program leaves get to end, too.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

/// The program's process, or 0 while there is none.
static CHILD: AtomicI32 = AtomicI32::new(0);
/// The last of the [`ENDING_SIGNALS`] that arrived, or 0.
static ENDING_SIGNAL: AtomicI32 = AtomicI32::new(0);

/// How a program ended.
pub(super) struct Ending {
    pub status: ExitStatus,
    /// Whether any of its descendants still runs.
    pub has_left_processes: bool,
}

/// The value for `LD_PRELOAD`: `library`, and then whatever the user preloads already.
pub(super) fn preload_list(library: &Path) -> OsString {
    let mut preload = OsString::from(library);
    if let Some(inherited) = std::env::var_os("LD_PRELOAD") {
        preload.push(" ");
        preload.push(inherited);
    }
    preload
}

/// Runs the program to its end. This process adopts its orphans meanwhile, so that it can find
/// them.
pub(super) fn run(mut command: Command) -> io::Result<Ending> {
    set_child_subreaper(Some(getpid()))?;
    for signal in ENDING_SIGNALS.into_iter().chain(OTHER_SIGNALS) {
        // `nohup` asks for a hang-up to be ignored, and the program inherits that.
        if signal != libc::SIGHUP || !interrupt::is_ignored(signal) {
            pass_on(signal);
        }
    }
    // If weir is killed, the program is asked to stop.
    // SAFETY: the hook makes one system call.
    unsafe {
        command.pre_exec(|| {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM);
            Ok(())
        })
    };
    let inherited_children: HashSet<_> = descendants().iter().map(|process| process.pid).collect();
    let child = Pid::from_child(&command.spawn()?);
    CHILD.store(child.as_raw_pid(), Relaxed);
    if let Some(signal) = ending_signal() {
        // It came before there was a child to pass it to.
        let _ = rustix::process::kill_process(child, signal);
    }
    let status = wait_for(child);
    CHILD.store(0, Relaxed);

    let has_left_processes = !stop_orphans(&inherited_children);
    Ok(Ending { status: status?, has_left_processes })
}

fn ending_signal() -> Option<Signal> {
    Signal::from_named_raw(ENDING_SIGNAL.load(Relaxed))
}

/// Installs a handler that sends `signal` on to the child.
fn pass_on(signal: c_int) {
    extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
        if ENDING_SIGNALS.contains(&signal) {
            ENDING_SIGNAL.store(signal, Relaxed);
        }
        let child = CHILD.load(Relaxed);
        // SAFETY: the kernel passes a valid `siginfo_t`. `kill` may be called in a handler, and
        // `errno` is this thread's own.
        unsafe {
            // A terminal sends a key's signal to the program too, and a second Ctrl-C would make
            // many a server exit without tidying up.
            let is_from_keyboard = (*info).si_code == libc::SI_KERNEL && signal != libc::SIGHUP;
            if child != 0 && !is_from_keyboard {
                let saved_errno = *libc::__errno_location();
                libc::kill(child, signal);
                *libc::__errno_location() = saved_errno;
            }
        }
    }
    // SAFETY: all zeros is a valid `sigaction`, and the handler has the signature that its flag
    // calls for.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigaction(signal, &action, std::ptr::null_mut());
    }
}

/// Waits for the child, and meanwhile for each orphan that ends.
fn wait_for(child: Pid) -> io::Result<ExitStatus> {
    loop {
        match wait(WaitOptions::empty()) {
            Ok(Some((pid, status))) if pid == child => {
                return Ok(ExitStatus::from_raw(status.as_raw()));
            }
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// If the program was told to end, sends the same signal to the processes that it has left behind,
/// and waits for them. A wrapper script may leave its server so. Returns true if none is left.
/// `spared` are the processes that weir had before it started the program.
fn stop_orphans(spared: &HashSet<i32>) -> bool {
    let start = Instant::now();
    let mut signalled = HashSet::new();
    loop {
        let mut orphans = descendants();
        orphans.retain(|it| it.parent == getpid().as_raw_pid() && !it.is_zombie());
        orphans.retain(|orphan| !spared.contains(&orphan.pid));
        let signal = ending_signal().filter(|_| start.elapsed() < STOP_PATIENCE);
        let Some(signal) = signal.filter(|_| !orphans.is_empty()) else {
            return orphans.is_empty();
        };
        for orphan in orphans {
            if signalled.insert(orphan.pid) {
                orphan.signal(signal);
            }
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
