//! Finds where a noisy series steps from one level to another. A history uses it to name the commits
//! at which a figure changed.
//!
//! It fits all the steps at once (optimal partitioning), so a change that is later undone is found
//! as easily as one that lasts. The fit minimizes the *misfit*: the sum of each value's squared
//! distance from its level, in standard deviations of the noise, plus a penalty for each step. Each
//! value's share is capped, so an outlier neither hides a step nor passes for one. Then it takes
//! out the steps that are too small to count, or that chance could explain.

use std::ops::Range;

use super::{mean, student};

/// The fewest values at a level. Each value is from one run, and fewer than this could all be from
/// a spell in which the machine was disturbed.
const MIN_RUNS: usize = 3;
/// A value further than this many deviations from its level is an outlier.
const OUTLIER_DISTANCE: f64 = 3.0;
/// The most that one value adds to the misfit.
const MAX_MISFIT: f64 = OUTLIER_DISTANCE * OUTLIER_DISTANCE;
/// What each step adds to the misfit. It is a little more than an outlier adds. A step away and a
/// step back then cost more than two outliers in a row, but less than [`MIN_RUNS`] outliers.
const STEP_PENALTY: f64 = MAX_MISFIT + 1.0;
/// The levels that are tried are at least this many deviations apart, which bounds the work.
const LEVEL_SPACING: f64 = 0.25;
/// A smaller deviation counts as this. A history stores its ratios to five decimals.
const MIN_DEVIATION: f64 = 1e-5;

/// A step in a series of logarithms.
#[derive(Debug)]
pub(crate) struct ChangePoint {
    /// The index of the first value at the new level.
    pub index: usize,
    /// The new level less the old one.
    pub log_ratio: f64,
}

/// A part of the series that is at one level.
struct Segment {
    /// The index of its first value.
    start: usize,
    /// Its values, without the outliers.
    inliers: Vec<f64>,
}

impl Segment {
    fn level(&self) -> f64 {
        mean(&self.inliers)
    }
}

/// The steps of at least `threshold` (0.03 for 3%) in a series of finite logarithms, in order.
/// `risk` is about the chance of finding one in a series that has none.
pub(crate) fn find(logs: &[f64], threshold: f64, risk: f64) -> Vec<ChangePoint> {
    if logs.len() < 2 * MIN_RUNS {
        return Vec::new();
    }
    let min_step = threshold.ln_1p();
    // However quiet the series, a value within half a step of its level is no outlier.
    let min_deviation = (min_step / 2.0 / OUTLIER_DISTANCE).max(MIN_DEVIATION);
    let series = Series { logs, deviation: deviation(logs).max(min_deviation) };
    let mut segments = series.segments(risk);
    while let Some(index) = series.weakest_step(&segments, min_step, risk) {
        let later = segments.remove(index + 1);
        segments[index].inliers.extend(later.inliers);
    }
    let step = |pair: &[Segment]| ChangePoint {
        index: pair[1].start,
        log_ratio: pair[1].level() - pair[0].level(),
    };
    segments.windows(2).map(step).collect()
}

/// The standard deviation of the noise, from the distances between neighbours. Steps and outliers
/// change only a few of those. In normal noise, two thirds are below √2 deviations.
fn deviation(logs: &[f64]) -> f64 {
    let mut distances: Vec<_> = logs.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    distances.sort_by(f64::total_cmp);
    distances[(distances.len() - 1) * 2 / 3] / std::f64::consts::SQRT_2
}

/// A way to fit levels to the values up to some index.
#[derive(Clone, Copy)]
struct Fit {
    /// The misfit of all those values, with the penalties of all the steps.
    misfit: f64,
    /// Where its last level begins, and what that is.
    start: usize,
    level: f64,
}

struct Series<'a> {
    logs: &'a [f64],
    /// The standard deviation of the noise.
    deviation: f64,
}

