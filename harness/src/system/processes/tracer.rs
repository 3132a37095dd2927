//! Follows a tree of processes with `ptrace`, to see every fork, `exec` and death in it.
//!
//! A traced process stops at each of those, and at each signal, so this is for untimed runs only.
//! All calls must come from the thread that called [`Tracer::attach`].

use std::collections::HashSet;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::census::{Census, is_fault_signal};
use super::process::{Process, number_in, read_file};

const OPTIONS: libc::c_int = libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEEXEC
    | libc::PTRACE_O_TRACEEXIT
    | libc::PTRACE_O_EXITKILL;

/// A *fault signal*, one such as `SIGSEGV` that usually means a crash, that one process sent to
/// another.
#[derive(PartialEq, Eq, Hash)]
struct SentSignal {
    receiver: i32,
    signal: i32,
}

pub(crate) struct Tracer {
    /// The threads that have stopped at least once.
    known_threads: HashSet<i32>,
    /// The processes that have not ended. Each is known by the id of its first thread, which is
    /// also the process's id.
    processes: HashSet<i32>,
    sent_signals: HashSet<SentSignal>,
    /// How often a thread has been stopped.
    pub stops: u64,
}

impl Tracer {
    /// Starts to trace a child and all its future descendants. `None` if that is forbidden.
    pub fn attach(pid: i32) -> Option<Self> {
        // SAFETY: this request touches no memory of ours.
        let status = unsafe { libc::ptrace(libc::PTRACE_SEIZE, pid, 0usize, OPTIONS as usize) };
        (status == 0).then(|| Self {
            known_threads: HashSet::from([pid]),
            processes: HashSet::from([pid]),
            sent_signals: HashSet::new(),
            stops: 0,
        })
    }

    /// Whether any process was sent a fault signal by another.
    pub fn saw_sent_fault(&self) -> bool {
        !self.sent_signals.is_empty()
    }

    /// Takes in what `wait` said of a thread, and lets it go on if it has stopped.
    pub fn handle(&mut self, thread: i32, status: ExitStatus, census: &mut Census) {
        // The bits above the low 16 of a stop's status hold its `PTRACE_EVENT_*`.
        match status.stopped_signal() {
            Some(signal) => self.handle_stop(thread, signal, status.into_raw() >> 16, census),
            None => self.handle_end(thread, status, census),
        }
    }

    fn handle_stop(&mut self, thread: i32, signal: i32, event: i32, census: &mut Census) {
        self.stops += 1;
        self.meet(thread, census);
        let mut request = libc::PTRACE_CONT;
        let mut signal_to_deliver = 0;
        match event {
            // No event: a signal is about to be delivered, and is lost unless it is passed on.
            0 => {
                self.note_sender(thread, signal);
                signal_to_deliver = signal;
            }
            libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK | libc::PTRACE_EVENT_CLONE => {
                // Note the child now. By its own first stop, its parent may have ended.
                self.meet(new_child_of(thread), census);
            }
            libc::PTRACE_EVENT_EXEC => census.note_exec(thread),
            libc::PTRACE_EVENT_EXIT if self.processes.contains(&thread) => census.inspect(thread),
            // The program is being stopped by a signal, and must stay so until it is continued.
            libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP => request = libc::PTRACE_LISTEN,
            _ => {}
        }
        // SAFETY: these requests touch no memory of ours. They fail if the thread has been killed.
        unsafe { libc::ptrace(request, thread, 0usize, signal_to_deliver as usize) };
    }

    /// If a thread is new, finds out whether it is a new process.
    fn meet(&mut self, thread: i32, census: &mut Census) {
        if self.known_threads.contains(&thread) {
            return;
        }
        // A child can have come and gone before its parent's stop is handled.
        if Process::read(thread).is_none_or(|process| process.state == 'Z') {
            return;
        }
        self.known_threads.insert(thread);
        let status = read_file(thread, "status").unwrap_or_default();
        if number_in(&status, "Tgid") == Some(thread as u64) {
            self.processes.insert(thread);
            census.note_fork(number_in(&status, "PPid").unwrap_or(0) as i32, thread);
        }
    }

    /// Remembers a fault signal that comes from another process, which is no crash.
    fn note_sender(&mut self, thread: i32, signal: i32) {
        if !is_fault_signal(signal) {
            return;
        }
        // SAFETY: all zeros is a valid `siginfo_t`, and the request writes only to it.
        let (code, sender) = unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            libc::ptrace(libc::PTRACE_GETSIGINFO, thread, 0usize, &raw mut info);
            (info.si_code, info.si_pid())
        };
        let status = read_file(thread, "status").unwrap_or_default();
        let Some(receiver) = number_in(&status, "Tgid") else { return };
        // The sender's id is as the receiver sees it, which may be in a namespace of its own.
        let own_ids = status.lines().find_map(|line| line.strip_prefix("NStgid:"));
        let innermost_id = own_ids.and_then(|ids| ids.split_whitespace().last()?.parse().ok());
        let is_from_itself = sender as u64 == innermost_id.unwrap_or(receiver);
        // The codes of signals that a process sends, such as `SI_USER`, are 0 or less.
        let is_from_kernel = code > 0;
        if !is_from_kernel && !is_from_itself {
            self.sent_signals.insert(SentSignal { receiver: receiver as i32, signal });
        }
    }

    fn handle_end(&mut self, thread: i32, status: ExitStatus, census: &mut Census) {
        self.known_threads.remove(&thread);
        if !self.processes.remove(&thread) {
            return;
        }
        if let Some(signal) = status.signal()
            && is_fault_signal(signal)
            && !self.sent_signals.contains(&SentSignal { receiver: thread, signal })
        {
            census.note_crash(thread, signal);
        }
        // It stays a zombie until its own parent waits for it, so its last moments can be counted.
        census.count_cpu(thread);
        census.note_end(thread);
    }
}

/// The id of the thread or process that a stopped thread has just made.
fn new_child_of(thread: i32) -> i32 {
    let mut child: libc::c_ulong = 0;
    // SAFETY: the request writes one `unsigned long`.
    unsafe { libc::ptrace(libc::PTRACE_GETEVENTMSG, thread, 0usize, &raw mut child) };
    child as i32
}
