//! The process's arena, and its shards: the `msc` pools behind the thread caches.
//!
//! Threads spread over the shards, so that a shard's lock is seldom wanted by two. Any thread can
//! free into any shard, so memory comes back even if the thread that took it is idle or gone. A free
//! waits for a locked shard for a few microseconds at most. Then it leaves its blocks in the shard's
//! inbox, for the holder of the lock. A shard's lock is only taken inside the fork gate.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize, fence};

use super::standalone::{self, NO_SHARD};
use crate::arch::CacheLine;
use crate::arena::map::{self, NO_SPAN};
use crate::classes::Msc;
use crate::classes::msc::{Borrow, Freed, LARGE, LeaseTerms};
use crate::params::{Config, PURGE_DELAY};
use crate::pool::PoolState;
use crate::range::{align_up, pointer};
use crate::size_class::block_size;
use crate::sync::protocol::{self, inbox};
use crate::sync::{Guard, OnceInPlace};
use crate::{Arena, Checked, Pool, PoolStats, misuse, os};

/// The most shards, however many processors there are.
pub(super) const MAX_SHARDS: usize = 128;

/// How many blocks from an inbox go back to their slabs in one batch.
const INBOX_BATCH: usize = 64;

/// A flush waits for a locked shard for this many short pauses for each of its blocks. That is about
/// what the inbox would cost, where each block's cache line goes to another core and back. With no
/// waiting, `channels` of `bench/` takes an eighth more time.
const SPINS_PER_BLOCK: usize = 4;
/// The most such pauses. A holder that needs longer is doing other work, or has lost its processor.
const MAX_SPINS: usize = 256;

pub(super) static ARENA: Arena = Arena::for_process();

/// An `msc` pool, with what other threads use while it is locked.
pub(super) struct Shard {
    pool: Pool<'static, Msc>,
    inbox: Inbox,
    offer: Offer,
}

/// Blocks that were freed while the shard was locked.
struct Inbox {
    /// The first of a chain, or 0. Each block holds the address of the next.
    first: AtomicUsize,
    /// The bytes of those that came from thread caches, which the pool has yet to count.
    emptied: AtomicU64,
    _line: CacheLine,
}

/// What a shard tells the other shards' leases. It is written at each unlocking.
struct Offer {
    lendable_size: AtomicUsize,
    activity: AtomicUsize,
    /// The least that was lendable since `watch_start`, which is when a borrower last reset it.
    unneeded_size: AtomicUsize,
    watch_start: AtomicU64,
    _line: CacheLine,
}

/// The first shard. The others are mapped when they are opened, so that a small program pays for one.
static FIRST_SHARD: OnceInPlace<Shard> = OnceInPlace::new();
/// The address of each shard that is open, or 0.
static SHARDS: [AtomicUsize; MAX_SHARDS] = [const { AtomicUsize::new(0) }; _];
/// One more than the highest number of a shard that is open.
static OPEN_LIMIT: AtomicUsize = AtomicUsize::new(0);

fn shard_mapping_size() -> usize {
    align_up(size_of::<Shard>(), os::page_size())
}

/// Creates a shard, unless it exists. Says whether it does now. The first one always does.
#[inline(never)]
pub(super) fn open(number: u8, config: &Config, borrow: Borrow) -> bool {
    let slot = &SHARDS[usize::from(number)];
    if slot.load(Acquire) != 0 {
        return true;
    }
    let terms = LeaseTerms { owner: number, delay: config.get(&PURGE_DELAY), borrow };
    OPEN_LIMIT.fetch_max(usize::from(number) + 1, Relaxed);
    if number == 0 {
        // SAFETY: `create_in` writes a whole shard, to a place that has its layout.
        let shard =
            unsafe { FIRST_SHARD.get_or_write(|place| Shard::create_in(place, config, terms)) };
        slot.store(core::ptr::from_ref(shard).expose_provenance(), Release);
        return true;
    }
    let Some(memory) = ARENA.map_metadata(shard_mapping_size()) else { return false };
    // SAFETY: the memory is new, and has room. If another thread was first, nobody has seen it.
    unsafe {
        Shard::create_in(pointer(memory.base), config, terms);
        if protocol::publish(slot, memory.base).is_err() {
            ARENA.unmap_metadata(memory);
        }
    }
    true
}

