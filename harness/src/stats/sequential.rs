//! A sequential test of where a series of values is centred, for the gate. It is *anytime-valid*:
//! its risk holds however often it is consulted, and whenever the trials stop.
//!
//! It tests by betting. To show that the centre is above some level, it starts with a wealth of 1,
//! and stakes a share of that on each value being above the level. If the values are symmetric about
//! that level, or a lower one, no such bet gains on average. Then the chance that the wealth ever
//! reaches `1 / risk` is at most `risk` (Ville's inequality).
//!
//! A bet pays in proportion to the value's distance from the level, *clipped* at a width that the
//! earlier values set. So the noise may have tails of any weight, and its size may drift. The
//! logarithm of a ratio of two like trials is symmetric, since each side has the same noise.

use super::{Ratio, median};

/// The shares of the wealth to stake. A large one decides a clear case soon, and a small one finds
/// a change that is far below the noise. Each starts with an equal part of the wealth.
const STAKES: [f64; 5] = [0.95, 0.75, 0.5, 0.25, 0.1];
/// The usual noise is taken from this many of the latest values, so that it follows a drift.
const RECENT_VALUES: usize = 16;
/// The width for `Clipping::Tight`, in median distances between neighbouring values. For normal
/// noise that is 0.7 standard deviations. In simulations of 20 to 600 values, a width of 1.5 found
/// up to 20 fewer of 100 changes in heavy-tailed noise, and at most 6 more in normal noise.
const TIGHT_WIDTH: f64 = 0.75;
/// A search for a level halves its range this often, which leaves a millionth of it.
const BISECTIONS: usize = 20;

/// How far from a level a value can count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clipping {
    /// At about the usual noise. This tests the typical value, and outliers hardly slow it.
    Tight,
    /// At the range of the earlier values. This tests nearly the mean, and so finds a change that
    /// is in only some of the values.
    Loose,
}

/// One value, and the width at which its distance from a level is clipped.
#[derive(Clone, Copy, Debug)]
struct Observation {
    value: f64,
    /// Never 0.
    width: f64,
}

impl Observation {
    /// What a stake of 1 on its being above `level` wins: from -1 to 1.
    fn payoff(self, level: f64) -> f64 {
        ((self.value - level) / self.width).clamp(-1.0, 1.0)
    }
}

/// The values so far. Each `risk` here is one-sided: the chance that the claim is ever made wrongly.
#[derive(Clone, Debug)]
pub(crate) struct SequentialTest {
    clipping: Clipping,
    observations: Vec<Observation>,
    lowest: f64,
    highest: f64,
}

impl SequentialTest {
    pub fn new(clipping: Clipping) -> Self {
        let observations = Vec::new();
        Self { clipping, observations, lowest: f64::INFINITY, highest: f64::NEG_INFINITY }
    }

    /// Adds a value, which must be finite.
    pub fn push(&mut self, value: f64) {
        // The width is fixed before the value is seen, or the bet would not be fair.
        let width = self.next_width().max(f64::EPSILON);
        self.observations.push(Observation { value, width });
        self.lowest = self.lowest.min(value);
        self.highest = self.highest.max(value);
    }

    /// The width for the next value. It is not positive until two values have differed. Until then
    /// `push` uses a tiny width, so that all that counts is on which side of the level a value
    /// falls.
    fn next_width(&self) -> f64 {
        match self.clipping {
            Clipping::Loose => self.range(),
            Clipping::Tight => {
                let first_recent = self.observations.len().saturating_sub(RECENT_VALUES);
                let neighbours = self.observations[first_recent..].windows(2);
                let distances = neighbours.map(|pair| (pair[1].value - pair[0].value).abs());
                TIGHT_WIDTH * median(distances).unwrap_or(0.0)
            }
        }
    }

    /// Whether the values show that their centre is above `level`.
    pub fn is_above(&self, level: f64, risk: f64) -> bool {
        self.wealth(|observation| observation.payoff(level)) >= 1.0 / risk
    }

    /// Whether the values show that their centre is below `level`.
    pub fn is_below(&self, level: f64, risk: f64) -> bool {
        self.wealth(|observation| -observation.payoff(level)) >= 1.0 / risk
    }

    /// What a wealth of 1 has become, after a bet with this payoff on each value.
    fn wealth(&self, payoff: impl Fn(Observation) -> f64) -> f64 {
        let mut parts = [1.0 / STAKES.len() as f64; STAKES.len()];
        for &observation in &self.observations {
            let payoff = payoff(observation);
            for (part, stake) in parts.iter_mut().zip(&STAKES) {
                *part *= 1.0 + stake * payoff;
            }
        }
        parts.iter().sum()
    }

    /// The estimate of the centre: the level at which the payoffs cancel. `None` with no values.
    pub fn center(&self) -> Option<f64> {
        let total_payoff = |level| self.observations.iter().map(|it| it.payoff(level)).sum::<f64>();
        if self.observations.is_empty() {
            return None;
        }
        Some(bisect(self.lowest, self.highest, |level| total_payoff(level) > 0.0))
    }

