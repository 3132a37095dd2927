//! What the heap does at the end of each period of decay, which lasts `purge_delay`.
//!
//! The arena purges the spare memory that lay unused throughout. Then the caches of threads that
//! were idle throughout are emptied, and each shard gives back what it did not use. Last, the holes
//! in the shards' slabs are purged, a few slabs at a time.
//!
//! The purge thread does this if there is one, and otherwise whichever slow path comes first. Every
//! caller is inside the fork gate, and holds no lock.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize, fence};

use super::cache::{self, Cache, ClaimedCaches};
use super::shards::{self, ARENA, MAX_SHARDS};
use super::{pressure, registry};

/// The arena's count of ended periods when the shards last decayed. If the arena's is now
/// different, they are due to decay again.
static DECAYED_PERIOD: AtomicU32 = AtomicU32::new(0);

/// How many shards may still have holes to purge in this period. They are done from the last.
static SHARDS_WITH_HOLES: AtomicUsize = AtomicUsize::new(0);

/// Whether there is work to do now.
#[inline]
pub(super) fn is_due() -> bool {
    ARENA.is_decay_due() || ARENA.ended_periods() != DECAYED_PERIOD.load(Relaxed)
}

/// Whether there is work to do, now or at the end of a period.
pub(super) fn is_pending() -> bool {
    ARENA.time_until_decay().is_some() || is_due() || SHARDS_WITH_HOLES.load(Relaxed) > 0
}

/// Does all that is due.
#[cold]
pub(super) fn run() {
    while step() {}
}

/// Does some of what is due, and says whether there is more.
pub(super) fn step() -> bool {
    if ARENA.is_decay_due() {
        ARENA.decay();
    }
    let period = ARENA.ended_periods();
    let last_decayed = DECAYED_PERIOD.swap(period, Relaxed);
    if last_decayed != period {
        end_period();
    }
    purge_some_holes()
}

fn end_period() {
    pressure::read_limit_if_any();
    // Note which shards were unused before the caches are emptied, since that would count as a use.
    for shard in shards::all() {
        shard.with(|pool| pool.class.prepare_decay());
    }
    // A thread that is busy flushes its own cache. That will decay in a later period.
    cache::request_flushes();
    empty_caches_if(Cache::has_been_idle);
    for shard in shards::all() {
        shard.with(|pool| pool.class.decay(&ARENA));
    }
    SHARDS_WITH_HOLES.store(MAX_SHARDS, Relaxed);
}

/// Purges a batch of holes, if any are left. Says whether it did.
fn purge_some_holes() -> bool {
    let mut count = SHARDS_WITH_HOLES.load(Relaxed);
    while count > 0 {
        let shard = shards::if_open(count - 1);
        if shard.is_some_and(|shard| shard.with(|pool| pool.class.purge_stale_holes(&ARENA))) {
            return true;
        }
        count -= 1;
        SHARDS_WITH_HOLES.store(count, Relaxed);
    }
    false
}

/// Takes the blocks out of those caches of other threads for which `is_chosen` is true.
pub(super) fn empty_caches_if(is_chosen: fn(&Cache) -> bool) {
    // Either this sees a bin that has just been opened, or its thread sees that the period has ended.
    fence(SeqCst);
    let own = cache::current().map(core::ptr::from_ref);
    let mut claimed = ClaimedCaches::default();
    registry::for_each_cache(|cache| {
        if cache.has_open_bins() && own != Some(cache) && is_chosen(cache) {
            claimed.try_add(cache);
        }
    });
    let was_refused = !claimed.empty_all();

    let mut is_any_left = false;
    registry::for_each_cache(|cache| is_any_left |= cache.has_open_bins());
    // Come back for the caches that are left, unless the kernel refuses the barrier that emptying
    // them needs.
    if is_any_left && !was_refused {
        ARENA.request_visit();
    }
}

/// Whether more than one thread has a cache.
pub(super) fn has_several_caches() -> bool {
    registry::cache_count() > 1
}
