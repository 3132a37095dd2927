//! How an allocator scales: its speed-up with more threads, and its threads against processes.
//!
//! These figures exist for a workload that has the key `processes`. All its benchmarks take their
//! trials in turn, so trial `n` of one is paired with trial `n` of another, as for a baseline.

use serde::{Deserialize, Serialize};

use super::{Case, Measure};
use crate::stats::{Ratio, USUAL_RISK};

/// A case's place among the cases of its workload, and its ratios to those of the same allocator.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Scaling {
    /// The suite's name for the workload. The name of a case of processes also has their number.
    pub workload: String,
    /// The number of processes, or `None` if the case runs as threads.
    pub processes: Option<usize>,
    /// Its allocations in a second, over those of one thread.
    pub speed_up: Option<Ratio>,
    /// For threads: their time, over that of as many processes.
    pub vs_processes: Option<Ratio>,
}

impl Case {
    /// The suite's name for its workload.
    pub fn suite_workload(&self) -> &str {
        self.scaling.as_ref().map_or(&self.workload, |scaling| &scaling.workload)
    }

    /// The number of processes, if it is a pattern that runs as processes.
    pub fn process_count(&self) -> Option<usize> {
        self.scaling.as_ref()?.processes
    }

    /// The number of threads, unless it runs as processes.
    pub fn thread_count(&self) -> Option<usize> {
        self.threads.filter(|_| self.process_count().is_none())
    }

    /// Gives the cases of one workload their ratios to each other.
    pub fn compare_scaling(cases: &mut [Self]) {
        for index in 0..cases.len() {
            let case = &cases[index];
            if case.scaling.is_none() {
                continue;
            }
            let siblings = || cases.iter().filter(|other| other.allocator == case.allocator);
            let one_thread = siblings().find(|other| other.thread_count() == Some(1));
            let speed_up = one_thread.and_then(|one_thread| time_ratio(one_thread, case));
            let vs_processes = case.thread_count().and_then(|count| {
                let processes = siblings().find(|other| other.process_count() == Some(count))?;
                time_ratio(case, processes)
            });
            if let Some(scaling) = &mut cases[index].scaling {
                scaling.speed_up = speed_up;
                scaling.vs_processes = vs_processes;
            }
        }
    }
}

/// The time of one allocation in `case`, over that in `other`. `None` if either has failed.
fn time_ratio(case: &Case, other: &Case) -> Option<Ratio> {
    let mut logs = Vec::new();
    for (trial, other_trial) in case.trials.iter().zip(&other.trials) {
        logs.push((Measure::Time.of(trial)? / Measure::Time.of(other_trial)?).ln());
    }
    Ratio::of(&logs, USUAL_RISK)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::result::Trial;

    /// A case whose `workers` threads or processes take `time`, on a machine that drifts badly.
    fn case(allocator: &str, workers: usize, processes: Option<usize>, time: u64) -> Case {
        let trial = |drift: u64| Trial {
            wall_ns: time * drift,
            ops: Some(1000 * workers as u64),
            ..Trial::default()
        };
        Case {
            allocator: allocator.into(),
            threads: Some(workers / processes.unwrap_or(1)),
            scaling: Some(Scaling { processes, ..Scaling::default() }),
            trials: [10, 30, 7, 19].map(trial).into(),
            ..Case::default()
        }
    }

    #[track_caller]
    fn assert_exactly(ratio: Option<Ratio>, expected: f64) {
        let ratio = ratio.unwrap();
        for value in [ratio.ratio, ratio.low.unwrap(), ratio.high.unwrap()] {
            assert!((value - expected).abs() < 1e-9, "{ratio:?}");
        }
    }

    #[test]
    fn one_global_lock_makes_threads_lose_to_processes() {
        // Under `locked`, four threads run one at a time. Under `free`, they never meet.
        let mut cases = [
            case("locked", 1, None, 100),
            case("free", 1, None, 300),
            case("locked", 4, None, 400),
            case("free", 4, None, 300),
            case("locked", 4, Some(4), 100),
            case("free", 4, Some(4), 300),
        ];
        Case::compare_scaling(&mut cases);
        let [alone, _, locked, free, processes, _] = cases.map(|case| case.scaling.unwrap());
        assert_exactly(locked.vs_processes, 4.0);
        assert_exactly(locked.speed_up, 1.0);
        assert_exactly(free.vs_processes, 1.0);
        assert_exactly(free.speed_up, 4.0);
        assert_exactly(processes.speed_up, 4.0);
        assert!(processes.vs_processes.is_none() && alone.vs_processes.is_none());
    }

    #[test]
    fn a_case_that_failed_gives_no_ratio() {
        let failed = Case { trials: Vec::new(), ..case("a", 2, Some(2), 100) };
        let mut cases = [case("a", 2, None, 100), failed];
        Case::compare_scaling(&mut cases);
        let scaling = cases[0].scaling.as_ref().unwrap();
        assert!(scaling.vs_processes.is_none() && scaling.speed_up.is_none());
    }
}
