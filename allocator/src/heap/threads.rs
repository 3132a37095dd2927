//! Giving a thread its cache at its first calls, and taking it back when the thread exits.

use core::ffi::c_void;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::Once;

use super::cache::{self, Cache};
use super::process::{Process, PurgeThread};
use super::shards::ARENA;
use super::{fork, purge_thread, registry};
use crate::arena::Purger;
use crate::bins::NO_BINS;
use crate::os;
use crate::sync::gate;
use crate::thread::{self, Field, Flag};

/// A thread that has only freed gets a cache after this many frees. The C library frees a few blocks
/// after a thread's last destructor, and no destructor would take back a cache made for those.
const FREES_BEFORE_A_CACHE: u8 = 8;

/// The pthread key whose destructor tells of a thread's exit.
static EXIT_KEY: AtomicU32 = AtomicU32::new(NO_KEY);
const NO_KEY: u32 = u32::MAX;

/// Whether no further thread can get a cache: the parameters say so, or there is no exit key.
static ARE_CACHES_OFF: AtomicBool = AtomicBool::new(false);

/// Whether some thread has been given a cache.
static HAS_HAD_A_CACHE: AtomicBool = AtomicBool::new(false);

/// The calling thread's cache, which is created if need be. The caller is not inside the fork gate.
#[inline]
pub(super) fn cache_for_alloc() -> Option<&'static Cache> {
    cache::current().or_else(create_cache)
}

/// As [`cache_for_alloc`], but a thread's first few frees create no cache.
#[inline]
pub(super) fn cache_for_free() -> Option<&'static Cache> {
    cache::current().or_else(|| {
        let frees = Field::FREES_WITHOUT_CACHE.get();
        Field::FREES_WITHOUT_CACHE.set(frees.saturating_add(1));
        if frees >= FREES_BEFORE_A_CACHE { create_cache() } else { None }
    })
}

/// A thread that gets no cache uses the first shard directly.
#[cold]
fn create_cache() -> Option<&'static Cache> {
    if Flag::EXITING.is_set() || ARE_CACHES_OFF.load(Relaxed) {
        return None;
    }
    let pass = gate::try_enter()?;
    let process = Process::get();
    let Some(key) = exit_key().filter(|_| process.is_buffered) else {
        ARE_CACHES_OFF.store(true, Relaxed);
        return None;
    };
    let cache = registry::create_cache(process)?;
    use_bins_of(cache, process);
    // Threads of different shards then also write different cache lines of the fork gate.
    Field::GATE_SLOT.set(cache.shard);
    let is_first = !HAS_HAD_A_CACHE.load(Relaxed);
    if !is_first && process.purge_thread == PurgeThread::Never {
        ARENA.set_purger(Purger::OtherThreads);
    }
    drop(pass);

    // Both calls below may allocate, so they come last.
    // SAFETY: the key is valid. If the call fails, the registry finds the cache after the exit.
    let error = os::preserving_errno(|| unsafe {
        libc::pthread_setspecific(key, core::ptr::from_ref(cache).cast())
    });
    if error == 0 && cache.registration.is_of_main_thread() {
        purge_thread::set_main_watched(true);
    }
    if is_first {
        HAS_HAD_A_CACHE.store(true, Relaxed);
    } else {
        purge_thread::note_new_thread();
        // This is a second thread. Another library's constructor may have started it, and may fork
        // before ours has run.
        fork::register_handlers();
    }
    Some(cache)
}

/// Points the fast path at the calling thread's new cache.
fn use_bins_of(cache: &'static Cache, process: &Process) {
    // The cache starts with its bins.
    let bins = core::ptr::from_ref(cache).cast();
    if !process.rates.is_on() {
        // SAFETY: the cache is this thread's until `at_thread_exit`.
        return unsafe { thread::set_bins(bins) };
    }
    cache.add_meter(process.rates);
    let metered = cache.meter().map_or(&NO_BINS, |meter| &meter.closed_bins);
    // SAFETY: so is its meter.
    unsafe { thread::set_metered_bins(metered, bins) };
}

fn exit_key() -> Option<libc::pthread_key_t> {
    static CREATION: Once = Once::new();
    CREATION.call_once(|| {
        let mut key = 0;
        // SAFETY: writes only to `key`.
        if unsafe { libc::pthread_key_create(&mut key, Some(at_thread_exit)) } == 0 {
            EXIT_KEY.store(key, Relaxed);
        }
    });
    Some(EXIT_KEY.load(Relaxed)).filter(|&key| key != NO_KEY)
}

/// Stops the destructor from being called, since its code is about to be unloaded.
pub(super) fn delete_exit_key() {
    ARE_CACHES_OFF.store(true, Relaxed);
    let key = EXIT_KEY.swap(NO_KEY, Relaxed);
    if key != NO_KEY {
        // SAFETY: the key is ours.
        unsafe { libc::pthread_key_delete(key) };
    }
}

/// The exit key's destructor. Later destructors may still allocate, and do so without a cache.
unsafe extern "C" fn at_thread_exit(cache: *mut c_void) {
    Flag::EXITING.set(true);
    if cache::current().is_some_and(|cache| cache.registration.is_of_main_thread()) {
        purge_thread::set_main_watched(false);
    }
    // SAFETY: these bins are always valid, and are never written.
    unsafe { thread::set_bins(&raw const NO_BINS) };
    // A fork handler may be waiting for this thread to end. The registry then finds the cache later.
    if let Some(_pass) = gate::try_enter() {
        // SAFETY: `create_cache` stored this thread's cache under the key, and it has let go of it.
        unsafe { registry::destroy_cache(cache.cast()) };
        purge_thread::note_exiting_thread();
    }
}
