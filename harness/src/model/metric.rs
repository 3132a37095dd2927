//! A user's metric: a number that is read from the output of a command or of a load.

use regex::bytes::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use crate::base::error::quoted;

/// The names of weir's own measures, which `minimize` and the tables would mix up with a metric.
const RESERVED_NAMES: [&str; 7] =
    ["time", "memory", "cpu", "idle_memory", "warm_time", "instructions", "reservoir"];
const MAX_NAME_LENGTH: usize = 40;

/// Which values of a metric are the good ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Better {
    Lower,
    Higher,
}

impl Better {
    pub const ALL: [Self; 2] = [Self::Lower, Self::Higher];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lower => "lower",
            Self::Higher => "higher",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|better| better.name().eq_ignore_ascii_case(name.trim()))
    }
}

/// How to find a metric.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MetricSpec {
    pub name: String,
    /// A regular expression. Its first group is the number, or all of it if it has no group.
    pub pattern: String,
    /// `None` if the user has not said. A change is then neither a gain nor a loss.
    pub better: Option<Better>,
}

/// Compiles a user's regular expression, in which `^` and `$` match at each line.
pub(crate) fn compile(pattern: &str) -> Result<Regex, String> {
    RegexBuilder::new(pattern).multi_line(true).crlf(true).build().map_err(|error| {
        // The crate draws the pattern over several lines, and names the fault in the last.
        let text = error.to_string();
        let fault = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("{} is no regular expression: {fault}", quoted(pattern))
    })
}

impl MetricSpec {
    pub fn new(name: &str, pattern: &str, better: Option<Better>) -> Result<Self, String> {
        let is_allowed = |letter: char| letter.is_alphanumeric() || "_-.".contains(letter);
        if !(1..=MAX_NAME_LENGTH).contains(&name.chars().count()) || !name.chars().all(is_allowed) {
            return Err(format!(
                "a metric's name must be 1 to {MAX_NAME_LENGTH} letters, digits or marks of `_-.`, \
                 not {}",
                quoted(name)
            ));
        }
        if RESERVED_NAMES.contains(&name) {
            return Err(format!(
                "{} is one of weir's own measures; rename the metric",
                quoted(name)
            ));
        }
        if pattern.is_empty() {
            return Err(format!("the metric {} has no pattern", quoted(name)));
        }
        compile(pattern)?;
        Ok(Self { name: name.into(), pattern: pattern.into(), better })
    }

    /// Reads `NAME=REGEX`, `NAME:higher=REGEX` or `NAME:lower=REGEX`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let expected = "expected NAME=REGEX, NAME:higher=REGEX or NAME:lower=REGEX";
        let (label, pattern) = text.split_once('=').ok_or(expected)?;
        match label.split_once(':') {
            Some((name, better)) => {
                Self::new(name.trim(), pattern, Some(Better::named(better).ok_or(expected)?))
            }
            None => Self::new(label.trim(), pattern, None),
        }
    }

    /// Finds the metric in the first of `outputs` that has it. The last match counts, since a
    /// program that reports its progress ends with its result.
    pub fn find(&self, outputs: &[&[u8]]) -> Result<f64, String> {
        let regex = compile(&self.pattern)?;
        let name = quoted(&self.name);
        let found = outputs.iter().find_map(|output| regex.captures_iter(output).last());
        let groups = found.ok_or_else(|| {
            format!("the pattern {} of the metric {name} matches nothing", quoted(&self.pattern))
        })?;
        let number = groups.iter().skip(1).flatten().next().unwrap_or_else(|| groups.get_match());
        let text = String::from_utf8_lossy(number.as_bytes());
        parse_number(&text).ok_or_else(|| {
            format!("the metric {name} matches {}, which is not clearly a number", quoted(&text))
        })
    }
}

/// Reads a number. Commas between thousands are taken only where they cannot be a decimal comma.
fn parse_number(text: &str) -> Option<f64> {
    let text = text.trim();
    if text.contains(',') {
        let whole_part = text.split('.').next()?.trim_start_matches('-');
        let groups: Vec<_> = whole_part.split(',').collect();
        let is_grouped = (1..=3).contains(&groups[0].len())
            && groups[1..].iter().all(|group| group.len() == 3)
            && text.matches(',').count() == groups.len() - 1;
        // `1,234` alone could be a fraction. A second comma or a point rules that out.
        let is_clear = groups.len() > 2 || text.contains('.');
        if !is_grouped || !is_clear {
            return None;
        }
    }
    text.replace(',', "").parse().ok().filter(|number: &f64| number.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(pattern: &str, stdout: &str, stderr: &str) -> Result<f64, String> {
        MetricSpec::new("rate", pattern, None)?.find(&[stdout.as_bytes(), stderr.as_bytes()])
    }

    #[test]
    fn the_last_match_of_the_first_output_that_has_one_counts() {
        assert_eq!(find(r"rate (\S+)", "rate 1\nrate 2.5\n", "rate 9"), Ok(2.5));
        assert_eq!(find(r"^rate (\S+)$", "none", "x\r\nrate 1e3\r\n"), Ok(1000.0));
        assert_eq!(find(r"\d+", "took 12", ""), Ok(12.0));
        assert_eq!(find(r"a=(\d+)|b=(\d+)", "b=7", ""), Ok(7.0));
        assert!(find(r"rate (\d+)", "", "").unwrap_err().contains("matches nothing"));
        assert!(find(r"rate (\w+)", "rate NaN", "").unwrap_err().contains("`NaN`"));
    }

    #[test]
    fn a_comma_is_never_guessed_at() {
        assert_eq!(parse_number("1,234.5"), Some(1234.5));
        assert_eq!(parse_number("1,234,567"), Some(1_234_567.0));
        for unclear in ["1,234", "1,5", "1.234,5", "12,34.5", ",123.0"] {
            assert_eq!(parse_number(unclear), None, "{unclear}");
        }
    }

    #[test]
    fn a_flag_gives_the_name_the_direction_and_the_pattern() {
        let metric = MetricSpec::parse(r"rate:higher=tps = (\d+)").unwrap();
        assert_eq!((&*metric.name, metric.better), ("rate", Some(Better::Higher)));
        assert_eq!(metric.pattern, r"tps = (\d+)");
        for bad in ["rate", "=x", "rate=", "rate=(", "rate:up=x", "time=x", "a b=x"] {
            assert!(MetricSpec::parse(bad).is_err(), "{bad}");
        }
    }
}
