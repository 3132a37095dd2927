//! Taking cached memory back: as time passes, and before a request is refused.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use super::process::{ARENA, Process};
use super::threads;
use crate::thread::Flag;
use crate::{Pool, os, with_permit};

/// How long a thread waits for another's handler, in milliseconds. That handler may in turn be
/// waiting for a lock of the program's which this thread holds.
const PATIENCE: u32 = 1000;

static HANDLER: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());
static IS_HANDLING: AtomicBool = AtomicBool::new(false);
/// Counts the periods of decay. A thread flushes its cache when it sees a new one.
static EPOCH: AtomicU32 = AtomicU32::new(0);

pub(super) fn epoch() -> u32 {
    EPOCH.load(Relaxed)
}

/// Called on every slow path, with no lock held.
#[inline]
pub(super) fn tick() {
    if ARENA.is_due() {
        core::hint::cold_path();
        ARENA.decay();
        EPOCH.fetch_add(1, Relaxed);
        Process::get().shards().for_each(Pool::trim);
    }
    if let Some(cache) = threads::current().filter(|cache| cache.epoch.get() != epoch()) {
        core::hint::cold_path();
        cache.epoch.set(epoch());
        cache.flush_all();
    }
}

/// Gives the arena all but what is in other threads' caches, and asks those to follow.
pub(super) fn reclaim() {
    let (process, epoch) = (Process::get(), EPOCH.fetch_add(1, Relaxed).wrapping_add(1));
    if let Some(cache) = threads::current() {
        cache.epoch.set(epoch);
        cache.flush_all();
    }
    threads::release_idle_caches();
    process.shards().for_each(Pool::trim);
    process.chosen.iter().for_each(|chosen| chosen.trim());
}

pub(super) fn set_handler(handler: Option<fn(usize)>) {
    HANDLER.store(handler.map_or(core::ptr::null_mut(), |it| it as *mut ()), Release);
}

#[cold]
pub(super) fn before_refusal<T>(size: usize, retry: impl Fn() -> Option<T>) -> Option<T> {
    let reclaim_and_retry = || {
        reclaim();
        retry()
    };
    reclaim_and_retry().or_else(|| run_handler(size).then(reclaim_and_retry)?)
}

/// Says whether a handler ran. Being `extern "C"`, it aborts the program if the handler unwinds.
extern "C" fn run_handler(size: usize) -> bool {
    let handler = HANDLER.load(Acquire);
    if handler.is_null() || Flag::IN_HANDLER.is_set() {
        return false;
    }
    let take_turn = |_| {
        !IS_HANDLING.swap(true, Acquire) || {
            os::sleep_a_millisecond();
            false
        }
    };
    if (0..PATIENCE).any(take_turn) {
        // SAFETY: `set_handler` stored a function of this type.
        let handler = unsafe { core::mem::transmute::<*mut (), fn(usize)>(handler) };
        Flag::IN_HANDLER.with_value(true, || with_permit(|| handler(size)));
        IS_HANDLING.store(false, Release);
    }
    true
}

pub(super) fn forget_other_threads() {
    IS_HANDLING.store(Flag::IN_HANDLER.is_set(), Release);
}
