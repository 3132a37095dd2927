//! Reads and shows numbers as people type them, such as `64KiB`, `1e6` or `2s`. Nothing here
//! allocates, because the allocator uses it to read `WEIR_CONF`.

use core::fmt;

/// The longest number that is read, in characters.
const MAX_NUMBER_LEN: usize = 40;
/// An `f64` holds every whole number below this exactly.
const EXACT_LIMIT: f64 = (1u64 << 53) as f64;

/// Whether two names are the same but for letter case, and `-` for `_`.
///
/// ```
/// assert!(weir_alloc::params::same_name("Purge-Delay", "purge_delay"));
/// ```
pub fn same_name(a: &str, b: &str) -> bool {
    let normalize = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.bytes().map(normalize).eq(b.bytes().map(normalize))
}

fn is_one_of(word: &str, choices: &[&str]) -> bool {
    choices.iter().any(|choice| same_name(choice, word))
}

/// Splits `1_000.5 KiB` or `1e6` into a number that is not negative, and a unit that may be empty.
fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_alphabetic() || c == '%');
    let unit = &text[number.len()..];

    // The standard parser takes no underscores, so it gets a copy without them.
    let mut copy = [0; MAX_NUMBER_LEN];
    let mut len = 0;
    for byte in number.trim_end().bytes().filter(|&byte| byte != b'_') {
        *copy.get_mut(len)? = byte;
        len += 1;
    }
    let value: f64 = str::from_utf8(&copy[..len]).ok()?.parse().ok()?;
    (value.is_finite() && value.is_sign_positive()).then_some((value, unit))
}

/// Splits a unit into the power that its prefix stands for, and the rest. `k` is 1, `M` is 2, `G` is
/// 3, `T` is 4, and no prefix is 0.
fn split_prefix(unit: &str) -> (i32, &str) {
    let power = match unit.bytes().next().map(|byte| byte.to_ascii_lowercase()) {
        Some(b'k') => 1,
        Some(b'm') => 2,
        Some(b'g') => 3,
        Some(b't') => 4,
        _ => return (0, unit),
    };
    (power, &unit[1..])
}

/// The value as an integer, if it is one but for the rounding error of a product such as 1.1 × 1000.
fn to_integer(value: f64) -> Option<u64> {
    let tolerance = value * 4.0 * f64::EPSILON;
    let is_whole = (value - value.round()).abs() <= tolerance;
    (is_whole && value < EXACT_LIMIT).then_some(value.round() as u64)
}

/// Reads a number of bytes. `k`, `KB` and `KiB` all mean 1024, and so on for `M`, `G` and `T`. With
/// such a unit, a fraction is rounded to a byte.
///
/// `None` if the text is no such size, or is 2^53 or more.
///
/// ```
/// use weir_alloc::params::{Bytes, parse_size};
///
/// assert_eq!(parse_size("1.5 MB"), Some(1536 * 1024));
/// assert_eq!(parse_size("1.5"), None);
/// assert_eq!(Bytes(1536 * 1024).to_string(), "1536KiB");
/// ```
pub fn parse_size(text: &str) -> Option<u64> {
    let (value, unit) = split_number(text)?;
    let (power, rest) = split_prefix(unit);
    if power == 0 && is_one_of(rest, &["", "b", "byte", "bytes"]) {
        to_integer(value)
    } else if power > 0 && is_one_of(rest, &["", "b", "ib", "i"]) {
        to_integer((value * 1024f64.powi(power)).round())
    } else {
        None
    }
}

/// Reads a whole number. `k`, `M`, `G` and `T` are powers of 1000.
///
/// `None` if the text is no such number, or is 2^53 or more.
///
/// ```
/// assert_eq!(weir_alloc::params::parse_count("1.5k"), Some(1500));
/// ```
pub fn parse_count(text: &str) -> Option<u64> {
    let (value, unit) = split_number(text)?;
    let (power, rest) = split_prefix(unit);
    if rest.is_empty() { to_integer(value * 1000f64.powi(power)) } else { None }
}

