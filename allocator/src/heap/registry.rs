//! The registry of all thread caches. It creates and destroys them, and spreads them over the shards.
//!
//! A thread normally destroys its cache as it exits. It misses that chance if it first allocates in
//! the last round of key destructors, or exits during a long `fork`. So the registry also looks,
//! now and then, for caches whose threads are gone. Its lock is only taken inside the fork gate.

use super::cache::Cache;
use super::configured_pool::ConfiguredPool;
use super::process::Process;
use super::shards::{self, ARENA, MAX_SHARDS};
use crate::arena::without_permit;
use crate::sync::Lock;
use crate::{Range, os};

/// With several shards for each processor, threads that run at the same time seldom share one.
const SHARDS_PER_PROCESSOR: usize = 4;
/// How many exited threads' cache memory is kept for the next threads.
const MAX_IDLE: usize = 8;
/// The search for the caches of threads that are gone runs when the number of caches has doubled and
/// grown by this many. So it costs each thread about two system calls, and most programs none.
const SEARCH_SLACK: usize = 16;

struct Registry {
    /// The list of all caches, through their registrations.
    first: Option<&'static Cache>,
    count: usize,
    count_at_next_search: usize,
    /// How many caches each shard has.
    shard_users: [u32; MAX_SHARDS],
    /// The memory of destroyed caches.
    idle: [Range; MAX_IDLE],
    idle_count: usize,
}

// SAFETY: through the list, a thread uses only the registration of another's cache, under the lock.
unsafe impl Send for Registry {}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    first: None,
    count: 0,
    count_at_next_search: SEARCH_SLACK,
    shard_users: [0; _],
    idle: [Range::EMPTY; _],
    idle_count: 0,
});

