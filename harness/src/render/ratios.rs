//! Spells the ratio of two measurements, in the same way for every table and page.

use crate::base::units::{MISSING, digits};
use crate::stats::Ratio;

/// A number with about as many digits as a measurement has: two decimals in the usual range.
fn factor(value: f64) -> String {
    if (0.1..10.0).contains(&value) {
        format!("{value:.2}")
    } else if value < 1e5 {
        digits(value)
    } else {
        format!("{value:.0e}")
    }
}

/// A ratio's estimate alone, or a dash if there is none.
pub(crate) fn ratio(ratio: impl Into<Option<Ratio>>) -> String {
    ratio.into().map_or(MISSING.into(), |ratio| factor(ratio.ratio))
}

/// A ratio with its confidence interval, if it has one: `0.94 (0.91–0.97)`.
pub(crate) fn interval(ratio: impl Into<Option<Ratio>>) -> String {
    match ratio.into() {
        Some(Ratio { ratio, low: Some(low), high: Some(high) }) => {
            format!("{} ({}–{})", factor(ratio), factor(low), factor(high))
        }
        other => self::ratio(other),
    }
}
