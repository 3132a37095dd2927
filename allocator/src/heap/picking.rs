//! Decides which new blocks are sampled or guarded. While either is on, every allocation comes here.

use core::alloc::Layout;

use super::cache::{self, Cache};
use super::process::Process;
use super::rates::{Pick, Random};
use super::samples::counted_size;
use super::shards::{self, ARENA};
use super::{profiling, reclaim, threads};
use crate::arena::{Grant, without_permit};
use crate::size_class::class_of;
use crate::sync::gate;

/// Serves a request of this class from the thread's bins, if it has a meter, and this request is not
/// picked.
#[inline(always)]
pub(super) fn pop_ordinary(class: usize) -> Option<*mut u8> {
    // Only the slow path writes a profile, and a loop that its bins can serve seldom gets there.
    if profiling::is_requested() {
        return None;
    }
    cache::current()?.pop_ordinary(class)
}

/// Counts a request, and says what its block is to be.
#[inline]
pub(super) fn pick(layout: Layout) -> Pick {
    // This starts the heap, so that a program's first block has its chance too.
    let meter = threads::cache_for_alloc().and_then(Cache::meter);
    let Some(process) = Process::if_started().filter(|process| process.rates.is_on()) else {
        return Pick::Ordinary;
    };
    match (meter, class_of(layout)) {
        (Some(meter), Some(class)) => meter.pick(class, process.rates),
        (Some(meter), None) => process.rates.pick(layout.size(), &meter.random),
        (None, _) => process.rates.pick(counted_size(layout), &Random::new()),
    }
}

/// Gives a small request a span of its own, as a sample needs. It never withdraws from the
/// reservoir, since the request can be served without a sample.
#[cold]
pub(super) fn grant_span(layout: Layout) -> Option<Grant> {
    let _pass = gate::try_enter()?;
    let cache = cache::current();
    reclaim::do_due_work(cache);
    let shard = shards::get(cache.map_or(0, |cache| cache.shard));
    without_permit(|| {
        ARENA.admit().ok()?;
        shard.with(|pool| pool.class.alloc_large(&ARENA, layout)).ok()
    })
}
