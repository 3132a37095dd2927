//! Formats counts, sizes and times for people to read, in the same way in every table and report.

/// Stands for a figure that was not measured, which must never be shown as 0.
pub(crate) const MISSING: &str = "-";

const SIGNIFICANT_DIGITS: f64 = 3.0;
const MAX_DECIMALS: f64 = 6.0;

/// Rounds to three significant digits, but keeps all before the point: `1.23`, `12.3`, `1234`.
pub(crate) fn digits(value: f64) -> String {
    if value == 0.0 {
        return format!("{value:.0}");
    }
    let digits_before_point = value.abs().log10().floor() + 1.0;
    let decimals = (SIGNIFICANT_DIGITS - digits_before_point).clamp(0.0, MAX_DECIMALS) as usize;
    format!("{value:.decimals$}")
}

/// Writes `value` in the largest of `units` that it reaches. Each unit is `factor` times the last.
fn scaled(value: Option<f64>, factor: f64, units: &[&str]) -> String {
    // A division by a count of 0 gives infinity or NaN, which is shown as missing too.
    let Some(value) = value.filter(|value| value.is_finite()) else { return MISSING.into() };
    let largest_power = (units.len() - 1) as f64;
    let power = value.max(1.0).log(factor).floor().min(largest_power);
    let unit = units[power as usize];
    if power == 0.0 && value.fract() == 0.0 {
        // An exact count needs no decimals: `5 B`, not `5.00 B`.
        return format!("{value}{unit}");
    }
    digits(value / factor.powf(power)) + unit
}

/// A count, such as `1.50M`.
pub(crate) fn number(value: impl Into<Option<f64>>) -> String {
    scaled(value.into(), 1000.0, &["", "k", "M", "G", "T"])
}

/// A size, such as `1.50 MiB`.
pub(crate) fn size(bytes: impl Into<Option<f64>>) -> String {
    scaled(bytes.into(), 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

/// A duration, such as `1.50 ms`.
pub(crate) fn time(nanos: impl Into<Option<f64>>) -> String {
    scaled(nanos.into(), 1000.0, &[" ns", " µs", " ms", " s"])
}

/// `part` as a share of `whole`, which counts as at least 1 so that nothing is divided by 0.
pub(crate) fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// A share from 0 to 1 as a percentage.
pub(crate) fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// The same with three significant digits, for a share that may be tiny: `0.0125%`.
pub(crate) fn fine_percent(share: f64) -> String {
    digits(100.0 * share) + "%"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quotient_of_counts_of_zero_is_shown_as_missing() {
        assert_eq!([f64::NAN, f64::INFINITY, 0.0].map(number), [MISSING, MISSING, "0"]);
    }
}