impl Series<'_> {
    fn misfit(&self, value: f64, level: f64) -> f64 {
        let distance = (value - level) / self.deviation;
        (distance * distance).min(MAX_MISFIT)
    }

    fn is_near(&self, value: f64, level: f64) -> bool {
        self.misfit(value, level) < MAX_MISFIT
    }

    /// The levels to try: the values themselves, without those that are nearly the same.
    fn candidate_levels(&self) -> Vec<f64> {
        let mut levels = self.logs.to_vec();
        levels.sort_by(f64::total_cmp);
        levels.dedup_by(|next, kept| *next - *kept < LEVEL_SPACING * self.deviation);
        levels
    }

    /// The ranges and levels with the least misfit, in order, by dynamic programming.
    fn best_partition(&self) -> Vec<(Range<usize>, f64)> {
        let impossible = |level| Fit { misfit: f64::INFINITY, start: 0, level };
        // For each candidate, the best fit of the values so far that ends at that level.
        let mut by_level: Vec<_> = self.candidate_levels().into_iter().map(impossible).collect();
        // For each count, the best fit of that many values.
        let mut by_count = vec![impossible(0.0); self.logs.len() + 1];
        by_count[0].misfit = 0.0;
        for end in MIN_RUNS..=self.logs.len() {
            let start = end - MIN_RUNS;
            for fit in &mut by_level {
                let level = fit.level;
                // Either its level goes on, or that level begins anew with the latest values.
                fit.misfit += self.misfit(self.logs[end - 1], level);
                let latest = self.logs[start..end].iter().map(|&value| self.misfit(value, level));
                let with_step = by_count[start].misfit + STEP_PENALTY + latest.sum::<f64>();
                if with_step < fit.misfit {
                    *fit = Fit { misfit: with_step, start, level };
                }
                if fit.misfit < by_count[end].misfit {
                    by_count[end] = *fit;
                }
            }
        }

        let mut partition = Vec::new();
        let mut end = self.logs.len();
        while end > 0 {
            let Fit { start, level, .. } = by_count[end];
            partition.push((start..end, level));
            end = start;
        }
        partition.reverse();
        partition
    }

    /// The segments of the best partition, without those that could be outliers in a row.
    fn segments(&self, risk: f64) -> Vec<Segment> {
        let mut segments = Vec::new();
        let mut outliers = Vec::new();
        for (range, level) in self.best_partition() {
            let values = &self.logs[range.clone()];
            let is_inlier = |value: &f64| self.is_near(*value, level);
            // An outlier at a step fits neither level, so it is no sign that the new one has begun.
            let start = range.start + values.iter().position(is_inlier).unwrap_or(0);
            let inliers = values.iter().copied().filter(is_inlier).collect();
            outliers.extend(values.iter().copied().filter(|value| !is_inlier(value)));
            segments.push(Segment { start, inliers });
        }
        segments.retain(|segment| !self.could_be_outliers(segment, &outliers, risk));
        segments
    }

    /// Whether a segment is too short to be a level of its own. A figure that often jumps to a
    /// second value will stay there for a few runs now and then, so such a level needs more runs.
    /// The more of the `outliers` lie near the segment's level, the likelier it is that chance put
    /// some in a row.
    fn could_be_outliers(&self, segment: &Segment, outliers: &[f64], risk: f64) -> bool {
        let runs = segment.inliers.len();
        let level = segment.level();
        let alike = outliers.iter().filter(|&&value| self.is_near(value, level)).count();
        let length = self.logs.len() as f64;
        let chance_in_a_row = length * (alike as f64 / length).powf(runs as f64);
        runs < MIN_RUNS || chance_in_a_row > risk
    }

    /// The index of the segment before the weakest step that does not count, if there is one.
    ///
    /// A step counts if it is at least `min_step`, and passes a two-sample t-test whose risk is
    /// shared among all the places where it could be.
    fn weakest_step(&self, segments: &[Segment], min_step: f64, risk: f64) -> Option<usize> {
        let mut squares = 0.0;
        let mut degrees_of_freedom = 0.0;
        for segment in segments {
            let level = segment.level();
            squares += segment.inliers.iter().map(|value| (value - level).powi(2)).sum::<f64>();
            degrees_of_freedom += segment.inliers.len() as f64 - 1.0;
        }
        let variance = squares / degrees_of_freedom;
        let places = self.logs.len() + 1 - 2 * MIN_RUNS;
        let critical_value = student(degrees_of_freedom, risk / places as f64)?;

        // A step's *strength* is its size divided by the least size that would count.
        let strength = |pair: &[Segment]| {
            let weight: f64 = pair.iter().map(|segment| 1.0 / segment.inliers.len() as f64).sum();
            let by_chance = critical_value * (variance * weight).sqrt();
            let size = (pair[1].level() - pair[0].level()).abs();
            size / by_chance.max(min_step).max(MIN_DEVIATION)
        };
        let strengths = segments.windows(2).map(strength).enumerate();
        let (index, weakest) = strengths.min_by(|left, right| left.1.total_cmp(&right.1))?;
        (weakest < 1.0).then_some(index)
    }
}

#[cfg(test)]
mod tests;
