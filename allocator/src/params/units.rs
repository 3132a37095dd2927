//! Numbers as people type them. Nothing here allocates.

use core::fmt;

/// Whether two names are the same but for letter case, and `-` for `_`.
pub fn same_name(a: &str, b: &str) -> bool {
    let fold = |byte: u8| if byte == b'-' { b'_' } else { byte.to_ascii_lowercase() };
    a.bytes().map(fold).eq(b.bytes().map(fold))
}

/// Splits `1_000.5 KiB` or `1e6` into a number that is not negative, and a unit.
fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_alphabetic() || c == '%');
    let unit = &text[number.len()..];
    let (mut digits, mut len) = ([0; 40], 0);
    for byte in number.trim_end().bytes().filter(|&byte| byte != b'_') {
        *digits.get_mut(len)? = byte;
        len += 1;
    }
    let value: f64 = str::from_utf8(&digits[..len]).ok()?.parse().ok()?;
    (value.is_finite() && value.is_sign_positive()).then_some((value, unit))
}

/// A product that should be whole, and that a float holds exactly.
fn whole(value: f64) -> Option<u64> {
    let is_whole = (value - value.round()).abs() <= value * 4.0 * f64::EPSILON;
    (is_whole && value < (1u64 << 53) as f64).then_some(value.round() as u64)
}

/// The power that `k`, `M`, `G` or `T` stands for, and the rest of the unit.
fn prefix(unit: &str) -> (i32, &str) {
    let first = unit.bytes().next().map(|byte| byte.to_ascii_lowercase());
    match b"kmgt".iter().position(|&letter| Some(letter) == first) {
        Some(index) => (index as i32 + 1, &unit[1..]),
        None => (0, unit),
    }
}

/// Bytes. `k`, `KB` and `KiB` all mean 1024, and so on for `M`, `G` and `T`. With such a unit, a
/// fraction is rounded to a byte.
pub fn parse_size(text: &str) -> Option<u64> {
    let (value, unit) = split(text)?;
    let (power, rest) = prefix(unit);
    let rests: &[&str] =
        if power > 0 { &["", "b", "ib", "i"] } else { &["", "b", "byte", "bytes"] };
    let bytes = value * 1024f64.powi(power);
    whole(if power > 0 { bytes.round() } else { bytes })
        .filter(|_| rests.iter().any(|it| same_name(it, rest)))
}

/// A whole number. `k`, `M`, `G` and `T` are powers of 1000.
pub fn parse_count(text: &str) -> Option<u64> {
    let (value, unit) = split(text)?;
    let (power, rest) = prefix(unit);
    whole(value * 1000f64.powi(power)).filter(|_| rest.is_empty())
}

/// Milliseconds, from a time in `ms`, `s`, `m` or `h`. A bare number is milliseconds.
pub fn parse_millis(text: &str) -> Option<u64> {
    let (value, unit) = split(text)?;
    let units = [
        ("", 1),
        ("ms", 1),
        ("s", 1000),
        ("sec", 1000),
        ("m", 60_000),
        ("min", 60_000),
        ("h", 3_600_000),
    ];
    whole(value * f64::from(units.iter().find(|it| same_name(it.0, unit))?.1))
}

/// A number such as `0.75` or `75%`.
pub fn parse_ratio(text: &str) -> Option<f64> {
    match split(text)? {
        (value, "") => Some(value),
        (value, "%") => Some(value / 100.0),
        _ => None,
    }
}

/// `true`, `yes`, `on` or `1`, or their opposites.
pub fn parse_flag(text: &str) -> Option<bool> {
    let words = ["false", "true", "no", "yes", "off", "on", "0", "1"];
    words.iter().position(|word| same_name(word, text.trim())).map(|index| index % 2 == 1)
}

/// Shows a size exactly, in the largest unit that divides it.
#[derive(Clone, Copy, Debug)]
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = if self.0 == 0 { 0 } else { (self.0.trailing_zeros() / 10).min(4) };
        write!(f, "{}{}", self.0 >> (10 * power), ["", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_counts_differ_in_their_thousand() {
        for text in
            ["65536", "64k", "64 KB", "64KiB", " 64 kib ", "65_536 B", "6.5536e4", "0.0625M"]
        {
            assert_eq!(parse_size(text), Some(65536), "{text}");
        }
        for text in ["1_000_000", "1e6", "1M", "1000k", "0.001 G"] {
            assert_eq!(parse_count(text), Some(1_000_000), "{text}");
        }
        assert_eq!(parse_count("1.1k"), Some(1100));
        assert_eq!(
            ["2s", "1.5 m", "250", "5MS"].map(parse_millis),
            [2000, 90_000, 250, 5].map(Some)
        );
        assert_eq!(["3%", "0.03"].map(parse_ratio), [Some(0.03); 2]);
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in [
            "", "k", "-1", "-0", "1.5", "1,000", "1 000", "0x10", "1e99", "inf", "nan", "4 kk",
            "1é", "5%",
        ] {
            assert_eq!((parse_size(text), parse_count(text)), (None, None), "{text}");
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