#[inline]
fn in_slot(slot: &AtomicUsize) -> Option<&'static Shard> {
    // SAFETY: a shard is whole before its address is stored, and is never changed or moved.
    unsafe { pointer::<Shard>(slot.load(Acquire)).as_ref() }
}

/// A shard that is open.
#[inline]
pub(super) fn get(number: u8) -> &'static Shard {
    let shard = SHARDS.get(usize::from(number)).and_then(in_slot);
    shard.unwrap_or_else(|| os::die(format_args!("the heap is corrupt")))
}

/// The shard whose number the span of a freed block has as its owner.
#[inline]
fn owning(block: usize, owner: u8) -> &'static Shard {
    let shard = SHARDS.get(usize::from(owner)).and_then(in_slot);
    shard.unwrap_or_else(|| misuse::wrong_pool(block))
}

/// The shard with this number, if it is open.
pub(super) fn if_open(number: usize) -> Option<&'static Shard> {
    in_slot(&SHARDS[number])
}

/// The shards that are open.
pub(super) fn all() -> impl Iterator<Item = &'static Shard> {
    SHARDS[..OPEN_LIMIT.load(Relaxed)].iter().filter_map(in_slot)
}

/// Unmaps the shards themselves.
///
/// # Safety
/// No shard is used again.
#[cfg(all(target_env = "gnu", not(feature = "static-tls")))]
pub(super) unsafe fn unmap_all() {
    for address in SHARDS[1..].iter().map(|slot| slot.load(Acquire)).filter(|&address| address != 0)
    {
        // SAFETY: `open` mapped it, and the caller's promise.
        unsafe { ARENA.unmap_metadata(crate::Range::at(address, shard_mapping_size())) };
    }
}

impl Shard {
    /// Makes a shard field by field, since a few copies of one would fill the smallest thread stack.
    ///
    /// # Safety
    /// The place is writable, and has a shard's layout.
    #[inline(never)]
    unsafe fn create_in(place: *mut Self, config: &Config, terms: LeaseTerms) {
        // SAFETY: the caller's promise.
        unsafe {
            Pool::create_in(&raw mut (*place).pool, &ARENA, Msc::with_lease(config, terms));
            (&raw mut (*place).inbox).write(Inbox {
                first: AtomicUsize::new(0),
                emptied: AtomicU64::new(0),
                _line: CacheLine,
            });
            (&raw mut (*place).offer).write(Offer {
                lendable_size: AtomicUsize::new(0),
                activity: AtomicUsize::new(0),
                unneeded_size: AtomicUsize::new(0),
                watch_start: AtomicU64::new(0),
                _line: CacheLine,
            });
        }
    }

