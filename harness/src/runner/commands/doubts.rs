//! Warns where the runs of one case were not alike.
//!
//! Each allocator has one untimed, *watched* run, which shows whose `malloc` did the work and
//! whether any process crashed. Its processes are traced, and have the *monitor* preloaded, a
//! library that counts calls of `malloc`. What it shows holds for the timed runs only if those did
//! the same, so each timed run is compared with it.

use crate::base::units::{size, time};
use crate::model::result::Trial;
use crate::stats::median;

/// Two runs differ greatly if one takes this many times as long as the other…
const GREAT_FACTOR: f64 = 2.5;
/// …and this much longer. A busy machine can add less than that to any run.
const GREAT_DIFFERENCE_NS: f64 = 30e6;
/// The wall clock is also moved by whatever else the machine does, so it must differ by more.
const GREAT_WALL_DIFFERENCE_NS: f64 = 250e6;
/// A generous guess at what it costs a process to be stopped by the tracer, or to load the monitor.
const NS_PER_STOP: f64 = 300e3;
/// A generous guess at what the monitor adds to a call of `malloc`.
const NS_PER_CALL: f64 = 30.0;
/// The timed runs' peak is in doubt if it is below this share of the watched run's…
const LOW_PEAK_SHARE: f64 = 0.85;
/// …and this much lower. The monitor itself takes some memory in each process.
const LOW_PEAK_DIFFERENCE: f64 = (16 << 20) as f64;

/// The most time that watching is likely to have added to a run.
pub(super) fn cost_of_watching_ns(stops: u64, malloc_calls: u64) -> f64 {
    stops as f64 * NS_PER_STOP + malloc_calls as f64 * NS_PER_CALL
}

/// The runs of one case.
pub(super) struct Runs<'a> {
    /// `None` if it failed.
    pub watched: Option<&'a Trial>,
    /// See [`cost_of_watching_ns`].
    pub cost_of_watching_ns: f64,
    /// Whether the watched run was the first of the whole workload, with no warm-up before it.
    pub was_watched_first: bool,
    pub timed: &'a [Trial],
    /// Whether any two runs of the workload, under any allocators, had the same output.
    pub is_output_repeatable: bool,
}

fn cpu_ns(trial: &Trial) -> f64 {
    trial.cpu_ns.unwrap_or(0) as f64
}

fn wall_ns(trial: &Trial) -> f64 {
    trial.wall_ns as f64
}

fn is_far_above(value: f64, other: f64, least_difference: f64) -> bool {
    value > GREAT_FACTOR * other && value - other > least_difference
}

impl Runs<'_> {
    pub fn warnings(&self) -> Vec<String> {
        // If the first run did other work than the rest, that is the only warning. The watched run may
        // be that first run, and the other checks would then report the same thing again. The wall
        // clock alone does not show that, and a stall of the machine must hide no other warning.
        if let Some(contrast) = self.first_run_differs_by(&PROCESSOR_CLOCK) {
            return vec![contrast];
        }
        let mut warnings = Vec::from_iter(self.first_run_differs_by(&WALL_CLOCK));
        if let Some(watched) = self.watched {
            warnings.extend(self.output_differs(watched));
            warnings.extend(self.work_differs(watched));
            warnings.extend(self.peak_is_missed(watched));
        }
        warnings
    }

    fn first_run_differs_by(&self, clock: &Clock) -> Option<String> {
        let watched_first = self.watched.filter(|_| self.was_watched_first);
        let from_watched = watched_first
            .and_then(|first| clock.contrast(first, self.cost_of_watching_ns, self.timed));
        // With few trials, one slow run says more about the machine than about the command.
        let from_timed = match self.timed {
            [first, rest @ ..] if rest.len() >= 2 => clock.contrast(first, 0.0, rest),
            _ => None,
        };
        let contrast = from_watched.or(from_timed)?;
        Some(format!(
            "the first run differed greatly from the rest: {contrast}; if a run leaves something \
             behind for the next, as make does, reset it with --prepare (`prepare` in a suite), or \
             throw the first away with --warmup"
        ))
    }

    fn output_differs(&self, watched: &Trial) -> Option<String> {
        let differs = self.timed.iter().any(|trial| trial.checksum != watched.checksum);
        (differs && self.is_output_repeatable).then(|| {
            "the output of a timed run differs from that of the untimed run that was watched for \
             crashes, so the timed run may have gone wrong unseen"
                .to_owned()
        })
    }

    fn work_differs(&self, watched: &Trial) -> Option<String> {
        // Without the cost of watching, the run's processor time would lie between these two.
        let most = cpu_ns(watched);
        let least = (most - self.cost_of_watching_ns).max(0.0);
        let odd = self.timed.iter().map(cpu_ns).find(|&timed| {
            is_far_above(timed, most, GREAT_DIFFERENCE_NS)
                || is_far_above(least, timed, GREAT_DIFFERENCE_NS)
        })?;
        Some(format!(
            "the work of a timed run differs from that of the untimed run that was watched for \
             crashes: {} of processor time against {}",
            time(odd),
            time(most)
        ))
    }

    /// Warns if the timed runs seem to have missed a short peak of memory. The watched run is
    /// sampled as often as possible, and the timed runs only as often as does not slow them.
    fn peak_is_missed(&self, watched: &Trial) -> Option<String> {
        let closely = watched.peak_total_bytes? as f64;
        let cheaply = median(self.timed.iter().filter_map(|it| Some(it.peak_total_bytes? as f64)))?;
        let is_missed =
            cheaply < LOW_PEAK_SHARE * closely && closely - cheaply > LOW_PEAK_DIFFERENCE;
        is_missed.then(|| {
            format!(
                "the peak may be too short to be sampled at no cost: the timed runs show {}, and \
                 the untimed run {}",
                size(cheaply),
                size(closely)
            )
        })
    }
}

