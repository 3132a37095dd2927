//! Decides whether a descendant's crash is the allocator's doing.
//!
//! Some programs crash on purpose, as the probes of a `configure` script do. Such a crash happens
//! under every allocator. So a crash counts as a failure only if a run under another allocator did
//! not have it.

use std::collections::HashSet;

use crate::system::processes::{Crash, signal_name};

/// The crashes of one watched run.
#[derive(Clone, Default)]
pub(super) struct CrashRecord {
    pub crashes: Vec<Crash>,
    /// The file names of all the programs that it ran.
    pub programs: HashSet<String>,
}

impl CrashRecord {
    /// The first of its crashes that has no counterpart in `other`.
    ///
    /// A counterpart has the same signal and program. A `configure` script's test program may have
    /// a new name in each run, so a program that `other` never ran is matched by the signal alone.
    pub fn crash_absent_from(&self, other: &Self) -> Option<&Crash> {
        let mut unmatched: Vec<_> = other.crashes.iter().collect();
        for crash in &self.crashes {
            let is_renamed = |counterpart: &Crash| {
                counterpart.signal == crash.signal
                    && !other.programs.contains(&crash.program)
                    && !self.programs.contains(&counterpart.program)
            };
            match unmatched.iter().position(|&it| it == crash || is_renamed(it)) {
                Some(index) => unmatched.swap_remove(index),
                None => return Some(crash),
            };
        }
        None
    }
}

pub(super) fn describe(crash: &Crash) -> String {
    format!("{} died of {}", crash.program, signal_name(crash.signal))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A run of these programs, of which the first `crashed` abort.
    fn run(programs: &[&str], crashed: usize) -> CrashRecord {
        let crash = |name: &&str| Crash { program: name.to_string(), signal: libc::SIGABRT };
        CrashRecord {
            crashes: programs[..crashed].iter().map(crash).collect(),
            programs: programs.iter().map(|name| name.to_string()).collect(),
        }
    }

    #[test]
    fn only_a_crash_with_a_counterpart_is_excused() {
        let reference = run(&["probe", "app"], 1);
        let culprit = |run: CrashRecord| run.crash_absent_from(&reference).map(describe);
        assert_eq!(culprit(run(&["probe", "app"], 1)), None);
        assert_eq!(culprit(run(&["probe-2", "app"], 1)), None);
        assert_eq!(culprit(run(&["probe", "app"], 2)).unwrap(), "app died of SIGABRT");
        assert_eq!(culprit(run(&["app"], 1)).unwrap(), "app died of SIGABRT");
        assert_eq!(culprit(run(&["probe", "probe"], 2)).unwrap(), "probe died of SIGABRT");
    }
}
