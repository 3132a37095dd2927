//! Giving a thread its cache, and taking it back when the thread exits.

use core::ffi::c_void;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::cache::Cache;
use super::process::{ARENA, Process};
use crate::Range;
use crate::arch::{self, BINS_WORD, EMPTY_CACHE};
use crate::arena::without_permit;
use crate::pool::PoolClass;
use crate::range::pointer;
use crate::sync::Lock;
use crate::thread::{self, Flag};

pub(super) const MAX_SHARDS: usize = 128;
const SHARDS_PER_PROCESSOR: usize = 4;
/// The C library frees a few blocks after a thread's last destructor. A cache that was made for
/// those would never be taken back.
const FREES_BEFORE_A_CACHE: usize = 8;

pub(super) struct Registry {
    /// The threads that use each shard.
    users: [u32; MAX_SHARDS],
    /// The memory of exited threads' caches, for the next threads.
    idle: [Range; 8],
    idle_count: usize,
}

pub(super) static REGISTRY: Lock<Registry> =
    Lock::new(Registry { users: [0; _], idle: [Range::EMPTY; _], idle_count: 0 });

impl Registry {
    /// Picks the first of the least used shards, so a new thread inherits an exited one's spans.
    fn join(&mut self, process: &Process) -> u8 {
        let shards = (SHARDS_PER_PROCESSOR * process.processors).min(MAX_SHARDS);
        let index = (0..shards).min_by_key(|&index| self.users[index]).unwrap_or(0);
        self.users[index] += 1;
        process.open_shard(index as u8);
        index as u8
    }

    fn take_idle(&mut self) -> Option<Range> {
        self.idle_count = self.idle_count.checked_sub(1)?;
        Some(self.idle[self.idle_count])
    }
}

/// The calling thread's cache, if it has one.
#[inline]
pub(super) fn current() -> Option<&'static Cache> {
    let bins = arch::thread_word::<BINS_WORD>();
    // SAFETY: any other bins are the start of this thread's cache, which lasts until it exits.
    (bins != (&raw const EMPTY_CACHE).addr()).then(|| unsafe { &*pointer::<Cache>(bins) })
}

#[inline]
pub(super) fn cache_for_alloc() -> Option<&'static Cache> {
    current().or_else(create)
}

#[inline]
pub(super) fn cache_for_free() -> Option<&'static Cache> {
    current().or_else(|| (thread::count_bare_call() >= FREES_BEFORE_A_CACHE).then(create)?)
}

/// A thread that gets no cache uses the first shard directly.
#[cold]
fn create() -> Option<&'static Cache> {
    let process = Process::get();
    let key = EXIT_KEY.load(Relaxed);
    if key == NO_KEY || !process.is_buffered || Flag::EXITING.is_set() {
        return None;
    }
    // Starting the process may have allocated.
    if let Some(cache) = current() {
        return Some(cache);
    }
    let idle = REGISTRY.lock().take_idle();
    let memory =
        idle.or_else(|| without_permit(|| ARENA.alloc(process.limits.cache_size())).ok())?;
    let (shard, point) =
        (REGISTRY.lock().join(process), process.chosen.as_ref().and_then(|it| it.point()));
    ARENA.count_mutator_buffer(point.is_none().into());
    // SAFETY: the memory has the right size, and is nobody else's until `exit` gives it back.
    let cache = unsafe { Cache::new(memory, &process.limits, shard, point) };
    cache.epoch.set(super::pressure::epoch());
    arch::set_thread_word::<BINS_WORD>(memory.base);
    // This may allocate, so the cache is in place first. If it fails, the cache is never reused.
    // SAFETY: the key is valid.
    unsafe { libc::pthread_setspecific(key, memory.start().cast()) };
    current()
}

/// The key whose destructor tells of a thread's exit.
static EXIT_KEY: AtomicU32 = AtomicU32::new(NO_KEY);
const NO_KEY: u32 = u32::MAX;

pub(super) fn create_exit_key() {
    let mut key = 0;
    // SAFETY: writes only to `key`.
    if unsafe { libc::pthread_key_create(&mut key, Some(exit)) } == 0 {
        EXIT_KEY.store(key, Relaxed);
    }
}

/// After a `dlclose` of a library with this allocator in it, the destructor's code is gone.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = {
    extern "C" fn delete_exit_key() {
        let key = EXIT_KEY.swap(NO_KEY, Relaxed);
        if key != NO_KEY {
            // SAFETY: the key is ours.
            unsafe { libc::pthread_key_delete(key) };
        }
    }
    delete_exit_key
};

/// Later destructors may still allocate. They do so without a cache.
unsafe extern "C" fn exit(cache: *mut c_void) {
    Flag::EXITING.set(true);
    arch::set_thread_word::<BINS_WORD>((&raw const EMPTY_CACHE).expose_provenance());
    // SAFETY: `create` stored this thread's cache under the key, and nothing else points to it now.
    let cache = unsafe { &mut *cache.cast::<Cache>() };
    cache.flush_all();
    let had_point = cache.point.take().is_some();
    ARENA.count_mutator_buffer(-isize::from(!had_point));

    let (shard, memory) = (cache.shard, cache.memory);
    let mut registry = REGISTRY.lock();
    registry.users[usize::from(shard)] -= 1;
    let (is_deserted, slot) = (registry.users[usize::from(shard)] == 0, registry.idle_count);
    match registry.idle.get_mut(slot) {
        Some(idle) => (*idle, registry.idle_count) = (memory, slot + 1),
        // SAFETY: the memory came from the arena, and the cache is gone.
        None => unsafe { ARENA.free(memory) },
    }
    drop(registry);
    if is_deserted {
        Process::get().shard(shard).lock().class.trim(&ARENA);
    }
}

pub(super) fn release_idle_caches() {
    let mut registry = REGISTRY.lock();
    while let Some(memory) = registry.take_idle() {
        // SAFETY: the memory came from the arena, and its cache is gone.
        unsafe { ARENA.free(memory) };
    }
}
