//! Finding, pausing and ending all the descendants of this process.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::process::{Process, numbered_entries, read_file};

/// How long signals are given to take effect. A process that belongs to another user, or that is
/// stuck in the kernel, may never obey.
const SIGNAL_PATIENCE: Duration = Duration::from_secs(5);

/// Every descendant of this process, with parents before their children. Zombies are included.
pub(crate) fn descendants() -> Vec<Process> {
    let Some(this) = Process::read(std::process::id() as i32) else { return Vec::new() };
    if std::path::Path::new("/proc/thread-self/children").exists() {
        walk(&this, listed_children)
    } else {
        // This kernel lists no children, so every process on the machine has to be read.
        let mut by_parent = HashMap::<i32, Vec<Process>>::new();
        for process in numbered_entries("/proc").into_iter().filter_map(Process::read) {
            by_parent.entry(process.parent).or_default().push(process);
        }
        walk(&this, |parent| by_parent.remove(&parent.pid).unwrap_or_default())
    }
}

/// Lists the descendants of `root`, breadth first. This has nothing to do with a walk of page
/// tables.
fn walk(root: &Process, mut children_of: impl FnMut(&Process) -> Vec<Process>) -> Vec<Process> {
    let mut found = children_of(root);
    let mut next = 0;
    while next < found.len() {
        let children = children_of(&found[next]);
        found.extend(children);
        next += 1;
    }
    // An orphan that moves to a new parent during the walk can be met twice.
    let mut seen = HashSet::new();
    found.retain(|process| seen.insert(process.pid));
    found
}

fn listed_children(parent: &Process) -> Vec<Process> {
    let mut children = Vec::new();
    for thread in parent.thread_ids() {
        let list = read_file(parent.pid, &format!("task/{thread}/children")).unwrap_or_default();
        let pids = list.split_ascii_whitespace().filter_map(|word| word.parse().ok());
        children.extend(pids.filter_map(Process::read));
    }
    children
}

/// Kills every descendant, and goes on until none is left that could have forked another.
pub(crate) fn kill_descendants() {
    kill_all(descendants);
}

/// Kills the *strays*: orphans that the harness has adopted because their launcher died. They are
/// its children in other process groups that are not launchers themselves. Killing one makes strays
/// of its own children, which are killed in turn.
pub(crate) fn kill_strays() {
    let Some(this) = Process::read(std::process::id() as i32) else { return };
    let executable = |pid: i32| std::fs::read_link(format!("/proc/{pid}/exe")).ok();
    // A process that is older than this one cannot have come from one of its launchers.
    let is_stray = |process: &Process| {
        process.parent == this.pid
            && process.group != this.group
            && process.start_ticks > this.start_ticks
            && executable(process.pid) != executable(this.pid)
    };
    kill_all(|| descendants().into_iter().filter(is_stray).collect());
}

fn kill_all(find: impl Fn() -> Vec<Process>) {
    let deadline = Instant::now() + SIGNAL_PATIENCE;
    // A walk can miss a process whose parent ends just then, so two in a row must find none.
    let mut empty_walks = 0;
    while empty_walks < 2 && Instant::now() < deadline {
        let mut alive = find();
        alive.retain(|process| !process.is_zombie());
        if alive.is_empty() {
            empty_walks += 1;
            continue;
        }
        empty_walks = 0;
        for process in alive {
            process.signal(Signal::KILL);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// The descendants that were stopped for the turn of another allocator.
pub(crate) struct Paused {
    processes: Vec<Process>,
}

impl Paused {
    /// Stops every descendant that is `wanted`. One that the program has stopped is left as it is.
    pub fn stop_descendants(wanted: impl Fn(&Process) -> bool) -> Self {
        let deadline = Instant::now() + SIGNAL_PATIENCE;
        let mut processes = Vec::new();
        let mut signalled = HashSet::new();
        // A process can fork before its signal arrives, so look again until there is no new one.
        while Instant::now() < deadline {
            let mut running = descendants();
            running.retain(&wanted);
            // `T` is the state of a process that is stopped already.
            running.retain(|process| process.state != 'T' && !signalled.contains(&process.key()));
            if running.is_empty() {
                break;
            }
            for process in running {
                process.signal(Signal::STOP);
                signalled.insert(process.key());
                processes.push(process);
            }
        }
        Self { processes }
    }

    /// Continues them, children first, so that no parent finds a child stopped.
    pub fn resume(self) {
        for process in self.processes.iter().rev() {
            process.signal(Signal::CONT);
        }
    }
}
