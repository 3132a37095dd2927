//! Estimates the ratio of two allocators' figures, with a confidence interval, and judges it.
//!
//! Each trial gives one observation. The arithmetic is on natural logarithms, so that twice as slow
//! and twice as fast weigh the same. A *risk* is the chance that an interval misses the true value:
//! 0.05 gives a 95% interval. Everything here is a pure function.

pub(crate) mod change_points;
pub(crate) mod groups;
pub(crate) mod sequential;
#[cfg(test)]
pub(crate) mod simulation;

use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, StudentsT};

#[cfg(test)]
pub(crate) use simulation::noise;

/// The chance that a reported interval misses.
pub(crate) const USUAL_RISK: f64 = 0.05;
/// The smallest change that counts, unless the user says otherwise.
pub(crate) const USUAL_THRESHOLD: f64 = 0.03;
/// How often the bootstrap resamples. At the usual risk, 25 resamples lie beyond each end.
const RESAMPLES: usize = 1000;
/// A *look* is a check of whether the trials so far are enough. Between two looks, their number
/// grows by one part in this many. A look reads all the trials, so a look after each trial would
/// take quadratic time.
const GROWTH_DIVISOR: usize = 16;

/// An estimated ratio, with the ends of its confidence interval. One trial gives no interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ratio {
    pub ratio: f64,
    pub low: Option<f64>,
    pub high: Option<f64>,
}

/// What a ratio of times shows. [`Ratio::verdict`] decides it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    /// The whole interval is below 1.
    Faster,
    /// The whole interval is above 1.
    Slower,
    /// The whole interval is so near to 1 that any difference is too small to count.
    Same,
    /// The interval is too wide to tell, or there is none.
    Inconclusive,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Faster => "faster",
            Self::Slower => "slower",
            Self::Same => "same",
            Self::Inconclusive => "inconclusive",
        }
    }
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The mean of the first trials of several cases, then that of their second trials, and so on.
///
/// There are as many means as the shortest case has trials. A longer case is cut into that many
/// batches, so that all its trials count.
pub(crate) fn mean_by_trial(cases: &[Vec<f64>]) -> Vec<f64> {
    let trial_count = cases.iter().map(Vec::len).min().unwrap_or(0);
    let mut means = vec![0.0; trial_count];
    for values in cases {
        for (index, sum) in means.iter_mut().enumerate() {
            let batch =
                index * values.len() / trial_count..(index + 1) * values.len() / trial_count;
            *sum += mean(&values[batch]) / cases.len() as f64;
        }
    }
    means
}

/// The sample variance, which is NaN for a single value.
pub(crate) fn variance(values: &[f64]) -> f64 {
    let mean = mean(values);
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() as f64 - 1.0)
}

/// The middle value, or the mean of the middle two. `None` if there are no values.
pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let upper_middle = values.get(values.len() / 2)?;
    let lower_middle = values[(values.len() - 1) / 2];
    Some(upper_middle.midpoint(lower_middle))
}

/// The number of trials at which to look at them again, after a look at `trials`.
pub(crate) fn next_look(trials: usize) -> usize {
    trials + (trials / GROWTH_DIVISOR).max(1)
}

/// The critical value of Student's t: how many standard errors a two-sided interval extends on each
/// side. `None` unless the degrees of freedom are positive.
pub(crate) fn student(degrees_of_freedom: f64, risk: f64) -> Option<f64> {
    let distribution = StudentsT::new(0.0, 1.0, degrees_of_freedom).ok()?;
    Some(distribution.inverse_cdf(1.0 - risk / 2.0))
}

/// How far an interval extends on each side of its center, in logarithms.
struct Margins {
    below: f64,
    above: f64,
}

/// The margins of a percentile bootstrap of the mean of `logs`.
fn bootstrap_margins(logs: &[f64], risk: f64) -> Margins {
    let count = logs.len();
    // A fixed seed, so that the same trials always give the same interval.
    let mut rng = fastrand::Rng::with_seed(count as u64);
    let mut means = Vec::with_capacity(RESAMPLES);
    for _ in 0..RESAMPLES {
        let sum: f64 = (0..count).map(|_| logs[rng.usize(..count)]).sum();
        means.push(sum / count as f64);
    }
    means.sort_by(f64::total_cmp);
    let tail_length = (RESAMPLES as f64 * risk / 2.0) as usize;
    let center = mean(logs);
    Margins {
        below: center - means[tail_length],
        above: means[RESAMPLES - 1 - tail_length] - center,
    }
}

/// The square of the standard error of the mean of `values`.
fn variance_of_mean(values: &[f64]) -> f64 {
    variance(values) / values.len() as f64
}

/// Half the width of Welch's interval for the difference of two samples' means.
fn welch_margin(base: &[f64], new: &[f64], risk: f64) -> Option<f64> {
    let total_variance = variance_of_mean(base) + variance_of_mean(new);
    if total_variance == 0.0 {
        return Some(0.0);
    }
    // The Welch-Satterthwaite equation.
    let term = |sample: &[f64]| variance_of_mean(sample).powi(2) / (sample.len() as f64 - 1.0);
    let degrees_of_freedom = total_variance.powi(2) / (term(base) + term(new));
    Some(student(degrees_of_freedom, risk)? * total_variance.sqrt())
}

impl Ratio {
    fn from_logs(center: f64, margins: Option<Margins>) -> Self {
        Self {
            ratio: center.exp(),
            low: margins.as_ref().map(|margins| (center - margins.below).exp()),
            high: margins.as_ref().map(|margins| (center + margins.above).exp()),
        }
    }