    /// The highest level that the centre is shown to be above. `None` if the values are too few.
    pub fn lower_bound(&self, risk: f64) -> Option<f64> {
        let is_above = |level| self.is_above(level, risk);
        let far_below = self.lowest - self.range();
        // Every bet against the lowest possible level wins in full. If even that shows nothing, the
        // values are too few.
        is_above(f64::NEG_INFINITY).then(|| bisect(far_below, self.highest, is_above))
    }

    /// The lowest level that the centre is shown to be below. `None` if the values are too few.
    pub fn upper_bound(&self, risk: f64) -> Option<f64> {
        let is_below = |level| self.is_below(level, risk);
        let far_above = self.highest + self.range();
        is_below(f64::INFINITY).then(|| bisect(far_above, self.lowest, is_below))
    }

    /// The distance from the lowest value to the highest. No width is larger, so no bound lies
    /// further than this outside the values.
    fn range(&self) -> f64 {
        self.highest - self.lowest
    }

    /// The ratio whose logarithms the values are. `risk` is that of each end of its interval.
    pub fn ratio(&self, risk: f64) -> Option<Ratio> {
        Some(Ratio {
            ratio: self.center()?.exp(),
            low: self.lower_bound(risk).map(f64::exp),
            high: self.upper_bound(risk).map(f64::exp),
        })
    }
}

/// The level at which `holds` turns false, on the way from `inside` to `outside`.
fn bisect(mut inside: f64, mut outside: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..BISECTIONS {
        let middle = inside.midpoint(outside);
        if holds(middle) {
            inside = middle;
        } else {
            outside = middle;
        }
    }
    inside
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::simulation::{RoughNoise, normal};

    fn test_of(clipping: Clipping, values: impl IntoIterator<Item = f64>) -> SequentialTest {
        let mut test = SequentialTest::new(clipping);
        values.into_iter().for_each(|value| test.push(value));
        test
    }

    #[test]
    fn equal_values_give_the_wealth_worked_out_by_hand() {
        // The mean of 1.95, 1.75, 1.5, 1.25 and 1.1 to the 7th is 36.3, and to the 8th 66.2.
        let seven = test_of(Clipping::Tight, [0.25; 7]);
        assert!(seven.is_above(0.0, 1.0 / 36.0) && !seven.is_above(0.0, 1.0 / 37.0));
        assert_eq!((seven.lower_bound(0.025), seven.upper_bound(0.025)), (None, None));

        let eight = test_of(Clipping::Tight, [0.25; 8]);
        assert!(eight.is_below(1.0, 1.0 / 66.0) && !eight.is_below(1.0, 1.0 / 67.0));
        assert!(!eight.is_above(0.25, 0.5) && !eight.is_below(0.25, 0.5));
        assert_eq!((eight.lower_bound(0.025), eight.upper_bound(0.025)), (Some(0.25), Some(0.25)));
        assert_eq!(test_of(Clipping::Loose, []).ratio(0.025), None);
    }

    #[test]
    fn a_look_after_every_value_keeps_the_risk_where_a_t_test_does_not() {
        const SERIES: u64 = 300;
        const RISK: f64 = 0.05;
        let mut tight_errors = 0;
        let mut loose_errors = 0;
        let mut t_test_errors = 0;
        for seed in 0..SERIES {
            let mut noise = RoughNoise::new(seed, 0.03);
            let values: Vec<_> = (0..80).map(|_| noise.next() - noise.next()).collect();
            let ever_errs = |clipping| {
                let mut test = SequentialTest::new(clipping);
                for &value in &values {
                    test.push(value);
                    if test.is_above(0.0, RISK) {
                        return true;
                    }
                }
                false
            };
            tight_errors += u64::from(ever_errs(Clipping::Tight));
            loose_errors += u64::from(ever_errs(Clipping::Loose));
            // 1.81 is Student's one-sided 5% for 11 values, and too strict for more.
            let t_test_errs = (11..=values.len()).any(|count| {
                let so_far = &values[..count];
                crate::stats::mean(so_far) > 1.81 * crate::stats::variance_of_mean(so_far).sqrt()
            });
            t_test_errors += u64::from(t_test_errs);
        }
        println!("of {SERIES}: tight {tight_errors}, loose {loose_errors}, t {t_test_errors}");
        let allowed = (RISK * SERIES as f64) as u64;
        assert!(tight_errors <= allowed && loose_errors <= allowed && t_test_errors > allowed);
    }

    #[test]
    fn the_bounds_close_in_on_the_centre_in_spite_of_outliers() {
        let mut rng = fastrand::Rng::with_seed(1);
        let value = |index| match index % 40 {
            10 => 50.0,
            30 => -50.0,
            _ => 2.0 + normal(&mut rng),
        };
        let test = test_of(Clipping::Tight, (0..2000).map(value));
        let low = test.lower_bound(0.025).unwrap();
        let high = test.upper_bound(0.025).unwrap();
        // Without the outliers, and with one look, the interval would be 0.09 wide.
        assert!(low < 2.0 && 2.0 < high && high - low < 0.2, "{low} to {high}");
        assert!((low..high).contains(&test.center().unwrap()));
        assert!(test.is_above(low, 0.025) && !test.is_above(low + 0.001, 0.025));
        assert!(test.is_below(high, 0.025) && !test.is_below(high - 0.001, 0.025));
    }
}