/// A cache and those after it. The one that was just yielded may be unlinked or destroyed.
fn caches_from(first: Option<&'static Cache>) -> impl Iterator<Item = &'static Cache> {
    core::iter::successors(first, |cache| cache.registration.next.get())
}

impl Registry {
    /// Picks the first of the least used shards, so a new thread inherits an exited one's spans.
    fn join_shard(&mut self, process: &Process) -> u8 {
        let shards = (SHARDS_PER_PROCESSOR * process.processors).min(MAX_SHARDS);
        let number = (0..shards).min_by_key(|&number| self.shard_users[number]).unwrap_or(0);
        self.shard_users[number] += 1;
        shards::open(number as u8, &process.config);
        number as u8
    }

    fn take_idle(&mut self) -> Option<Range> {
        self.idle_count = self.idle_count.checked_sub(1)?;
        Some(self.idle[self.idle_count])
    }

    fn link(&mut self, cache: &'static Cache) {
        cache.registration.previous.set(None);
        cache.registration.next.set(self.first);
        if let Some(first) = self.first {
            first.registration.previous.set(Some(cache));
        }
        self.first = Some(cache);
        self.count += 1;
    }

    fn unlink(&mut self, cache: &Cache) {
        let previous = cache.registration.previous.get();
        let next = cache.registration.next.get();
        match previous {
            Some(previous) => previous.registration.next.set(next),
            None => self.first = next,
        }
        if let Some(next) = next {
            next.registration.previous.set(previous);
        }
        self.count -= 1;
        self.count_at_next_search = self.count_at_next_search.min(2 * self.count + SEARCH_SLACK);
    }
}

/// Records the calling thread as the owner of a cache.
fn claim(cache: &Cache) {
    cache.registration.process_id.set(os::process_id());
    cache.registration.thread_id.set(os::thread_id());
}

/// Makes a cache for the calling thread, unless there is no memory for one.
pub(super) fn create_cache(process: &'static Process) -> Option<&'static Cache> {
    let mut registry = REGISTRY.lock();
    let is_search_due = registry.count >= registry.count_at_next_search;
    let idle = registry.take_idle();
    drop(registry);
    if is_search_due {
        destroy_abandoned_caches();
    }
    let limits = &process.cache_limits;
    let memory = match idle {
        Some(memory) => memory,
        None => without_permit(|| ARENA.alloc(Cache::size(limits))).ok()?,
    };
    let shard = REGISTRY.lock().join_shard(process);
    let point = process.configured_pool.and_then(ConfiguredPool::point);
    // A point counts itself as a buffer.
    if point.is_none() {
        ARENA.count_mutator_buffer(1);
    }
    // SAFETY: the memory has the right size, and is nobody else's until the cache is destroyed.
    let cache = unsafe { Cache::create_in(memory, limits, shard, point) };
    claim(cache);
    REGISTRY.lock().link(cache);
    Some(cache)
}

/// Whether more than one thread has a cache.
pub(super) fn has_several_caches() -> bool {
    REGISTRY.lock().count > 1
}

/// Gives back a cache's blocks and its own memory.
///
/// # Safety
/// The cache is registered, and nothing uses it again.
pub(super) unsafe fn destroy_cache(cache: *const Cache) {
    // SAFETY: the caller's promise.
    unsafe {
        REGISTRY.lock().unlink(&*cache);
        destroy_unlinked(cache);
    }
}

/// # Safety
/// The cache has left the list, and nothing uses it again.
unsafe fn destroy_unlinked(cache: *const Cache) {
    // SAFETY: the caller's promise. The cache's memory was writable when the cache was made in it.
    let cache = unsafe { &mut *crate::range::pointer::<Cache>(cache.addr()) };
    cache.flush_all();
    match cache.point.take() {
        Some(point) => drop(point),
        None => ARENA.count_mutator_buffer(-1),
    }
    let shard = cache.shard;
    let memory = cache.memory;

    let mut registry = REGISTRY.lock();
    registry.shard_users[usize::from(shard)] -= 1;
    let is_shard_unused = registry.shard_users[usize::from(shard)] == 0;
    let idle_count = registry.idle_count;
    if idle_count < MAX_IDLE {
        registry.idle[idle_count] = memory;
        registry.idle_count += 1;
    } else {
        // SAFETY: the memory came from the arena, and the cache is gone.
        unsafe { ARENA.free(memory) };
    }
    drop(registry);
    if is_shard_unused {
        shards::get(shard).trim();
    }
}

/// Destroys the caches for which `is_unused` is true.
///
/// # Safety
/// Nothing uses those again.
pub(super) unsafe fn destroy_caches_if(is_unused: impl Fn(&Cache) -> bool) {
    // They move to a list of their own, since destroying one takes the registry's lock.
    let mut first_unused = None;
    let mut registry = REGISTRY.lock();
    for cache in caches_from(registry.first).filter(|cache| is_unused(cache)) {
        registry.unlink(cache);
        cache.registration.next.set(first_unused);
        first_unused = Some(cache);
    }
    registry.count_at_next_search = 2 * registry.count + SEARCH_SLACK;
    drop(registry);
    for cache in caches_from(first_unused) {
        // SAFETY: the caller's promise.
        unsafe { destroy_unlinked(cache) };
    }
}

/// Destroys the caches whose threads are gone.
pub(super) fn destroy_abandoned_caches() {
    let process_id = os::process_id();
    // A cache that was inherited through a fork with no handlers, such as `_Fork`, has the ids of
    // the parent. Its thread may well be alive here under another.
    let is_abandoned = |cache: &Cache| {
        cache.registration.process_id.get() == process_id
            && os::is_thread_gone(cache.registration.thread_id.get())
    };
    // SAFETY: a thread that is gone uses nothing.
    unsafe { destroy_caches_if(is_abandoned) };
}

/// Gives the arena the memory that is kept for new threads' caches.
pub(super) fn release_idle_memory() {
    let mut registry = REGISTRY.lock();
    while let Some(memory) = registry.take_idle() {
        // SAFETY: the memory came from the arena, and its cache is gone.
        unsafe { ARENA.free(memory) };
    }
}

/// In the child of a `fork`, keeps only the calling thread's cache. What the others held is lost to
/// the child, since their threads may have been halfway through a fast path.
pub(super) fn keep_only(own: Option<&'static Cache>) {
    let mut registry = REGISTRY.lock();
    registry.first = None;
    registry.count = 0;
    registry.count_at_next_search = SEARCH_SLACK;
    registry.shard_users.fill(0);
    if let Some(cache) = own {
        claim(cache);
        registry.link(cache);
        registry.shard_users[usize::from(cache.shard)] = 1;
    }
}
