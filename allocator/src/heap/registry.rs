//! The registry of all thread caches. It creates and destroys them, and spreads them over the shards.
//! Each shard has its own list, so threads that start and exit share no lock.
//!
//! A thread normally destroys its cache as it exits, in the destructor of a pthread key. It misses
//! that chance if it first allocates in the C library's last round of such destructors, or exits
//! during a long `fork`. So the registry also looks, now and then, for caches whose threads are
//! gone. Its locks are only taken inside the fork gate.

use core::alloc::Layout;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::borrowing::borrow;
use super::cache::{self, Cache};
use super::configured_pool::ConfiguredPool;
use super::process::Process;
use super::shards::{self, ARENA, MAX_SHARDS};
use crate::arch::CacheLine;
use crate::arena::without_permit;
use crate::os;
use crate::pool::{Direct, Manual};
use crate::range::{Range, pointer};
use crate::sync::Lock;

/// With several shards for each processor, threads that run at the same time seldom share one.
const SHARDS_PER_PROCESSOR: usize = 4;
/// A list is searched for the caches of threads that are gone when it has doubled and grown by this
/// many. So the search costs each thread about two system calls, and most programs none.
const SEARCH_SLACK: usize = 2;

/// The caches of one shard.
struct CacheList {
    /// The others follow through their registrations.
    first: Option<&'static Cache>,
    count: usize,
    /// The count after the latest search, or the lowest since.
    count_after_search: usize,
    _line: CacheLine,
}

// SAFETY: through the list, a thread uses only those fields of another's cache that are meant for it.
unsafe impl Send for CacheList {}

static LISTS: [Lock<CacheList>; MAX_SHARDS] = [const { Lock::new(CacheList::EMPTY) }; _];

/// How many caches each shard has. The counts lie together, so that a new thread reads few cache
/// lines.
static SHARD_USERS: [AtomicU32; MAX_SHARDS] = [const { AtomicU32::new(0) }; _];

/// A cache and those after it. The one that was just yielded may be unlinked or destroyed.
fn caches_from(first: Option<&'static Cache>) -> impl Iterator<Item = &'static Cache> {
    core::iter::successors(first, |cache| cache.registration.next.get())
}

impl CacheList {
    const EMPTY: Self = Self { first: None, count: 0, count_after_search: 0, _line: CacheLine };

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
        self.count_after_search = self.count_after_search.min(self.count);
    }

    fn is_search_due(&self) -> bool {
        self.count > 2 * self.count_after_search + SEARCH_SLACK
    }
}

/// Joins the first of the least used shards, so a new thread inherits an exited one's spans. If
/// there is no memory to open that, it joins shard 0.
fn join_shard(process: &Process) -> u8 {
    let shards = (SHARDS_PER_PROCESSOR * process.processors).min(MAX_SHARDS);
    loop {
        let users = (0..shards).map(|number| (SHARD_USERS[number].load(Relaxed), number));
        let (fewest, number) = users.min().unwrap_or_default();
        if !shards::open(number as u8, &process.config, borrow) {
            SHARD_USERS[0].fetch_add(1, Relaxed);
            return 0;
        }
        // This fails if another new thread has picked the same shard.
        if SHARD_USERS[number].compare_exchange(fewest, fewest + 1, Relaxed, Relaxed).is_ok() {
            return number as u8;
        }
    }
}

/// Says whether the shard is now unused.
fn leave_shard(number: u8) -> bool {
    SHARD_USERS[usize::from(number)].fetch_sub(1, Relaxed) == 1
}

/// Records the calling thread as the owner of a cache.
fn record_owner(cache: &Cache) {
    cache.registration.process_id.set(os::process_id());
    cache.registration.thread_id.set(os::thread_id());
}