    /// The geometric mean of paired ratios, given as logarithms. `None` if there are none, or if one
    /// is not finite.
    ///
    /// A percentile bootstrap follows a skewed sample, but is far too narrow for a few trials. So
    /// each side is widened to at least that of Student's interval. The tests check the coverage.
    pub fn of(logs: &[f64], risk: f64) -> Option<Self> {
        let center = mean(logs);
        if !center.is_finite() {
            return None;
        }
        let Some(critical_value) = student(logs.len() as f64 - 1.0, risk) else {
            return Some(Self::from_logs(center, None));
        };
        let student_margin = critical_value * variance_of_mean(logs).sqrt();
        let bootstrap = bootstrap_margins(logs, risk);
        let margins = Margins {
            below: student_margin.max(bootstrap.below),
            above: student_margin.max(bootstrap.above),
        };
        Some(Self::from_logs(center, Some(margins)))
    }

    /// The ratio of `new` to `base`, two samples of logarithms that are not paired. `None` if either
    /// is empty, or has a value that is not finite.
    pub fn between(base: &[f64], new: &[f64], risk: f64) -> Option<Self> {
        let center = mean(new) - mean(base);
        if !center.is_finite() {
            return None;
        }
        let margin = welch_margin(base, new, risk);
        let margins = margin.map(|margin| Margins { below: margin, above: margin });
        Some(Self::from_logs(center, margins))
    }

    /// The ratio of the same two things the other way round.
    pub fn inverse(self) -> Self {
        Self {
            ratio: self.ratio.recip(),
            low: self.high.map(f64::recip),
            high: self.low.map(f64::recip),
        }
    }

    /// How far the further end of the interval is from the estimate: 0.02 for a factor of 1.02. It
    /// is infinite if there is no interval.
    pub fn margin(self) -> f64 {
        match (self.low, self.high) {
            (Some(low), Some(high)) => (high / self.ratio).max(self.ratio / low) - 1.0,
            _ => f64::INFINITY,
        }
    }

    /// Whether the whole interval is above `value`.
    pub fn is_above(self, value: f64) -> bool {
        self.low.is_some_and(|low| low > value)
    }

    /// Whether the whole interval is below `value`.
    pub fn is_below(self, value: f64) -> bool {
        self.high.is_some_and(|high| high < value)
    }

    /// Judges a ratio of times. `threshold` is the smallest change that counts, such as 0.03 for
    /// 3%. An interval that lies wholly within the threshold is `Same`, even if it excludes 1.
    pub fn verdict(self, threshold: f64) -> Verdict {
        let tolerated = 1.0 + threshold;
        if self.is_above(1.0 / tolerated) && self.is_below(tolerated) {
            Verdict::Same
        } else if self.is_below(1.0) {
            Verdict::Faster
        } else if self.is_above(1.0) {
            Verdict::Slower
        } else {
            Verdict::Inconclusive
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_has_the_textbook_width() {
        // The mean is 3, the standard error is the root of a half, and t for 4 degrees is 2.776.
        let ratio = Ratio::of(&[1.0, 2.0, 3.0, 4.0, 5.0], USUAL_RISK).unwrap();
        assert!((ratio.high.unwrap().ln() - 4.9632).abs() < 1e-3);
        assert!((ratio.ratio.ln() - 3.0).abs() < 1e-9);
    }

    #[test]
    fn too_few_trials_give_no_interval() {
        assert_eq!(
            Ratio::of(&[0.0], USUAL_RISK),
            Some(Ratio { ratio: 1.0, low: None, high: None })
        );
        assert_eq!(Ratio::of(&[], USUAL_RISK), None);
        assert_eq!(Ratio::between(&[0.0], &[0.0, 1.0], USUAL_RISK).unwrap().low, None);
    }

    #[test]
    fn intervals_cover_the_truth_as_often_as_they_claim() {
        // The true ratio is 1, so about 5% of the intervals, or 30, should miss it.
        const EXPERIMENTS: usize = 600;
        let misses = |ratio: Option<Ratio>| {
            ratio.is_some_and(|ratio| ratio.is_above(1.0) || ratio.is_below(1.0))
        };
        let mut rng = fastrand::Rng::with_seed(1);
        for trials in [2, 3, 5, 12] {
            let mut sample = || (0..trials).map(|_| noise(&mut rng, 0.03)).collect::<Vec<_>>();
            let paired = (0..EXPERIMENTS).map(|_| Ratio::of(&sample(), USUAL_RISK));
            let paired_misses = paired.filter(|&ratio| misses(ratio)).count();
            assert!((12..45).contains(&paired_misses), "{trials} trials: {paired_misses}");

            let unpaired =
                (0..EXPERIMENTS).map(|_| Ratio::between(&sample(), &sample(), USUAL_RISK));
            let unpaired_misses = unpaired.filter(|&ratio| misses(ratio)).count();
            assert!(unpaired_misses < 45, "{trials} trials: {unpaired_misses}");
        }
    }

    #[test]
    fn a_verdict_follows_from_the_interval() {
        let verdict =
            |low, high| Ratio { ratio: 1.0, low: Some(low), high: Some(high) }.verdict(0.03).name();
        assert_eq!(verdict(1.01, 1.02), "same");
        assert_eq!(verdict(0.9, 0.99), "faster");
        assert_eq!(verdict(1.01, 1.2), "slower");
        assert_eq!(verdict(0.99, 1.04), "inconclusive");
    }
}
