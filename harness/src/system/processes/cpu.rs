//! The processor time of a tree of processes, without a cgroup.
//!
//! When a process is waited for, the kernel adds its time to its parent's *children's time*. So the
//! tree's time is the children's time of this process, plus the own time and the children's time of
//! each living descendant. That is exact, but for the children of a process that ignores `SIGCHLD`:
//! they vanish with their times, and only what the last sample saw of them is known.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::process::{Process, ProcessKey, cpu_time};

/// What the last sample saw of a living process.
struct Seen {
    own: Duration,
    /// The time of the children that it has waited for.
    children: Duration,
    /// Whether its time will be lost when it ends.
    will_vanish: bool,
}

#[derive(Default)]
pub(super) struct CpuTally {
    living: HashMap<ProcessKey, Seen>,
    /// The own time of each process that has ended, as far as the samples saw it.
    ended: Duration,
    /// The time of those that vanished, with their children's.
    vanished: Duration,
    /// Whether any process was seen to ignore `SIGCHLD`. The kernel drops its children's time.
    pub is_lower_bound: bool,
}

impl CpuTally {
    /// Takes in a reading of the whole tree.
    pub fn update(&mut self, tree: &[Process]) {
        let careless_parents: HashSet<_> =
            tree.iter().filter(|process| process.ignores_children).map(|it| it.pid).collect();
        self.is_lower_bound |= !careless_parents.is_empty();

        let mut before = std::mem::take(&mut self.living);
        for process in tree {
            let Some(own) = cpu_time(process.pid) else { continue };
            let will_vanish = careless_parents.contains(&process.parent);
            let seen = Seen { own, children: process.children_cpu, will_vanish };
            before.remove(&process.key());
            self.living.insert(process.key(), seen);
        }
        for (key, seen) in before {
            if key.is_alive() {
                // It was missed when the tree was listed, which can happen while an orphan moves to
                // a new parent.
                self.living.insert(key, seen);
                continue;
            }
            self.ended += seen.own;
            if seen.will_vanish {
                self.vanished += seen.own + seen.children;
            }
        }
    }

    /// The own times, as of now, of the processes that lived at the last update. This reads no file.
    pub fn own_time_of_living(&self) -> Duration {
        self.living.keys().filter_map(|key| cpu_time(key.pid)).sum()
    }

    pub fn living_count(&self) -> usize {
        self.living.len()
    }

    /// The own times of all processes, as far as the samples saw them.
    pub fn sampled(&self) -> Duration {
        self.ended + self.living.values().map(|seen| seen.own).sum::<Duration>()
    }

    /// The tree's time as of the last update. `waited_for` is the children's time of this process.
    pub fn total(&self, waited_for: Duration) -> Duration {
        let living: Duration = self.living.values().map(|seen| seen.own + seen.children).sum();
        // `SA_NOCLDWAIT` drops children's times too, and `/proc` does not show it. The samples
        // may then have seen more than the kernel kept.
        (waited_for + living + self.vanished).max(self.sampled())
    }
}

/// What the kernel has summed up about the descendants that were waited for.
pub(super) struct WaitedFor {
    pub cpu: Duration,
    /// The peak of the largest one.
    pub peak_rss_bytes: u64,
}

impl WaitedFor {
    pub fn now() -> Self {
        // SAFETY: all zeros is a valid `rusage`, and the call writes only to it.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
            usage
        };
        let duration = |time: libc::timeval| {
            Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64)
        };
        Self {
            cpu: duration(usage.ru_utime) + duration(usage.ru_stime),
            peak_rss_bytes: usage.ru_maxrss as u64 * 1024,
        }
    }
}
