//! Phrases that several of the answers use.

use crate::analysis::standings::Comparison;
use crate::base::units::size;
use crate::model::result::Case;
use crate::render::interval;
use crate::stats::Verdict;

/// A list names at most this many, and counts the rest, so that a sentence stays short.
const MAX_NAMED: usize = 3;

/// Such as `a`, `a and b`, `a, b and c`, or `a, b, c and 2 more`.
pub(super) fn list(names: &[impl AsRef<str>]) -> String {
    let mut items: Vec<_> = names.iter().take(MAX_NAMED).map(|it| it.as_ref().to_owned()).collect();
    if names.len() > MAX_NAMED {
        items.push(format!("{} more", names.len() - MAX_NAMED));
    }
    match &items[..] {
        [] => String::new(),
        [only] => only.clone(),
        [others @ .., last] => format!("{} and {last}", others.join(", ")),
    }
}

pub(super) fn case_name(case: &Case) -> String {
    format!("{} under {}", case.benchmark_name(), case.allocator)
}

/// Such as `0.64 (0.57–0.71) of jemalloc's`.
pub(super) fn share_of_rivals(comparison: Comparison) -> String {
    format!("{} of {}'s", interval(comparison.ratio), comparison.rival)
}

/// A ratio of times with its verdict, such as `faster, 0.64 (0.57–0.71) of the time`.
pub(super) fn effect_on_time(comparison: Comparison) -> String {
    let effect = match comparison.verdict {
        Verdict::Faster => "faster",
        Verdict::Slower => "slower",
        Verdict::Same => "as fast",
        Verdict::Inconclusive => "inconclusive",
    };
    format!("{effect}, {} of the time", interval(comparison.ratio))
}

/// A size that the user set, such as `128 KiB`, without the zeros that a measured one would have.
pub(super) fn chosen_size(bytes: u64) -> String {
    size(bytes as f64).replace(".00 ", " ").replace(".0 ", " ")
}