    /// Runs `work` on the pool, and waits for its lock if need be.
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut PoolState<Msc>) -> T) -> T {
        let mut state = self.pool.lock();
        let result = work(&mut state);
        self.unlock(state);
        result
    }

    /// Runs `work` on the pool, unless that is locked.
    #[inline]
    pub fn try_with<T>(&self, work: impl FnOnce(&mut PoolState<Msc>) -> T) -> Option<T> {
        let mut state = self.pool.try_lock()?;
        let result = work(&mut state);
        self.unlock(state);
        Some(result)
    }

    /// Takes the lock to give back this many blocks, unless the inbox would be quicker.
    #[inline]
    fn lock_to_give(&self, blocks: usize) -> Option<Guard<'_, PoolState<Msc>>> {
        self.pool.try_lock().or_else(|| self.spin_for_lock(blocks))
    }

    #[cold]
    fn spin_for_lock(&self, blocks: usize) -> Option<Guard<'_, PoolState<Msc>>> {
        for _ in 0..(blocks * SPINS_PER_BLOCK).min(MAX_SPINS) {
            // Blocks in the inbox show that another thread has given up waiting. This one then does
            // too, so that no queue forms.
            if self.inbox.first.load(Relaxed) != 0 {
                return None;
            }
            core::hint::spin_loop();
            if !self.pool.is_locked()
                && let Some(state) = self.pool.try_lock()
            {
                return Some(state);
            }
        }
        None
    }

    /// The free bytes that the pool had to lend when it was last unlocked.
    pub fn lendable_size(&self) -> usize {
        self.offer.lendable_size.load(Relaxed)
    }

    /// Whether `size` of those bytes have stayed free for `duration` milliseconds. If fewer have, it
    /// starts to watch anew, for a later call.
    pub fn has_not_needed(&self, size: usize, duration: u64) -> bool {
        let now = os::now();
        if self.offer.unneeded_size.load(Relaxed) < size {
            self.offer.watch_start.store(now, Relaxed);
            self.offer.unneeded_size.store(self.lendable_size(), Relaxed);
            return false;
        }
        now.saturating_sub(self.offer.watch_start.load(Relaxed)) >= duration
    }

    /// A number that changes while the pool is taking or giving back spans. A borrower uses it to
    /// tell whether the pool is idle.
    pub fn activity(&self) -> usize {
        self.offer.activity.load(Relaxed)
    }

    #[inline]
    fn unlock(&self, state: Guard<'_, PoolState<Msc>>) {
        self.publish_offer(&state.class);
        drop(state);
        if inbox::has_blocks(&self.inbox.first) {
            self.empty_inbox();
        }
    }

    #[inline]
    fn publish_offer(&self, pool: &Msc) {
        let lendable_size = pool.lendable_size();
        self.offer.lendable_size.store(lendable_size, Relaxed);
        if lendable_size < self.offer.unneeded_size.load(Relaxed) {
            self.offer.unneeded_size.store(lendable_size, Relaxed);
        }
        self.offer.activity.store(pool.activity(), Relaxed);
    }

    /// Gives the inbox's blocks to the pool. If that is locked, its holder will.
    #[cold]
    fn empty_inbox(&self) {
        while inbox::has_blocks(&self.inbox.first)
            && let Some(mut state) = self.pool.try_lock()
        {
            state.counts.empty_mutator += self.inbox.emptied.swap(0, Relaxed);
            // SAFETY: an inbox holds freed blocks of its shard.
            unsafe { give_chain(&mut state.class, inbox::take_all(&self.inbox.first)) };
            self.publish_offer(&state.class);
        }
    }

    /// Leaves a chain of blocks, from `first` to `last`, for whoever holds the lock.
    ///
    /// # Safety
    /// The blocks are this shard's and are not used again. Each but the last links to the next.
    #[cold]
    unsafe fn send(&self, first: usize, last: usize) {
        // SAFETY: the block is ours, and every block has room for an aligned word.
        let link_last = |next| unsafe { pointer::<usize>(last).write(next) };
        inbox::push(&self.inbox.first, first, link_last, || fence(SeqCst));
        self.empty_inbox();
    }

    pub fn stats(&self) -> PoolStats {
        // This takes the lock without `with`, so the inbox must be emptied afterwards.
        let stats = self.pool.stats();
        self.empty_inbox();
        stats
    }

    pub fn check(&self) -> Checked {
        let checked = self.pool.check();
        self.empty_inbox();
        checked
    }

    #[cfg(feature = "lock-stats")]
    pub fn lock_times(&self) -> crate::sync::LockTimes {
        self.pool.lock_times()
    }
}

/// Gives a pool a chain of its blocks, of any kinds.
///
/// A block that was freed twice makes the chain a loop. Its second visit then stops the program.
///
/// # Safety
/// `next` is 0, or the first of a chain of this pool's blocks, which are not used again.
unsafe fn give_chain(pool: &mut Msc, mut next: usize) {
    // SAFETY: the caller's promise. A block's link is read before the pool has the block.
    unsafe {
        while next != 0 {
            let kind = map::tag(next).kind;
            if kind == NO_SPAN {
                misuse::double_free(next);
            }
            let mut batch = [0; INBOX_BATCH];
            let mut count = 0;
            while next != 0 && count < INBOX_BATCH && map::tag(next).kind == kind {
                batch[count] = next;
                count += 1;
                next = pointer::<usize>(next).read();
            }
            if kind == LARGE {
                for &block in &batch[..count] {
                    give_large_to(pool, block);
                }
            } else {
                pool.give_blocks(&ARENA, kind.into(), &mut batch[..count]);
            }
        }
    }
}

