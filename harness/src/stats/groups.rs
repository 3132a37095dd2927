//! Tells whether a sample falls into two separate groups, of which its mean describes neither.
//!
//! On a virtual machine, for one, the first touch of memory is either fast or several times slower.
//! The test looks for a gap between two sorted values that is wide in itself, and wide against the
//! spread on both sides of it.

use super::{mean, variance};

/// A lone value is an outlier, not a group.
const MIN_MEMBERS: usize = 2;
/// A group has at least one in this many of the values.
const MIN_SHARE_DIVISOR: usize = 10;
/// In a large sample, the gap must be this many standard deviations of the groups.
const GAP_DEVIATIONS: f64 = 2.0;
/// A few values often look like two tight groups by chance. So the gap must be wider by this many
/// deviations over the degrees of freedom. The simulations in the tests chose both numbers.
const SMALL_SAMPLE_DEVIATIONS: f64 = 12.0;

/// Values that lie close together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Group {
    pub count: usize,
    /// Their geometric mean.
    pub center: f64,
}

impl Group {
    fn of(logs: &[f64]) -> Self {
        Self { count: logs.len(), center: mean(logs).exp() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TwoGroups {
    pub low: Group,
    pub high: Group,
}

/// The two groups of a sample that is given as logarithms, if it has two. Each value of the higher
/// must be at least `min_factor` times each value of the lower.
pub(crate) fn two_groups(logs: &[f64], min_factor: f64) -> Option<TwoGroups> {
    let mut sorted = logs.to_vec();
    sorted.sort_by(f64::total_cmp);
    let min_members = MIN_MEMBERS.max(sorted.len() / MIN_SHARE_DIVISOR);
    let splits = min_members..=sorted.len().saturating_sub(min_members);
    let gap_at = |split: usize| sorted[split] - sorted[split - 1];
    let widest = splits.max_by(|&left, &right| gap_at(left).total_cmp(&gap_at(right)))?;
    let (low, high) = sorted.split_at(widest);

    let degrees_of_freedom = sorted.len() as f64 - 2.0;
    let sum_of_squares = |group: &[f64]| variance(group) * (group.len() as f64 - 1.0);
    let deviation = ((sum_of_squares(low) + sum_of_squares(high)) / degrees_of_freedom).sqrt();
    let deviations_needed = GAP_DEVIATIONS + SMALL_SAMPLE_DEVIATIONS / degrees_of_freedom;
    let gap = gap_at(widest);
    let are_apart = gap >= min_factor.ln() && gap >= deviations_needed * deviation;
    are_apart.then(|| TwoGroups { low: Group::of(low), high: Group::of(high) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::simulation::noise;

    const EXPERIMENTS: usize = 1000;

    fn groups_of(values: &[f64]) -> Option<TwoGroups> {
        let logs: Vec<_> = values.iter().map(|value| value.ln()).collect();
        two_groups(&logs, 1.25)
    }

    #[test]
    fn each_group_has_its_count_and_center() {
        let TwoGroups { low, high } = groups_of(&[4.0, 1.0, 4.0, 1.0, 1.0]).unwrap();
        assert_eq!((low.count, high.count), (3, 2));
        assert!((low.center - 1.0).abs() < 1e-9 && (high.center - 4.0).abs() < 1e-9);
    }

    #[test]
    fn an_outlier_a_small_gap_and_a_slope_are_one_group() {
        for values in [
            &[1.0, 1.0, 1.0, 1.0, 9.0][..],
            &[1.0, 1.0, 1.1, 1.1],
            &[1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
            &[1.0, 1.0, 9.0],
            &[0.0, 0.0, 1.0, 1.0],
            &[],
        ] {
            assert_eq!(groups_of(values), None, "{values:?}");
        }
    }

    #[test]
    fn noise_is_seldom_taken_for_two_groups() {
        let mut rng = fastrand::Rng::with_seed(1);
        for trials in [4, 5, 12, 30] {
            for (deviation, most_alarms) in [(0.03, 1), (0.1, 10), (0.3, 50)] {
                let mut alarms = 0;
                for _ in 0..EXPERIMENTS {
                    let logs: Vec<_> = (0..trials).map(|_| noise(&mut rng, deviation)).collect();
                    alarms += usize::from(two_groups(&logs, 1.25).is_some());
                }
                assert!(alarms <= most_alarms, "{trials} trials at {deviation}: {alarms}");
            }
        }
    }

    #[test]
    fn a_tight_fast_group_and_a_loose_slow_one_are_found() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (fast, slow) in [(3, 2), (7, 5), (26, 4)] {
            let mut found = 0;
            for _ in 0..EXPERIMENTS {
                let mut values: Vec<_> = (0..slow).map(|_| 0.9 + 0.6 * rng.f64()).collect();
                values.extend((0..fast).map(|_| 0.3 * noise(&mut rng, 0.05).exp()));
                found += usize::from(groups_of(&values).is_some_and(|it| it.high.count == slow));
            }
            assert!(found >= 930, "{fast} and {slow}: {found}");
        }
    }
}
