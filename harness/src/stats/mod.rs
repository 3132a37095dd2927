//! Ratios with intervals. The sample is the trial, and all the arithmetic is on logarithms.

use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, StudentsT};

/// The chance that a reported interval misses.
pub(crate) const USUAL_RISK: f64 = 0.05;
/// The smallest change that counts, unless the user says otherwise.
pub(crate) const USUAL_THRESHOLD: f64 = 0.03;
const RESAMPLES: usize = 1000;

/// An estimate with its interval. One trial gives no interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ratio {
    pub ratio: f64,
    pub low: Option<f64>,
    pub high: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Faster,
    Slower,
    Same,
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

pub(crate) fn variance(values: &[f64]) -> f64 {
    let mean = mean(values);
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() as f64 - 1.0)
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
}

/// How many standard errors reach to the end of a two-sided interval.
pub(crate) fn student(freedom: f64, risk: f64) -> Option<f64> {
    StudentsT::new(0.0, 1.0, freedom).ok().map(|it| it.inverse_cdf(1.0 - risk / 2.0))
}

impl Ratio {
    fn around(center: f64, reach: Option<(f64, f64)>) -> Self {
        let (low, high) =
            reach.map(|(down, up)| ((center - down).exp(), (center + up).exp())).unzip();
        Self { ratio: center.exp(), low, high }
    }

    /// The geometric mean of paired ratios, given as logarithms.
    ///
    /// A percentile bootstrap follows a skewed sample, but is far too narrow for a few trials. So
    /// each side is widened to at least Student's, which the tests show to hold its coverage.
    pub fn of(logs: &[f64], risk: f64) -> Option<Self> {
        let (count, center) = (logs.len(), Some(mean(logs)).filter(|it| it.is_finite())?);
        let reach = student(count as f64 - 1.0, risk).map(|errors| {
            let least = errors * (variance(logs) / count as f64).sqrt();
            let mut rng = fastrand::Rng::with_seed(count as u64);
            let resample =
                |_| (0..count).map(|_| logs[rng.usize(..count)]).sum::<f64>() / count as f64;
            let mut means: Vec<_> = (0..RESAMPLES).map(resample).collect();
            means.sort_by(f64::total_cmp);
            let tail = (RESAMPLES as f64 * risk / 2.0) as usize;
            (least.max(center - means[tail]), least.max(means[RESAMPLES - 1 - tail] - center))
        });
        Some(Self::around(center, reach))
    }

    /// The ratio of two samples that are not paired, by Welch's method.
    pub fn between(base: &[f64], new: &[f64], risk: f64) -> Option<Self> {
        let center = Some(mean(new) - mean(base)).filter(|it| it.is_finite())?;
        let [(a, m), (b, n)] =
            [base, new].map(|it| (variance(it) / it.len() as f64, it.len() as f64 - 1.0));
        let freedom = (a + b).powi(2) / (a * a / m + b * b / n);
        let reach = if a + b == 0.0 {
            Some(0.0)
        } else {
            student(freedom, risk).map(|errors| errors * (a + b).sqrt())
        };
        Some(Self::around(center, reach.map(|reach| (reach, reach))))
    }

    /// Whether the whole interval is above `value`.
    pub fn is_above(self, value: f64) -> bool {
        self.low.is_some_and(|low| low > value)
    }

    pub fn is_below(self, value: f64) -> bool {
        self.high.is_some_and(|high| high < value)
    }

    pub fn verdict(self, threshold: f64) -> Verdict {
        match () {
            () if self.is_above(1.0 / (1.0 + threshold)) && self.is_below(1.0 + threshold) => {
                Verdict::Same
            }
            () if self.is_below(1.0) => Verdict::Faster,
            () if self.is_above(1.0) => Verdict::Slower,
            () => Verdict::Inconclusive,
        }
    }
}

/// A machine's noise, for tests: normal, with a rare large error.
#[cfg(test)]
pub(crate) fn noise(rng: &mut fastrand::Rng, deviation: f64) -> f64 {
    let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
    normal * deviation * if rng.u8(..20) == 0 { 3.0 } else { 1.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_has_the_textbook_width() {
        // The mean is 3, the standard error is the root of a half, and t for 4 degrees is 2.776.
        let ratio = Ratio::of(&[1.0, 2.0, 3.0, 4.0, 5.0], USUAL_RISK).unwrap();
        assert!(
            (ratio.high.unwrap().ln() - 4.9632).abs() < 1e-3
                && (ratio.ratio.ln() - 3.0).abs() < 1e-9
        );
        assert_eq!(
            Ratio::of(&[0.0], USUAL_RISK),
            Some(Ratio { ratio: 1.0, low: None, high: None })
        );
        assert_eq!(Ratio::of(&[], USUAL_RISK), None);
        assert_eq!(Ratio::between(&[0.0], &[0.0, 1.0], USUAL_RISK).unwrap().low, None);
    }

    #[test]
    fn intervals_cover_the_truth_as_often_as_they_claim() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [2, 3, 5, 12] {
            let mut sample = || (0..count).map(|_| noise(&mut rng, 0.03)).collect::<Vec<_>>();
            let misses =
                |ratio: Option<Ratio>| ratio.is_some_and(|it| it.is_above(1.0) || it.is_below(1.0));
            let paired = (0..600).filter(|_| misses(Ratio::of(&sample(), USUAL_RISK))).count();
            let unpaired = (0..600)
                .filter(|_| misses(Ratio::between(&sample(), &sample(), USUAL_RISK)))
                .count();
            assert!(
                (12..45).contains(&paired) && unpaired < 45,
                "{count} trials: {paired}, {unpaired}"
            );
        }
    }

    #[test]
    fn a_verdict_follows_from_the_interval() {
        let verdict = |(low, high)| {
            Ratio { ratio: 1.0, low: Some(low), high: Some(high) }.verdict(0.03).name()
        };
        let intervals = [(1.01, 1.02), (0.9, 0.99), (1.01, 1.2), (0.99, 1.04)];
        assert_eq!(intervals.map(verdict), ["same", "faster", "slower", "inconclusive"]);
    }
}
