//! Says when a case's trials are of two kinds, so that its mean and its median describe neither.

use super::{Case, CasePair, Measure};
use crate::base::units::{digits, time};
use crate::stats::groups::{TwoGroups, two_groups};

/// Two groups of ratios count if they are this far apart. A smaller gap would seldom change a choice
/// of allocator.
const MIN_RATIO_FACTOR: f64 = 1.25;
/// Two groups of times must be further apart, because the machine's drift moves times, though it
/// cancels in ratios.
const MIN_TIME_FACTOR: f64 = 2.0;

impl CasePair<'_> {
    /// The groups of the case's ratios of time to the baseline, if they fall into two.
    pub fn ratio_groups(self) -> Option<TwoGroups> {
        let logs = Measure::Time.log_ratios(&self.case.trials, &self.baseline?.trials);
        two_groups(&logs, MIN_RATIO_FACTOR)
    }

    /// A warning, if the case's ratios or else its own times fall into two groups.
    pub fn two_groups_warning(self) -> Option<String> {
        let Some(TwoGroups { low, high }) = self.ratio_groups() else {
            let TwoGroups { low, high } = time_groups(self.case)?;
            return Some(format!(
                "its trials fall into two groups: {} take about {}, and {} about {}",
                low.count,
                time(low.center),
                high.count,
                time(high.center)
            ));
        };
        let advice = if self.has_steady_warm_ratio() { "; go by its warm time" } else { "" };
        Some(format!(
            "its trials fall into two groups: {} take about {} of {}'s time, and {} about {}. \
             Their mean describes neither{advice}",
            low.count,
            digits(low.center),
            self.case.baseline,
            high.count,
            digits(high.center)
        ))
    }

    /// Whether it has ratios of warm times, and they are of one kind.
    fn has_steady_warm_ratio(self) -> bool {
        let Some(baseline) = self.baseline else { return false };
        let logs = Measure::WarmTime.log_ratios(&self.case.trials, &baseline.trials);
        !logs.is_empty() && two_groups(&logs, MIN_RATIO_FACTOR).is_none()
    }
}

fn time_groups(case: &Case) -> Option<TwoGroups> {
    let logs: Vec<_> = case.trials.iter().map(|trial| (trial.wall_ns as f64).ln()).collect();
    two_groups(&logs, MIN_TIME_FACTOR)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::result::Trial;

    /// A case whose trials take these milliseconds. `warm_ms` gives the warm part of each.
    fn case(allocator: &str, times_ms: [u64; 5], warm_ms: fn(u64) -> u64) -> Case {
        let trial = |ms: u64| Trial {
            wall_ns: ms * 1_000_000,
            warm_ns: Some(warm_ms(ms) * 1_000_000),
            ..Trial::default()
        };
        Case {
            allocator: allocator.into(),
            baseline: "base".into(),
            trials: times_ms.map(trial).into(),
            ..Case::default()
        }
    }

    fn warning(case: &Case, baseline: Option<&Case>) -> Option<String> {
        CasePair { case, baseline }.two_groups_warning()
    }

    #[test]
    fn a_slow_first_touch_splits_the_whole_time_but_not_the_warm_time() {
        let mut cases =
            [case("base", [100; 5], |_| 80), case("new", [30, 120, 30, 30, 120], |_| 20)];
        assert_eq!(
            warning(&cases[1], Some(&cases[0])).unwrap(),
            "its trials fall into two groups: 3 take about 0.300 of base's time, and 2 about 1.20. \
             Their mean describes neither; go by its warm time"
        );
        Case::compare_all(&mut cases);
        let warm = cases[1].vs_baseline.as_ref().unwrap().warm_time.unwrap().ratio;
        assert!(warm.is_above(0.2499) && warm.is_below(0.2501), "{warm:?}");
    }

    #[test]
    fn a_warm_time_that_is_split_too_is_not_recommended() {
        let baseline = case("base", [100; 5], |ms| ms / 2);
        let split = case("new", [30, 120, 30, 30, 120], |ms| ms / 2);
        assert!(warning(&split, Some(&baseline)).unwrap().ends_with("describes neither"));
    }

    #[test]
    fn times_alone_need_a_wider_gap_than_the_drift_makes() {
        let drifting = case("base", [100, 150, 100, 100, 150], |ms| ms);
        assert_eq!(warning(&drifting, None), None);
        let split = case("base", [100, 300, 100, 100, 300], |ms| ms);
        assert!(
            warning(&split, None).unwrap().ends_with("3 take about 100 ms, and 2 about 300 ms")
        );
    }

    #[test]
    fn the_warm_ratio_is_to_the_baseline_that_ran_beside_the_trial() {
        let baseline = Trial { warm_ns: Some(100), ..Trial::default() };
        let trial = Trial { warm_ns: Some(50), baseline_warm_ns: Some(50), ..Trial::default() };
        assert_eq!(Measure::WarmTime.log_ratio(&trial, &baseline), Some(0.0));
    }
}
