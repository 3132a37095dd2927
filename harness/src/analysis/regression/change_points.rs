//! Finds where a noisy series steps from one level to another, by binary segmentation. A history
//! uses it to name the commit at which a figure changed.

use crate::stats;

/// The fewest values on each side of a step. Fewer runs than this could be one bad day.
const MIN_RUNS: usize = 3;

/// A step in a series of logarithms.
pub(super) struct ChangePoint {
    /// The index of the first value at the new level.
    pub index: usize,
    /// The new level less the old one.
    pub log_ratio: f64,
}

/// The steps of at least `threshold` (0.03 for 3%), in order. `risk` is the chance of finding one
/// in a series that has none.
///
/// It splits the series where two levels fit best, and then searches each part in the same way.
pub(super) fn find(logs: &[f64], threshold: f64, risk: f64) -> Vec<ChangePoint> {
    let Some(split) = significant_split(logs, risk) else { return Vec::new() };
    let (before, after) = logs.split_at(split);
    let mut points = find(before, threshold, risk);
    let later_points = find(after, threshold, risk);

    // The size of this step is measured between the two levels right beside it.
    let old_level_start = points.last().map_or(0, |point| point.index);
    let new_level_end = later_points.first().map_or(after.len(), |point| point.index);
    let log_ratio = stats::mean(&after[..new_level_end]) - stats::mean(&before[old_level_start..]);
    if log_ratio.abs() >= threshold.ln_1p() {
        points.push(ChangePoint { index: split, log_ratio });
    }
    for point in later_points {
        points.push(ChangePoint { index: split + point.index, ..point });
    }
    points
}

/// The index at which two levels fit the series best, unless chance could explain their difference.
fn significant_split(logs: &[f64], risk: f64) -> Option<usize> {
    let squared_error = |part: &[f64]| stats::variance(part) * (part.len() - 1) as f64;
    let residual = |split: usize| squared_error(&logs[..split]) + squared_error(&logs[split..]);
    let splits = MIN_RUNS..(logs.len() + 1).saturating_sub(MIN_RUNS);
    let best = splits.clone().min_by(|&left, &right| residual(left).total_cmp(&residual(right)))?;

    // A two-sample t-test, with the risk shared among all the splits that were tried.
    let (before, after) = logs.split_at(best);
    let degrees_of_freedom = logs.len() as f64 - 2.0;
    let variance = residual(best) / degrees_of_freedom;
    let standard_error = (variance * (1.0 / before.len() as f64 + 1.0 / after.len() as f64)).sqrt();
    let critical_value = stats::student(degrees_of_freedom, risk / splits.len() as f64)?;
    let difference = stats::mean(after) - stats::mean(before);
    if difference.abs() <= critical_value * standard_error { None } else { Some(best) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::regression::history::RISK;

    /// The indices of the steps found in 50 runs, each of which is its `level` with 1.5% of noise.
    fn found(seed: u64, level: fn(usize) -> f64) -> Vec<usize> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let logs: Vec<_> =
            (0..50).map(|run| level(run).ln() + stats::noise(&mut rng, 0.015)).collect();
        find(&logs, 0.03, RISK).into_iter().map(|point| point.index).collect()
    }

    #[test]
    fn a_step_is_placed_within_two_runs_and_noise_is_no_step() {
        let step_at_31 = |run| if run < 31 { 1.0 } else { 1.05 };
        let placed =
            (0..200).filter(|&seed| matches!(found(seed, step_at_31)[..], [29..=33])).count();
        let false_alarms = (0..200).filter(|&seed| !found(seed, |_| 1.0).is_empty()).count();
        println!("{placed} of 200 placed; {false_alarms} of 200 imagined");
        assert!(placed >= 190 && false_alarms <= 2);
        assert_eq!(found(0, |run| [1.0, 1.3, 1.0][run / 20]), [20, 40]);
    }
}
