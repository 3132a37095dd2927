//! Figures for people. One that is missing is a dash, never 0.

pub(crate) const MISSING: &str = "-";

/// Three significant digits, or all of a whole number's.
pub(crate) fn digits(value: f64) -> String {
    let decimals =
        if value == 0.0 { 0.0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0) };
    format!("{value:.*}", decimals as usize)
}

fn scaled(value: Option<f64>, step: f64, units: &[&str]) -> String {
    let Some(value) = value else { return MISSING.into() };
    let power = value.max(1.0).log(step).floor().min(units.len() as f64 - 1.0);
    let is_whole = power == 0.0 && value.fract() == 0.0;
    (if is_whole { value.to_string() } else { digits(value / step.powf(power)) })
        + units[power as usize]
}

pub(crate) fn number(value: impl Into<Option<f64>>) -> String {
    scaled(value.into(), 1000.0, &["", "k", "M", "G", "T"])
}

pub(crate) fn size(bytes: impl Into<Option<f64>>) -> String {
    scaled(bytes.into(), 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

pub(crate) fn time(nanos: impl Into<Option<f64>>) -> String {
    scaled(nanos.into(), 1000.0, &[" ns", " µs", " ms", " s"])
}

/// `part` as a share of `whole`, which counts as at least 1.
pub(crate) fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// A share from 0 to 1 as a percentage.
pub(crate) fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}