/// A way to tell how long a run took.
struct Clock {
    read: fn(&Trial) -> f64,
    /// The least difference that counts as great.
    great_difference_ns: f64,
    /// What follows a time in a warning.
    suffix: &'static str,
}

const PROCESSOR_CLOCK: Clock =
    Clock { read: cpu_ns, great_difference_ns: GREAT_DIFFERENCE_NS, suffix: " of processor time" };
const WALL_CLOCK: Clock =
    Clock { read: wall_ns, great_difference_ns: GREAT_WALL_DIFFERENCE_NS, suffix: "" };

impl Clock {
    /// Says how `first` differs greatly from the `rest`, if it does. `slack_ns` of its time may be
    /// due to the way that it was measured.
    fn contrast(&self, first: &Trial, slack_ns: f64, rest: &[Trial]) -> Option<String> {
        let first_ns = (self.read)(first);
        let usual_ns = median(rest.iter().map(self.read))?;
        let differs = is_far_above(first_ns - slack_ns, usual_ns, self.great_difference_ns)
            || is_far_above(usual_ns, first_ns, self.great_difference_ns);
        differs.then(|| format!("{}{} against {}", time(first_ns), self.suffix, time(usual_ns)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trial(ms: u64, output: &str, peak_mib: u64) -> Trial {
        Trial {
            wall_ns: ms * 1_000_000,
            cpu_ns: Some(ms * 1_000_000),
            checksum: Some(output.into()),
            peak_total_bytes: Some(peak_mib << 20),
            ..Trial::default()
        }
    }

    fn warnings(watched: Trial, cost_of_watching_ns: f64, timed: &[Trial]) -> String {
        let runs = Runs {
            watched: Some(&watched),
            cost_of_watching_ns,
            was_watched_first: true,
            timed,
            is_output_repeatable: true,
        };
        runs.warnings().join("\n")
    }

    #[test]
    fn each_kind_of_difference_has_its_warning_and_like_runs_have_none() {
        let usual = || trial(100, "a", 100);
        assert_eq!(warnings(trial(130, "a", 104), 0.0, &[usual(), usual(), usual()]), "");
        assert_eq!(warnings(trial(900, "a", 100), 800e6, &[usual(), usual()]), "");
        assert!(warnings(trial(900, "a", 100), 0.0, &[usual()]).contains("--prepare"));
        let slow_first = [trial(900, "a", 100), usual(), usual()];
        assert!(warnings(usual(), 0.0, &slow_first).contains("--prepare"));
        assert!(warnings(usual(), 0.0, &[usual(), trial(100, "b", 100)]).contains("the output"));
        let one_cut_short = [usual(), usual(), trial(5, "a", 100)];
        assert!(warnings(usual(), 0.0, &one_cut_short).contains("the work"));
        assert!(warnings(trial(100, "a", 200), 0.0, &[usual()]).contains("the peak"));
    }

    #[test]
    fn a_stall_in_the_first_run_hides_no_other_warning() {
        let stalled = Trial { wall_ns: 900_000_000, ..trial(100, "a", 100) };
        let text = warnings(stalled, 0.0, &[trial(100, "b", 100)]);
        assert!(text.contains("first run") && text.contains("the output"), "{text}");
    }
}
