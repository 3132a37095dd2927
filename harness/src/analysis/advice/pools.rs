//! Which pool class would suit each range of sizes, if the program gave that range a pool of its own.
//!
//! The thresholds are rules of thumb. They only choose what is worth measuring.

use serde::Serialize;

use super::usage::{RANGE_ENDS, RangeUsage, SHORT_LIFETIME, UNIT, Usage};
use crate::base::units::{percent, share};

/// One size suits `mfs` if it has this share of its range's allocations.
const MIN_ONE_SIZE_SHARE: f64 = 0.9;
/// Frees count as in order if this share are of the block that was allocated just before or after
/// the one that was freed last.
const MIN_IN_ORDER_SHARE: f64 = 0.5;
/// Frames free many blocks at once, so this share must be short-lived and stay on their thread.
const MIN_SHORT_LIVED_SHARE: f64 = 0.95;
/// `mvff` avoids size classes, at the cost of a tree operation for each block. That pays if they
/// add this share to the blocks' bytes.
const MIN_ROUNDING_SHARE: f64 = 0.05;

/// The class for one range of sizes, and why.
#[derive(Serialize)]
pub(crate) struct PoolChoice {
    pub min_size: u64,
    /// The last range has no end.
    pub max_size: Option<u64>,
    pub allocations: u64,
    pub class: &'static str,
    pub reason: String,
}

struct Suited {
    class: &'static str,
    reason: String,
}

/// A choice for each range that has allocations, from the smallest sizes.
pub(super) fn choose(usage: &Usage) -> Vec<PoolChoice> {
    let mut choices = Vec::new();
    let mut min_size = 0;
    for (index, range) in usage.ranges.iter().enumerate() {
        let max_size = RANGE_ENDS.get(index).copied();
        if range.allocations > 0 {
            let Suited { class, reason } = match max_size {
                Some(max_size) => for_one_size(usage, range, min_size..=max_size)
                    .or_else(|| for_order(range))
                    .unwrap_or_else(|| for_mixed(range)),
                None => Suited { class: "msc", reason: "Each gets a span of its own.".to_owned() },
            };
            let allocations = range.allocations;
            choices.push(PoolChoice { min_size, max_size, allocations, class, reason });
        }
        min_size = max_size.unwrap_or(0) + 1;
    }
    choices
}

fn for_one_size(
    usage: &Usage,
    range: &RangeUsage,
    sizes: std::ops::RangeInclusive<u64>,
) -> Option<Suited> {
    let allocations = |units: &u64| usage.allocations[*units as usize];
    let commonest = (sizes.start().div_ceil(UNIT)..=sizes.end() / UNIT).max_by_key(allocations)?;
    let one_size = share(allocations(&commonest), range.allocations);
    (one_size >= MIN_ONE_SIZE_SHARE).then(|| Suited {
        class: "mfs",
        reason: format!("{} are of about {} bytes.", percent(one_size), commonest * UNIT),
    })
}

fn for_order(range: &RangeUsage) -> Option<Suited> {
    let in_order = share(range.neighbour_frees, range.allocations);
    let short_lived = share(range.short_local_frees, range.allocations);
    if in_order < MIN_IN_ORDER_SHARE {
        None
    } else if short_lived >= MIN_SHORT_LIVED_SHARE {
        let reason = format!(
            "{} die in their thread within {SHORT_LIFETIME} allocations, mostly in order. \
            The program would have to mark frames.",
            percent(short_lived)
        );
        Some(Suited { class: "mbr", reason })
    } else {
        let reason = format!("{} are freed just after a neighbour in age.", percent(in_order));
        Some(Suited { class: "mvt", reason })
    }
}

fn for_mixed(range: &RangeUsage) -> Suited {
    // Rounding to the alignment is not counted, since every class does that.
    let avoidable = range.rounding.saturating_sub(range.allocations * UNIT);
    let rounding = share(avoidable, range.requested_bytes);
    let class = if rounding >= MIN_ROUNDING_SHARE { "mvff" } else { "msc" };
    let reason = format!(
        "Sizes and lifetimes vary, and size classes add {}.",
        percent(share(range.rounding, range.requested_bytes))
    );
    Suited { class, reason }
}