/// Makes a cache for the calling thread, unless there is no memory for one.
pub(super) fn create_cache(process: &'static Process) -> Option<&'static Cache> {
    create_cache_on(join_shard(process), process)
}

/// Makes a cache on a shard that the thread has joined. It is out of line, since the smallest
/// thread stack has no room both for its locals and for opening a shard.
#[inline(never)]
fn create_cache_on(shard: u8, process: &'static Process) -> Option<&'static Cache> {
    let limits = &process.cache_limits;
    let memory = shards::get(shard)
        .with(|pool| without_permit(|| pool.class.alloc(&ARENA, Layout::new::<Cache>())));
    let Ok(memory) = memory else {
        leave_shard(shard);
        return None;
    };
    let point = process.configured_pool.and_then(ConfiguredPool::point);
    // The reservoir keeps a grain for each mutator buffer, and a cache counts as one. If the cache
    // has an allocation point, making that has already added to the count.
    if point.is_none() {
        ARENA.count_mutator_buffer(1);
    }
    // SAFETY: the memory has the right layout, and is nobody else's until the cache is destroyed.
    let cache = unsafe { Cache::create_in(pointer(memory.base), limits, shard, point) };
    record_owner(cache);

    let mut list = LISTS[usize::from(shard)].lock();
    list.link(cache);
    let is_search_due = list.is_search_due();
    drop(list);
    if is_search_due {
        // SAFETY: a thread that is gone uses nothing.
        unsafe { destroy_listed_if(&LISTS[usize::from(shard)], is_abandoned) };
    }
    Some(cache)
}

/// Gives back a cache's blocks and its own memory.
///
/// # Safety
/// The cache is registered, and nothing uses it again.
pub(super) unsafe fn destroy_cache(cache: *const Cache) {
    // SAFETY: the caller's promise.
    unsafe {
        LISTS[usize::from((*cache).shard)].lock().unlink(&*cache);
        destroy_unlinked(cache);
    }
}

/// # Safety
/// The cache has left its list, and nothing uses it again.
unsafe fn destroy_unlinked(cache: *const Cache) {
    let memory = Range::at(cache.addr(), size_of::<Cache>());
    // SAFETY: the caller's promise, once no other thread has a claim. The cache's memory was writable
    // when the cache was made in it.
    let cache = unsafe {
        (*cache).wait_for_claimer();
        &mut *pointer::<Cache>(memory.base)
    };
    cache.flush_all();
    cache.remove_meter();
    match cache.point.take() {
        Some(point) => drop(point),
        None => ARENA.count_mutator_buffer(-1),
    }
    let shard = cache.shard;
    let is_shard_unused = leave_shard(shard);
    shards::get(shard).with(|pool| {
        // SAFETY: the memory came from this pool, and the cache is gone.
        unsafe { pool.class.free(&ARENA, memory) };
        if is_shard_unused {
            pool.class.release_empty_spans(&ARENA);
        }
    });
}

/// Destroys the caches of one list for which `is_unused` is true.
///
/// # Safety
/// Nothing uses those again.
unsafe fn destroy_listed_if(list: &Lock<CacheList>, is_unused: fn(&Cache) -> bool) {
    // They move to a list of their own, so that the lock is not held while they are destroyed.
    let mut first_unused = None;
    let mut list = list.lock();
    for cache in caches_from(list.first).filter(|cache| is_unused(cache)) {
        list.unlink(cache);
        cache.registration.next.set(first_unused);
        first_unused = Some(cache);
    }
    list.count_after_search = list.count;
    drop(list);
    for cache in caches_from(first_unused) {
        // SAFETY: the caller's promise.
        unsafe { destroy_unlinked(cache) };
    }
}

/// The numbers of the shards that have caches.
fn shards_in_use() -> impl Iterator<Item = usize> {
    (0..MAX_SHARDS).filter(|&number| SHARD_USERS[number].load(Relaxed) > 0)
}

/// How many caches there are.
pub(super) fn cache_count() -> u32 {
    SHARD_USERS.iter().map(|users| users.load(Relaxed)).sum()
}

/// Shows `visit` each cache, under the lock of its list.
pub(super) fn for_each_cache(mut visit: impl FnMut(&'static Cache)) {
    for number in shards_in_use() {
        let list = LISTS[number].lock();
        caches_from(list.first).for_each(&mut visit);
    }
}

/// Destroys the caches for which `is_unused` is true.
///
/// # Safety
/// Nothing uses those again.
pub(super) unsafe fn destroy_caches_if(is_unused: fn(&Cache) -> bool) {
    for number in shards_in_use() {
        // SAFETY: the caller's promise.
        unsafe { destroy_listed_if(&LISTS[number], is_unused) };
    }
}

/// Whether a cache's thread is gone. A cache that was inherited through a fork with no handlers, such
/// as `_Fork`, has the ids of the parent, and its thread may well be alive here under another.
fn is_abandoned(cache: &Cache) -> bool {
    // The process is checked last, since a signal handler may fork between the two.
    os::is_thread_gone(cache.registration.thread_id.get())
        && cache.registration.process_id.get() == os::process_id()
}

/// Destroys the caches whose threads are gone.
pub(super) fn destroy_abandoned_caches() {
    // SAFETY: a thread that is gone uses nothing.
    unsafe { destroy_caches_if(is_abandoned) };
}

/// In the child of a `fork`, keeps only the calling thread's cache. What the others held is lost to
/// the child, since their threads may have been halfway through a fast path.
pub(super) fn keep_only(own: Option<&'static Cache>) {
    for number in shards_in_use() {
        *LISTS[number].lock() = CacheList::EMPTY;
        SHARD_USERS[number].store(0, Relaxed);
    }
    cache::forget_others(own);
    if let Some(cache) = own {
        record_owner(cache);
        LISTS[usize::from(cache.shard)].lock().link(cache);
        SHARD_USERS[usize::from(cache.shard)].store(1, Relaxed);
    }
}
