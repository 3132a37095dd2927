//! Taking memory back from the caches and the shards: when a slow path finds that due, when the
//! program asks, and before a refusal.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::cache::{self, Cache, budget};
use super::process::Process;
use super::shards::{self, ARENA, Origin};
use super::{decay, low_memory, pressure, purge_thread, registry, samples, standalone};
use crate::arena::Purger;
use crate::arena::map::{self, NO_SPAN};
use crate::classes::msc::LARGE;
use crate::os;
use crate::pool::PoolClass;
use crate::sync::gate;
use crate::thread::Field;

/// If the purge thread is this many milliseconds late, a slow path does its work. It may be starved
/// of the processor, or be missing from the child of a `_Fork`.
const PURGE_THREAD_GRACE: u64 = 1000;

/// While the caches' budget is short, a thread that takes no slow path for this many milliseconds
/// counts as idle. Emptying and refilling a cache takes about a thousandth of that.
const IDLE_UNDER_SHORTAGE: u64 = 20;

/// Does the work that is due. The caller is inside the fork gate, and holds no lock.
#[inline(always)]
pub(super) fn do_due_work(own_cache: Option<&Cache>) {
    if standalone::take_change() {
        finish_deferred_work();
    }
    if is_decay_left_to_caller() && decay::is_due() {
        decay::run();
    }
    if ARENA.has_requests() {
        serve_arena(own_cache);
    }
    if budget::is_short() {
        relieve_budget();
    }
    if let Some(cache) = own_cache {
        cache.flush_if_requested();
    }
}

/// Whether this thread must look for decay that is due. If there is a purge thread, it must only
/// when that is late. It checks once in 256 slow calls, to spare reading the clock.
#[inline]
fn is_decay_left_to_caller() -> bool {
    if ARENA.purger() != Purger::PurgeThread {
        return true;
    }
    let calls = Field::SLOW_CALLS.get().wrapping_add(1);
    Field::SLOW_CALLS.set(calls);
    calls == 0 && ARENA.is_decay_overdue(PURGE_THREAD_GRACE)
}

/// Does what the arena has asked for.
#[cold]
fn serve_arena(own_cache: Option<&Cache>) {
    if ARENA.is_limit_reading_due() {
        let is_near_limit = pressure::read_limit();
        if is_near_limit {
            trim();
        }
    }
    if ARENA.is_lazy_free_due() {
        if let Some(cache) = own_cache {
            cache.bypass_after_purge();
        }
        // The process has got a second thread, but no purge thread yet. That would have purged, and
        // a lazy free leaves the memory resident. So purge now.
        if purge_thread::is_overdue() {
            trim();
        }
        ARENA.free_spare_lazily();
    }
}

/// Empties the caches of idle threads, so that busy ones can have their part of the budget.
#[cold]
fn relieve_budget() {
    static NEXT_TIME: AtomicU64 = AtomicU64::new(0);
    let now = os::now();
    let postpone_if_due = |next| (now >= next).then_some(now + IDLE_UNDER_SHORTAGE);
    if NEXT_TIME.fetch_update(Relaxed, Relaxed, postpone_if_due).is_ok() {
        budget::forget_shortage();
        decay::empty_caches_if(Cache::has_been_idle);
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
            LARGE => {
                samples::remove(map::descriptor(block));
                shards::give_large(block);
            }
            class => shards::give_blocks(class.into(), &mut [block], Origin::Program),
        }
    }
}

/// Gives the system every free page, and says whether there was any. The caller is inside the fork
/// gate, and holds no lock.
pub(super) fn trim() -> bool {
    let committed = ARENA.stats().committed;
    reclaim_all();
    let mut had_holes = false;
    for shard in shards::all() {
        had_holes |= shard.with(|pool| pool.class.purge_all_holes(&ARENA));
    }
    let had_spare = ARENA.trim();
    had_holes || had_spare || ARENA.stats().committed < committed
}

/// Gives the arena all that is free. A thread whose cache cannot be emptied now is asked to flush
/// it. The caller is inside the fork gate, and holds no lock.
pub(super) fn reclaim_all() {
    cache::request_flushes();
    if standalone::take_change() {
        finish_deferred_work();
    }
    if let Some(cache) = cache::current() {
        cache.flush_if_requested();
    }
    registry::destroy_abandoned_caches();
    decay::empty_caches_if(|_| true);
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
    reclaim_before_refusal();
    if let Some(served) = request() {
        return Some(served);
    }
    if !low_memory::run_handler(size) {
        return None;
    }
    reclaim_before_refusal();
    request()
}

/// As [`try_reclaim_all`], but it also trims the program's own pools that share the arena.
fn reclaim_before_refusal() {
    if let Some(_pass) = gate::try_enter() {
        ARENA.trim_pools();
        reclaim_all();
    }
}