/// # Safety
/// The block was a large one of this pool when its free began, and is not used again.
unsafe fn give_large_to(pool: &mut Msc, block: usize) {
    // SAFETY: the caller's promise. The tag is read again, now that the pool's lock is held.
    unsafe {
        if map::tag(block).kind != LARGE {
            misuse::double_free(block);
        }
        pool.free_large(&ARENA, map::descriptor(block));
    }
}

/// Where blocks that go back to their shards come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// A thread cache. The statistics count that as a buffer that is being emptied.
    Cache,
    /// A free that used no cache.
    Program,
}

impl Origin {
    /// The bytes that count as emptied when this many blocks of a class go back.
    fn emptied(self, class: usize, blocks: usize) -> u64 {
        if self == Self::Cache { (blocks * block_size(class)) as u64 } else { 0 }
    }
}

/// Gives blocks back to the shards that they came from, and visits each of those once.
///
/// # Safety
/// The blocks have this class, and are not used again.
#[inline]
pub(super) unsafe fn give_blocks(class: usize, mut blocks: &mut [usize], origin: Origin) {
    // SAFETY: the caller's promise; and only a standalone block has the owner `NO_SHARD`.
    unsafe {
        while let Some(&first) = blocks.first() {
            let owner = Freed::find(first, class).slab.owner.get();
            if owner == NO_SHARD {
                standalone::free(first);
                blocks = &mut blocks[1..];
                continue;
            }
            let shard = owning(first, owner);
            let foreign = match shard.lock_to_give(blocks.len()) {
                Some(mut pool) => {
                    let foreign = pool.class.give_blocks(&ARENA, class, blocks);
                    pool.counts.empty_mutator += origin.emptied(class, blocks.len() - foreign);
                    shard.unlock(pool);
                    foreign
                }
                None => send_blocks(owner, class, blocks, origin),
            };
            blocks = &mut blocks[..foreign];
        }
    }
}

/// Leaves those of the blocks that are this owner's in its inbox. It moves the others to the start of
/// `blocks`, and says how many they are.
///
/// # Safety
/// As for [`give_blocks`]. The first block is this owner's.
#[cold]
unsafe fn send_blocks(owner: u8, class: usize, blocks: &mut [usize], origin: Origin) -> usize {
    // The chain grows at its front. So a block that comes twice makes a loop, which `give_chain`
    // finds. The chain's last block is the exception: `send` overwrites its link, which would hide
    // the loop. So a repeat of that one is caught here.
    let last = blocks[0];
    let mut first = last;
    let mut foreign = 0;
    // SAFETY: the caller's promise; and every block has room for an aligned word.
    unsafe {
        for index in 1..blocks.len() {
            let block = blocks[index];
            if block == last {
                misuse::double_free(block);
            }
            if Freed::find(block, class).slab.owner.get() == owner {
                pointer::<usize>(block).write(first);
                first = block;
            } else {
                blocks[foreign] = block;
                foreign += 1;
            }
        }
        let shard = get(owner);
        shard.inbox.emptied.fetch_add(origin.emptied(class, blocks.len() - foreign), Relaxed);
        shard.send(first, last);
    }
    foreign
}

/// Gives a large block back to the shard that it came from.
///
/// # Safety
/// The block is a live large one, and is not used again.
#[inline]
pub(super) unsafe fn give_large(block: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        let shard = owning(block, map::descriptor(block).owner.get());
        let given = shard.try_with(|pool| give_large_to(&mut pool.class, block));
        if given.is_none() {
            shard.send(block, block);
        }
    }
}
