//! Decides which new blocks are sampled or guarded. While either is on, every allocation that is not
//! served by its thread's meter comes here.

use core::alloc::Layout;

use super::cache::{self, Cache};
use super::process::Process;
use super::rates::{Pick, Random};
use super::samples::counted_size;
use super::shards::{self, ARENA};
use super::{reclaim, threads};
use crate::arena::{Grant, without_permit};
use crate::size_class::class_of;
use crate::sync::gate;

/// Serves a request from the thread's own blocks, if it has some and this request is not picked.
#[inline]
pub(super) fn alloc_ordinary(layout: Layout) -> Option<*mut u8> {
    cache::current()?.alloc_ordinary(class_of(layout)?)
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

/// Lets the fast path serve the next ordinary requests of this layout's class.
#[inline]
pub(super) fn fill_meter(layout: Layout) {
    if let Some(class) = class_of(layout)
        && let Some(cache) = cache::current()
    {
        cache.fill_meter(class);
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
