//! The points that a search tries first: those that the advice on a trace suggests, and those that
//! often help any program.

use std::path::Path;

use indexmap::IndexMap;

use super::space::{Point, apply_point, have_same_settings, places_of};
use crate::analysis::advice;
use crate::base::error::Result;
use crate::model::suite::{AllocatorSpec, Axis, Family, Goal};

/// In a search for time, the best guess for memory comes after this many others. If no point
/// turns out faster, the user can then be told of one that saves memory.
const PLACE_OF_LEAN_GUESS: usize = 3;

/// What the advice on one trace suggests.
#[derive(Default)]
pub(super) struct Derived {
    /// Best guess first.
    pub points: Vec<Point>,
    /// Why, by parameter.
    pub reasons: IndexMap<String, String>,
}

fn wants_less_memory(goal: &Goal) -> bool {
    matches!(goal, Goal::Memory | Goal::IdleMemory)
}

/// Derives weir's parameters from the trace at `path`.
pub(super) fn derive(path: &Path, goal: &Goal) -> Result<Derived> {
    let advice = advice::from_trace(path)?;
    let points_for = |goal| advice.candidates(goal).into_iter().map(Point::from_iter);
    let mut points: Vec<_> = points_for(advice::Goal::Memory).collect();
    if !wants_less_memory(goal) {
        let leanest = points.into_iter().take(1);
        points = points_for(advice::Goal::Time).collect();
        let place = PLACE_OF_LEAN_GUESS.min(points.len());
        points.splice(place..place, leanest);
    }
    let mut reasons = IndexMap::new();
    for key in points.iter().flat_map(Point::keys) {
        if let Some(reason) = advice.reason(key) {
            reasons.insert(key.clone(), reason.to_owned());
        }
    }
    Ok(Derived { points, reasons })
}

/// Every allocator can trade memory for time in the same ways: with huge pages, with larger caches,
/// and by keeping free memory for longer. These are the two ends of each trade.
struct Trades {
    faster: &'static [&'static str],
    leaner: &'static [&'static str],
}

fn trades_of(family: Family) -> Trades {
    match family {
        Family::Weir => Trades {
            faster: &["huge_pages=always", "cache_size=1MiB purge_delay=60s pool.retain=64MiB"],
            leaner: &[
                "huge_pages=never",
                "huge_pages=never cache_size=8KiB purge_delay=10ms pool.retain=64KiB",
            ],
        },
        Family::Jemalloc => Trades {
            faster: &[
                "options.thp=always",
                "options.dirty_decay_ms=-1 options.tcache_max=262144",
                "options.thp=always options.metadata_thp=auto options.dirty_decay_ms=-1",
            ],
            leaner: &[
                "options.dirty_decay_ms=0",
                "options.narenas=1 options.tcache_max=4096 options.thp=never",
            ],
        },
        Family::Mimalloc => Trades {
            faster: &["options.purge_delay=-1 options.decommit_delay=1000"],
            leaner: &[
                "options.allow_thp=0",
                "options.purge_delay=0 options.decommit_delay=0 options.page_reset=1",
            ],
        },
        Family::Glibc => Trades {
            faster: &[
                "options.mmap_threshold=33554432 options.trim_threshold=1073741824 \
                 options.top_pad=16777216",
                "options.tcache_count=1024",
                "options.hugetlb=1 options.top_pad=16777216",
            ],
            leaner: &["options.mmap_threshold=65536 options.arena_max=1", "options.mxfast=0"],
        },
        Family::Other => Trades { faster: &[], leaner: &[] },
    }
}

/// The guesses that need no trace. They have only values that are on `axes`, since the allocator's
/// version may lack the others.
pub(super) fn usual(start: &AllocatorSpec, axes: &[Axis], goal: &Goal) -> Vec<Point> {
    let Trades { faster, leaner } = trades_of(start.family());
    let texts = if wants_less_memory(goal) {
        leaner.to_vec()
    } else {
        faster.iter().chain(leaner.first()).copied().collect()
    };
    let is_on_an_axis = |setting: &(String, String)| {
        places_of(axes, &Point::from([setting.clone()])).iter().any(Option::is_some)
    };
    let point_of = |text: &str| -> Point {
        let settings = text.split(' ').filter_map(|setting| setting.split_once('='));
        settings.map(|(key, value)| (key.into(), value.into())).filter(is_on_an_axis).collect()
    };
    texts.into_iter().map(point_of).collect()
}

/// The first point of each list, then the second of each, and so on.
pub(super) fn interleave(lists: &[Vec<Point>]) -> Vec<Point> {
    let longest = lists.iter().map(Vec::len).max().unwrap_or(0);
    (0..longest)
        .flat_map(|index| lists.iter().filter_map(move |list| list.get(index)))
        .cloned()
        .collect()
}

/// The points that the allocator takes, less those that repeat the start or an earlier one.
pub(super) fn distinct(start: &AllocatorSpec, points: Vec<Point>) -> Vec<Point> {
    let mut specs = vec![start.clone()];
    let mut kept = Vec::new();
    for point in points {
        if let Ok(applied) = apply_point(start, &point)
            && !specs.iter().any(|spec| have_same_settings(spec, &applied.spec))
        {
            specs.push(applied.spec);
            kept.push(applied.effective);
        }
    }
    kept
}
