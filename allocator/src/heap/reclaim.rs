//! Taking memory back from the caches and the shards: as time passes, and before a refusal.
//!
//! There is no background thread, so each slow path does whatever is due.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::cache::{self, Cache};
use super::process::Process;
use super::shards::{self, ARENA, Origin};
use super::{low_memory, registry, standalone};
use crate::arena::map::{self, NO_SPAN};
use crate::classes::msc::LARGE;
use crate::pool::PoolClass;
use crate::sync::gate;

/// The arena's count of ended periods of decay, when the shards last followed it.
static DECAYED_PERIOD: AtomicU32 = AtomicU32::new(0);

/// Does the work that is due. The caller is inside the fork gate, and holds no lock.
#[inline]
pub(super) fn do_due_work(own_cache: Option<&Cache>) {
    if standalone::take_change() {
        finish_deferred_work();
    }
    if ARENA.is_decay_due() {
        ARENA.decay();
    }
    if ARENA.ended_periods() != DECAYED_PERIOD.load(Relaxed) {
        decay_shards();
    }
    if let Some(cache) = own_cache {
        cache.flush_if_requested();
    }
}

/// Ends the shards' period of decay, unless another thread does.
#[cold]
fn decay_shards() {
    let period = ARENA.ended_periods();
    let last_decayed = DECAYED_PERIOD.swap(period, Relaxed);
    if last_decayed != period {
        // What the caches give back will decay in a later period.
        cache::request_flushes();
        for shard in shards::all() {
            shard.with(|pool| pool.class.decay(&ARENA));
        }
    }
}

/// Catches up with what threads did while the fork gate was closed to them.
#[cold]
fn finish_deferred_work() {
    for block in standalone::take_deferred() {
        // SAFETY: the program has freed the block.
        unsafe { free_without_cache(block) };
    }
    ARENA.count_outside(standalone::total_size);
}

/// Gives a block straight to its pool. The caller is inside the fork gate.
///
/// # Safety
/// The block is live, has no tag of the kind `STANDALONE`, and is not used again.
#[inline]
pub(super) unsafe fn free_without_cache(block: usize) {
    // SAFETY: the caller's promise; and the block's tag says what it is.
    unsafe {
        match map::tag(block).kind {
            NO_SPAN => Process::get().pool_of_untagged(block).free(None, block),
            LARGE => shards::give_large(block),
            class => shards::give_blocks(class.into(), &mut [block], Origin::Program),
        }
    }
}

/// Gives the arena all that is free, but for what live threads' caches hold. Those are asked to
/// follow. The caller is inside the fork gate, and holds no lock.
pub(super) fn reclaim_all() {
    cache::request_flushes();
    do_due_work(cache::current());
    registry::destroy_abandoned_caches();
    for shard in shards::all() {
        shard.with(|pool| pool.class.trim(&ARENA));
    }
    if let Some(pool) = Process::get().configured_pool {
        pool.trim();
    }
}

/// As [`reclaim_all`], for a caller outside the fork gate. It does nothing if it is turned away.
pub(super) fn try_reclaim_all() {
    if let Some(_pass) = gate::try_enter() {
        reclaim_all();
    }
}

/// Tries a request that has failed once more after reclaiming, and once more after the low-memory
/// handler. The caller is not inside the fork gate.
#[cold]
pub(super) fn retry_before_refusal<T>(size: usize, request: impl Fn() -> Option<T>) -> Option<T> {
    try_reclaim_all();
    if let Some(served) = request() {
        return Some(served);
    }
    if !low_memory::run_handler(size) {
        return None;
    }
    try_reclaim_all();
    request()
}
