//! The rule for each parameter: from a trace's figures to a value for each goal, with the reason.
//!
//! The thresholds are rules of thumb. Each is set so that a wrong guess for time costs little
//! memory, and one for memory costs little time.

use serde::Serialize;
use weir_alloc::params::{
    Bytes, CACHE_SIZE, HUGE_PAGES, HUGE_PAGES_LIMIT, MAX_CACHED_BLOCK, SIZE_CLASSES, SPARE_RATIO,
};

use super::Goal;
use super::caches::CACHE_SIZES;
use super::size_classes::{Fit, best_fit};
use super::usage::{LARGEST_SMALL, UNIT, Usage};
use crate::base::units::{percent, share, size};

const MIB: u64 = 1 << 20;
const HUGE_PAGE: u64 = 2 * MIB;
/// `huge_pages: auto` leaves the first 4 MiB in small pages. So a smaller heap than this does not
/// fill even one huge page.
const MIN_PEAK_FOR_LIMIT: u64 = 6 * MIB;
/// A fitted class must save this much, since it has a partly used slab of its own.
const MIN_CLASS_COST: u64 = 64 << 10;
/// It must also save one part in this many of the peak.
const CLASS_COST_DIVISOR: u64 = 500;
/// Freed large blocks are worth purging if they add up to this share of the peak.
const MIN_FREED_SHARE: f64 = 0.02;
/// To save memory, this share of the allocations may go uncached.
const MAX_UNCACHED_SHARE: f64 = 0.005;
/// Smaller blocks than this take too little room in a cache to be left out.
const MIN_UNCACHED_SIZE: u64 = 1 << 10;
/// To save memory, this share of the calls may miss beyond those that do by default.
const MAX_ADDED_MISSES: f64 = 0.02;
/// A larger cache is not worth its memory if it spares less than this share of the calls a miss.
const MIN_SPARED_MISSES: f64 = 0.002;
/// A heap that has shrunk and grown back this often is expected to do so again.
const MIN_SWINGS: u64 = 2;
/// The default of `pool.retain`, and the most that is recommended.
const DEFAULT_RETAIN: u64 = 4 * MIB;
const MAX_RETAIN: u64 = 64 * MIB;

/// The advice on one parameter. A goal with no value keeps the default.
#[derive(Serialize)]
pub(crate) struct Recommendation {
    pub name: &'static str,
    pub for_memory: Option<String>,
    pub for_time: Option<String>,
    pub reason: String,
}

impl Recommendation {
    fn for_memory(name: &'static str, value: impl ToString, reason: String) -> Self {
        Self { name, for_memory: Some(value.to_string()), for_time: None, reason }
    }

    pub fn value(&self, goal: Goal) -> Option<&str> {
        match goal {
            Goal::Time => self.for_time.as_deref(),
            Goal::Memory => self.for_memory.as_deref(),
        }
    }
}

/// The advice on each parameter that should leave its default.
pub(super) fn recommend(usage: &Usage) -> Vec<Recommendation> {
    if usage.total_allocations() == 0 {
        return Vec::new();
    }
    let class_cost = MIN_CLASS_COST.max(usage.peak / CLASS_COST_DIVISOR);
    let fit = best_fit(&usage.fittable_at_peak, &usage.classes, class_cost);
    let fitted_peak = usage.peak.saturating_sub(fit.saving);
    let all = [
        size_classes(&fit, usage.peak),
        huge_pages(fitted_peak),
        huge_pages_limit(fitted_peak),
        spare_ratio(usage),
        max_cached_block(usage),
        cache_size(usage),
        retain(usage),
    ];
    let is_change =
        |advised: &Recommendation| advised.for_memory.is_some() || advised.for_time.is_some();
    all.into_iter().flatten().filter(is_change).collect()
}

/// A size, rounded down to whole huge pages.
pub(super) fn whole_huge_pages(size: u64) -> u64 {
    size / HUGE_PAGE * HUGE_PAGE
}

/// Recommends fitted classes. Only `malloc` and its kin use them, since Rust's frees give the
/// block's size, which leads to a standard class.
fn size_classes(fit: &Fit, peak: u64) -> Option<Recommendation> {
    if fit.sizes.is_empty() {
        return None;
    }
    let sizes: Vec<_> = fit.sizes.iter().map(|&size| Bytes(size).to_string()).collect();
    let reason = format!(
        "At the peak they save {}, which is {} of the live blocks. Rust does not use them.",
        size(fit.saving as f64),
        percent(share(fit.saving, peak))
    );
    Some(Recommendation::for_memory(SIZE_CLASSES.name, sizes.join("+"), reason))
}

