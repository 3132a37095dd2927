//! How narrow a case's intervals are, for `--precision`.

use super::{Case, Measure};
use crate::stats::Ratio;

/// With fewer trials, an interval is too often narrow by luck to stop at.
const MIN_PRECISE_TRIALS: usize = 8;

impl Case {
    /// The ratios that `--precision` applies to, each with its name: all but those of counters.
    fn named_ratios(&self) -> Vec<(&str, Ratio)> {
        let mut ratios = Vec::new();
        if let Some(versus) = &self.vs_baseline {
            ratios.push((Measure::Time.name(), versus.time));
            ratios.extend(versus.memory.map(|ratio| (Measure::Memory.name(), ratio)));
            ratios.extend(versus.further_ratios().iter().map(|&(it, ratio)| (it.name(), ratio)));
        }
        if let Some(scaling) = &self.scaling {
            ratios.extend(scaling.speed_up.map(|ratio| ("speed_up", ratio)));
            ratios.extend(scaling.vs_processes.map(|ratio| ("vs_processes", ratio)));
        }
        ratios
    }

    /// The name of its widest interval, and that interval's [`Ratio::margin`]. `None` if it has no
    /// ratio.
    pub fn widest_interval(&self) -> Option<(&str, f64)> {
        let margins = self.named_ratios().into_iter().map(|(name, ratio)| (name, ratio.margin()));
        margins.max_by(|left, right| left.1.total_cmp(&right.1))
    }

    /// Whether it needs no more trials for every interval to be within `precision` of its ratio.
    pub fn is_precise(&self, precision: f64) -> bool {
        self.widest_interval().is_none_or(|(_, margin)| {
            margin <= precision && self.trials.len() >= MIN_PRECISE_TRIALS
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::result::Trial;
    use crate::stats::{self, noise};

    /// Adds trials as a run does, to two allocators that are alike, until they are precise.
    fn precise_case(seed: u64, precision: f64) -> Case {
        let mut rng = fastrand::Rng::with_seed(seed);
        let case =
            |name: &str| Case { allocator: name.into(), baseline: "a".into(), ..Case::default() };
        let mut cases = [case("a"), case("b")];
        let mut wanted = MIN_PRECISE_TRIALS;
        loop {
            for case in &mut cases {
                case.trials.resize_with(wanted, || Trial {
                    wall_ns: (1e8 * noise(&mut rng, 0.02).exp()) as u64,
                    ..Trial::default()
                });
            }
            Case::compare_all(&mut cases);
            if cases[1].is_precise(precision) {
                return cases[1].clone();
            }
            wanted = stats::next_look(wanted);
        }
    }

    #[test]
    fn intervals_that_were_stopped_at_a_width_still_mostly_cover_the_truth() {
        const RUNS: u64 = 200;
        let mut misses = 0;
        for seed in 0..RUNS {
            let time = precise_case(seed, 0.02).vs_baseline.unwrap().time;
            assert!(time.high.unwrap() <= 1.02 * time.ratio);
            assert!(time.low.unwrap() >= time.ratio / 1.02);
            misses += u64::from(time.is_above(1.0) || time.is_below(1.0));
        }
        println!("{misses} of {RUNS} intervals missed");
        assert!(100 * misses <= 8 * RUNS);
    }
}
