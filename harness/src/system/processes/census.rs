//! Which programs a tree of processes ran, what each had loaded, and which of them crashed.
//!
//! A [`Tracer`](super::Tracer) tells the census of every fork, `exec` and exit. Where tracing is
//! forbidden it only has samples, and misses the processes that live between two of them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::process::{cpu_time, read_file};
use super::tree::descendants;

/// The signals by which a program dies of its own fault.
const FAULT_SIGNALS: [(i32, &str); 7] = [
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGABRT, "SIGABRT"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGTRAP, "SIGTRAP"),
    (libc::SIGSYS, "SIGSYS"),
];

pub(crate) fn is_fault_signal(signal: i32) -> bool {
    FAULT_SIGNALS.iter().any(|&(number, _)| number == signal)
}

pub(crate) fn signal_name(signal: i32) -> String {
    let known = FAULT_SIGNALS.iter().find(|&&(number, _)| number == signal);
    known.map_or_else(|| format!("signal {signal}"), |&(_, name)| name.to_owned())
}

/// One `exec` of a program, with the processes that were forked from it and ran no other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Execution {
    /// The process that executed it.
    pub pid: i32,
    /// The file name that it was started by, which may be a link to its executable.
    pub name: String,
    pub executable: OsString,
    /// The files whose code it had mapped. Empty if it was never seen after the loader had run.
    pub libraries: BTreeSet<String>,
    /// How many processes ran it. One that was forked only to `exec` another program is not
    /// counted.
    pub processes: u64,
    pub cpu: Duration,
}

/// A process that died of a fault signal which no other process had sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Crash {
    /// The file name of its program.
    pub program: String,
    pub signal: i32,
}

/// What the census knows of a living process.
struct Living {
    /// What it runs, as an index into the census's `executions`.
    execution: usize,
    /// How much of its processor time has been given to some execution.
    counted_cpu: Duration,
}

#[derive(Default)]
pub(crate) struct Census {
    pub executions: Vec<Execution>,
    pub crashes: Vec<Crash>,
    living: HashMap<i32, Living>,
}

impl Census {
    /// Finds the forks and `exec`s since the last call, by reading `/proc`. It is for when there is
    /// no tracer. `root` is the command's first process, which is a copy of this program until its
    /// `exec`.
    pub fn discover(&mut self, root: i32) {
        for process in descendants() {
            // A *plain fork* is a process that has made no `exec` since its `fork`.
            if process.is_zombie() || process.pid == root && process.is_plain_fork {
                continue;
            }
            if process.is_plain_fork {
                self.note_fork(process.parent, process.pid);
            }
            if executable_of(process.pid).is_some_and(|now| !self.runs(process.pid, &now)) {
                self.note_exec(process.pid);
            }
        }
    }

    /// Brings every known process up to date. A program's libraries can be seen only while it
    /// runs, and no tracer is told before an `exec` replaces it.
    pub fn refresh(&mut self) {
        for pid in Vec::from_iter(self.living.keys().copied()) {
            self.inspect(pid);
        }
    }

    fn runs(&self, pid: i32, executable: &OsString) -> bool {
        let process = self.living.get(&pid);
        process.is_some_and(|it| self.executions[it.execution].executable == *executable)
    }

    /// Notes that `child` runs its parent's program. Does nothing if the parent is unknown, or the
    /// child is known already.
    pub(super) fn note_fork(&mut self, parent: i32, child: i32) {
        let Some(execution) = self.living.get(&parent).map(|it| it.execution) else { return };
        if self.living.contains_key(&child) {
            return;
        }
        self.executions[execution].processes += 1;
        self.living.insert(child, Living { execution, counted_cpu: Duration::ZERO });
    }

    /// Notes that a process runs a new program. Its time so far goes to the old one.
    pub(super) fn note_exec(&mut self, pid: i32) {
        self.count_cpu(pid);
        let earlier = self.living.remove(&pid);
        if let Some(earlier) = &earlier
            && self.executions[earlier.execution].pid != pid
        {
            // It was forked only to run this program.
            self.executions[earlier.execution].processes -= 1;
        }
        let short_name = read_file(pid, "comm").unwrap_or_default().trim_end().to_owned();
        let executable = executable_of(pid).unwrap_or_else(|| short_name.clone().into());
        self.executions.push(Execution {
            pid,
            name: name_of(pid, &short_name, Path::new(&executable)),
            executable,
            libraries: BTreeSet::new(),
            processes: 1,
            cpu: Duration::ZERO,
        });
        let counted_cpu = earlier.map_or(Duration::ZERO, |it| it.counted_cpu);
        self.living.insert(pid, Living { execution: self.executions.len() - 1, counted_cpu });
    }

    /// Brings a process's time and libraries up to date.
    pub(super) fn inspect(&mut self, pid: i32) {
        self.count_cpu(pid);
        let libraries = mapped_code(pid);
        // The process may have gone on to another program, whose libraries these are.
        if let Some(process) = self.living.get(&pid)
            && executable_of(pid).is_some_and(|now| self.runs(pid, &now))
        {
            self.executions[process.execution].libraries.extend(libraries);
        }
    }

    /// Adds the time that a process has used since it was last counted to the execution that it
    /// runs.
    pub(super) fn count_cpu(&mut self, pid: i32) {
        let Some(process) = self.living.get_mut(&pid) else { return };
        let Some(now) = cpu_time(pid) else { return };
        self.executions[process.execution].cpu += now.saturating_sub(process.counted_cpu);
        process.counted_cpu = now;
    }

    /// Notes that a process has died of its own fault.
    pub fn note_crash(&mut self, pid: i32, signal: i32) {
        let execution = self.living.get(&pid).map(|it| &self.executions[it.execution]);
        let program = execution.map_or("a process", |execution| &execution.name);
        self.crashes.push(Crash { program: program.into(), signal });
    }

    pub fn note_end(&mut self, pid: i32) {
        self.living.remove(&pid);
    }
}

/// The kernel appends this to the path of a file that has been removed.
const DELETED: &str = " (deleted)";

fn executable_of(pid: i32) -> Option<OsString> {
    let path = std::fs::read_link(format!("/proc/{pid}/exe")).ok()?.into_os_string();
    let without_mark = path.to_str().and_then(|text| text.strip_suffix(DELETED));
    Some(without_mark.map_or_else(|| path.clone(), OsString::from))
}

/// What to call a program. Its first argument is better known than its executable: Debian's
/// `redis-server` is a link to `redis-check-rdb`. But a program can write anything there, so it
/// counts only if it agrees with the `short_name` that the kernel took from the command.
fn name_of(pid: i32, short_name: &str, executable: &Path) -> String {
    let arguments = read_file(pid, "cmdline").unwrap_or_default();
    let first_argument = arguments.split(['\0', ' ']).next().unwrap_or_default();
    let name = first_argument.rsplit('/').next().unwrap_or_default();
    // The kernel keeps 15 bytes of a name.
    if name == short_name || short_name.len() == 15 && name.starts_with(short_name) {
        return name.into();
    }
    executable.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The files that a process has mapped to execute.
fn mapped_code(pid: i32) -> Vec<String> {
    let maps = read_file(pid, "maps").unwrap_or_default();
    let executable_file = |line: &str| {
        let permissions = line.split(' ').nth(1)?;
        let path = &line[line.find('/')?..];
        permissions.contains('x').then(|| path.trim_end_matches(DELETED).to_owned())
    };
    maps.lines().filter_map(executable_file).collect()
}
