//! One process, as `/proc` shows it.
//!
//! These files are read many times a second beside a timed program. So only the few fields that
//! are needed are parsed, which costs a fraction of what the `procfs` crate's full records do.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

/// The kernel's `PF_FORKNOEXEC`: the process was forked, and has executed no program since.
const FORKED_WITHOUT_EXEC: u64 = 0x40;

/// Identifies one process by its id and its start time, since the id alone may be used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ProcessKey {
    pub pid: i32,
    start_ticks: u64,
}

impl ProcessKey {
    pub fn is_alive(self) -> bool {
        Process::read(self.pid).is_some_and(|process| process.key() == self)
    }
}

/// A reading of `/proc/PID/stat`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Process {
    pub pid: i32,
    pub parent: i32,
    pub group: i32,
    /// The state of its first thread: `R`, `S`, `T`, `Z` and so on.
    pub(super) state: char,
    pub(super) threads: u64,
    /// Whether it still runs the program that it was forked from.
    pub(super) is_plain_fork: bool,
    pub(super) page_faults: u64,
    /// The processor time of the children that it has waited for, to the kernel's tick.
    pub(super) children_cpu: Duration,
    /// Whether it ignores `SIGCHLD`. The kernel then drops its children's times when they end.
    pub(super) ignores_children: bool,
    pub(super) start_ticks: u64,
}

impl Process {
    /// `None` if there is no such process.
    pub fn read(pid: i32) -> Option<Self> {
        Self::parse(pid, &read_file(pid, "stat")?)
    }

    fn parse(pid: i32, text: &str) -> Option<Self> {
        // The program's name comes in brackets, and may hold spaces and brackets itself.
        let (_, after_name) = text.rsplit_once(") ")?;
        let fields: Vec<_> = after_name.split(' ').collect();
        // The numbers are those of proc(5), where the state is field 3.
        let field = |number: usize| fields.get(number - 3)?.trim().parse::<u64>().ok();
        let children_ticks = field(16)? + field(17)?;
        let tick = Duration::from_secs(1) / rustix::param::clock_ticks_per_second() as u32;
        Some(Self {
            pid,
            state: after_name.chars().next()?,
            parent: field(4)? as i32,
            group: field(5)? as i32,
            is_plain_fork: field(9)? & FORKED_WITHOUT_EXEC != 0,
            page_faults: field(10)? + field(12)?,
            children_cpu: tick.mul_f64(children_ticks as f64),
            threads: field(20)?,
            start_ticks: field(22)?,
            ignores_children: field(33)? & (1 << (libc::SIGCHLD - 1)) != 0,
        })
    }

    pub(super) fn key(&self) -> ProcessKey {
        ProcessKey { pid: self.pid, start_ticks: self.start_ticks }
    }

    /// Whether all its threads have ended, and only its status is left.
    pub fn is_zombie(&self) -> bool {
        self.state == 'Z' && self.threads <= 1
    }

    /// Sends it a signal, unless it is gone. No other process that has taken its id is hit.
    pub fn signal(&self, signal: Signal) {
        let Some(pid) = Pid::from_raw(self.pid) else { return };
        let Ok(handle) = pidfd_open(pid, PidfdFlags::empty()) else { return };
        // The handle stays with whichever process had the id when it was opened. Checking
        // afterwards proves that it was this one.
        if self.key().is_alive() {
            let _ = pidfd_send_signal(handle, signal);
        }
    }

    /// The ids of its threads.
    pub(super) fn thread_ids(&self) -> Vec<i32> {
        if self.threads <= 1 {
            return vec![self.pid];
        }
        numbered_entries(&format!("/proc/{}/task", self.pid))
    }

    /// Reads a file about its memory. If its first thread has ended, only the others still show it.
    pub(super) fn read_memory_file(&self, name: &str) -> Option<String> {
        if self.state != 'Z' {
            return read_file(self.pid, name);
        }
        let thread = self.thread_ids().into_iter().find(|&thread| thread != self.pid)?;
        read_file(self.pid, &format!("task/{thread}/{name}"))
    }
}

/// The user and system time of all threads that a process has had, to the nanosecond.
pub(super) fn cpu_time(pid: i32) -> Option<Duration> {
    let mut clock = 0;
    // SAFETY: writes only to `clock`.
    if unsafe { libc::clock_getcpuclockid(pid, &mut clock) } != 0 {
        return None;
    }
    read_clock(clock)
}

pub(super) fn read_clock(clock: libc::clockid_t) -> Option<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes only to `time`.
    let status = unsafe { libc::clock_gettime(clock, &mut time) };
    (status == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// Reads `/proc/PID/NAME`. A program's name or a path in it need not be UTF-8.
pub(super) fn read_file(pid: i32, name: &str) -> Option<String> {
    let file = File::open(format!("/proc/{pid}/{name}")).ok()?;
    let mut bytes = Vec::with_capacity(4096);
    // `take` keeps `read_to_end` from asking for the size, which `/proc` does not know.
    file.take(u64::MAX).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The number on the line `NAME: NUMBER`.
pub(super) fn number_in(text: &str, name: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    value.split_ascii_whitespace().next()?.parse().ok()
}

/// The entries of a folder whose names are numbers.
pub(super) fn numbered_entries(folder: &str) -> Vec<i32> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_agrees_with_the_procfs_crate() {
        let expected = procfs::process::Process::myself().unwrap().stat().unwrap();
        let actual = Process::read(expected.pid).unwrap();
        assert_eq!(actual.parent, expected.ppid);
        assert_eq!(actual.group, expected.pgrp);
        assert_eq!(actual.start_ticks, expected.starttime);
        assert!(actual.page_faults >= expected.minflt);
        assert!(!actual.is_plain_fork);
    }

    #[test]
    fn a_name_with_brackets_and_spaces_shifts_no_field() {
        let text = "7 (a) R 1 (b) S 5 6 6 0 -1 64 100 0 3 0 1 2 0 0 20 0 4 0 999 0 0 0 0 0 0 0 0 \
                    0 0 65536 0";
        let process = Process::parse(7, text).unwrap();
        assert_eq!((process.state, process.parent, process.threads), ('S', 5, 4));
        assert_eq!((process.page_faults, process.start_ticks), (103, 999));
        assert!(process.is_plain_fork && process.ignores_children);
        assert_eq!(Process::parse(7, "7 (cut short) S 5"), None);
    }
}