fn huge_pages(peak: u64) -> Option<Recommendation> {
    let is_small = peak < MIN_PEAK_FOR_LIMIT;
    let fills_a_page = peak >= HUGE_PAGE;
    let effect = if is_small {
        "Huge pages would be largely unused, though they spare page faults"
    } else {
        "Huge pages for all of it spare the most page faults"
    };
    Some(Recommendation {
        name: HUGE_PAGES.name,
        for_memory: is_small.then(|| "never".to_owned()),
        for_time: fills_a_page.then(|| "always".to_owned()),
        reason: format!("The live blocks peak at {}. {effect}.", size(peak as f64)),
    })
}

fn huge_pages_limit(peak: u64) -> Option<Recommendation> {
    if peak < MIN_PEAK_FOR_LIMIT {
        return None;
    }
    let reason = format!(
        "The live blocks peak at {}. A huge page beyond that would be partly unused.",
        size(peak as f64)
    );
    Some(Recommendation::for_memory(HUGE_PAGES_LIMIT.name, Bytes(whole_huge_pages(peak)), reason))
}

fn spare_ratio(usage: &Usage) -> Option<Recommendation> {
    if share(usage.large_freed_before_peak, usage.peak) < MIN_FREED_SHARE {
        return None;
    }
    let reason = format!(
        "{} of large blocks are freed before the peak. Those that fit no later request would stay resident.",
        size(usage.large_freed_before_peak as f64)
    );
    Some(Recommendation::for_memory(SPARE_RATIO.name, 0, reason))
}

/// The smallest power of two above which there are blocks, but few.
fn max_cached_block(usage: &Usage) -> Option<Recommendation> {
    let allocations_above =
        |size: u64| usage.allocations[(size / UNIT) as usize + 1..].iter().sum::<u64>();
    let share_above = |size| share(allocations_above(size), usage.total_allocations());
    let mut limits = (MIN_UNCACHED_SIZE.ilog2()..LARGEST_SMALL.ilog2()).map(|power| 1 << power);
    let limit = limits.find(|&limit| share_above(limit) <= MAX_UNCACHED_SHARE)?;
    if allocations_above(limit) == 0 {
        return None;
    }
    let reason = format!(
        "Only {} of {} allocations are larger and would be cached. Their memory can serve other sizes.",
        allocations_above(limit),
        usage.total_allocations()
    );
    Some(Recommendation::for_memory(MAX_CACHED_BLOCK.name, Bytes(limit), reason))
}

/// For each goal, the smallest cache that misses seldom enough.
fn cache_size(usage: &Usage) -> Option<Recommendation> {
    let misses = |cache_size| usage.caches.miss_share(cache_size);
    let smallest_within = |most| CACHE_SIZES.into_iter().find(|&size| misses(size) <= most);
    let default = CACHE_SIZE.default;
    let fewest_misses = CACHE_SIZES.into_iter().map(misses).fold(1.0, f64::min);
    let smaller =
        smallest_within(misses(default) + MAX_ADDED_MISSES).filter(|&size| size < default);
    let larger = smallest_within(fewest_misses + MIN_SPARED_MISSES).filter(|&size| size > default);

    let mut reason = format!("{} of calls miss the default caches", percent(misses(default)));
    for size in smaller.into_iter().chain(larger) {
        reason += &format!("; {} with {}", percent(misses(size)), Bytes(size));
    }
    Some(Recommendation {
        name: CACHE_SIZE.name,
        for_memory: smaller.map(|size| Bytes(size).to_string()),
        for_time: larger.map(|size| Bytes(size).to_string()),
        reason: reason + ".",
    })
}

fn retain(usage: &Usage) -> Option<Recommendation> {
    if usage.swings < MIN_SWINGS || usage.peak <= DEFAULT_RETAIN {
        return None;
    }
    Some(Recommendation {
        name: "pool.retain",
        for_memory: None,
        for_time: Some(Bytes(usage.peak.next_power_of_two().min(MAX_RETAIN)).to_string()),
        reason: format!(
            "The heap falls to half and comes back {} times. Spans that are kept are the fastest to reuse.",
            usage.swings
        ),
    })
}