/// Reads a time in `ms`, `s`, `m` or `h`, and gives milliseconds. A bare number is milliseconds.
///
/// `None` if the text is no such time, or is not a whole number of milliseconds.
///
/// ```
/// assert_eq!(weir_alloc::params::parse_millis("1.5s"), Some(1500));
/// ```
pub fn parse_millis(text: &str) -> Option<u64> {
    const MILLIS_BY_UNIT: [(&str, f64); 7] = [
        ("", 1.0),
        ("ms", 1.0),
        ("s", 1000.0),
        ("sec", 1000.0),
        ("m", 60_000.0),
        ("min", 60_000.0),
        ("h", 3_600_000.0),
    ];
    let (value, unit) = split_number(text)?;
    let (_, millis) = MILLIS_BY_UNIT.into_iter().find(|(name, _)| same_name(name, unit))?;
    to_integer(value * millis)
}

/// Reads a plain number or a percentage. `None` if the text is neither, or is negative.
///
/// ```
/// assert_eq!(weir_alloc::params::parse_ratio("75%"), Some(0.75));
/// ```
pub fn parse_ratio(text: &str) -> Option<f64> {
    match split_number(text)? {
        (value, "") => Some(value),
        (value, "%") => Some(value / 100.0),
        _ => None,
    }
}

/// Reads `true`, `yes`, `on` or `1`, or one of their opposites. `None` for any other text.
///
/// ```
/// assert_eq!(weir_alloc::params::parse_flag("Off"), Some(false));
/// ```
pub fn parse_flag(text: &str) -> Option<bool> {
    let word = text.trim();
    if is_one_of(word, &["true", "yes", "on", "1"]) {
        Some(true)
    } else if is_one_of(word, &["false", "no", "off", "0"]) {
        Some(false)
    } else {
        None
    }
}

/// Shows a size exactly, in the largest unit that divides it. See [`parse_size`] for an example.
#[derive(Clone, Copy, Debug)]
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut count = self.0;
        let mut unit = "";
        for larger_unit in ["KiB", "MiB", "GiB", "TiB"] {
            if count == 0 || !count.is_multiple_of(1024) {
                break;
            }
            count /= 1024;
            unit = larger_unit;
        }
        write!(f, "{count}{unit}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_counts_differ_in_their_thousand() {
        let sizes =
            ["65536", "64k", "64 KB", "64KiB", " 64 kib ", "65_536 B", "6.5536e4", "0.0625M"];
        for text in sizes {
            assert_eq!(parse_size(text), Some(65536), "{text}");
        }
        for text in ["1_000_000", "1e6", "1M", "1000k", "0.001 G"] {
            assert_eq!(parse_count(text), Some(1_000_000), "{text}");
        }
        assert_eq!(parse_count("1.1k"), Some(1100));
    }

    #[test]
    fn times_and_ratios_are_read_in_each_unit() {
        assert_eq!(parse_millis("2s"), Some(2000));
        assert_eq!(parse_millis("1.5 m"), Some(90_000));
        assert_eq!(parse_millis("250"), Some(250));
        assert_eq!(parse_millis("5MS"), Some(5));
        assert_eq!(parse_ratio("3%"), Some(0.03));
        assert_eq!(parse_ratio("0.03"), Some(0.03));
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        let texts = [
            "", "k", "-1", "-0", "1.5", "1,000", "1 000", "0x10", "1e99", "inf", "nan", "4 kk",
            "1é", "5%",
        ];
        for text in texts {
            assert_eq!(parse_size(text), None, "{text}");
            assert_eq!(parse_count(text), None, "{text}");
        }
        assert_eq!(parse_count("1KiB"), None);
    }

    #[test]
    fn a_shown_size_reads_back() {
        for size in [0, 1, 1024, 1536, 3 << 20, 1 << 47] {
            assert_eq!(parse_size(&Bytes(size).to_string()), Some(size));
        }
    }
}
