//! Ratios as text.

use crate::base::units::{MISSING, digits};
use crate::stats::Ratio;

fn factor(value: f64) -> String {
    if (0.1..10.0).contains(&value) {
        format!("{value:.2}")
    } else if value < 1e5 {
        digits(value)
    } else {
        format!("{value:.0e}")
    }
}

pub(crate) fn ratio(ratio: impl Into<Option<Ratio>>) -> String {
    ratio.into().map_or(MISSING.into(), |it| factor(it.ratio))
}

/// A ratio with its interval.
pub(crate) fn interval(ratio: impl Into<Option<Ratio>>) -> String {
    match ratio.into() {
        Some(Ratio { ratio, low: Some(low), high: Some(high) }) => {
            format!("{} ({}–{})", factor(ratio), factor(low), factor(high))
        }
        other => self::ratio(other),
    }
}
