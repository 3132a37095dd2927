//! The buffer class of `mvff` and `mvt`. It holds a thread's freed blocks, so that few of them cost
//! the pool a lock and a tree operation.
//!
//! A freed block passes through up to three places:
//!
//! | Place | Holds | Serves a program that |
//! |---|---|---|
//! | The *run* | The last freed block, joined with any neighbours that are freed straight after it | Frees in the order of its allocations, or in reverse |
//! | The *lists* | Small blocks that no neighbour joined, by their exact size. An allocation of that size takes one | Frees at random |
//! | The *batch* | All other runs that have ended | Frees large blocks, or a few neighbours at a time |
//!
//! When a place is full, the pool takes the ranges back and coalesces them. dlmalloc's fast bins
//! defer coalescing in the same way.

use core::ptr::NonNull;

use super::extents::Extents;
use crate::link::{decode_link, encode_link};
use crate::params::{BUFFER_SIZE, Config, Kind, Param};
use crate::pool::{BufferClass, Manual};
use crate::range::pointer;
use crate::{Arena, Range};

/// Under random frees, the blocks of each size come and go like a random walk, and the lists must
/// hold its swings. The default covers most of those of `churn` at 100,000 live blocks.
pub(super) static REUSE_SIZE: Param = Param::new(
    "pool.reuse_size",
    Kind::Size(0, 1 << 40),
    1 << 20,
    "The most freed memory that a buffer keeps for requests of the same size",
);

/// The sizes of neighbouring lists differ by this much, which is the least alignment of a pool.
const LIST_STEP: usize = 8;
/// The largest size that has a list. The heads of the lists then take 1 KiB in each allocation
/// point, and each thread cache has room for a point.
const MAX_LISTED_SIZE: usize = 1024;
/// The most separate ranges in the batch. With this many, the lock is a small part of their cost.
const MAX_RANGES: usize = 16;

/// In place of a size: the run is empty, or is several blocks. Those are not listed, since the program
/// may never ask for the sum of their sizes.
const NOT_ONE_BLOCK: usize = usize::MAX;
/// A run that is longer than this shows that the program frees in order. It takes at least five
/// blocks of the sizes that have lists, and so many neighbours are seldom freed in a row by chance.
const IN_ORDER_RUN_SIZE: usize = 4 * MAX_LISTED_SIZE;

/// Even in a pool that is almost empty, the lists may hold this much. It is one grain.
const MIN_LIST_CAPACITY: usize = 16 << 10;

/// The parameters of a pool's caches.
#[derive(Clone, Copy, Debug)]
pub(super) struct CacheLimits {
    buffer_size: usize,
    reuse_size: usize,
}

impl CacheLimits {
    pub fn new(config: &Config) -> Self {
        Self { buffer_size: config.size(&BUFFER_SIZE), reuse_size: config.size(&REUSE_SIZE) }
    }

    /// The bytes that the lists of one cache may hold, in a pool with these extents. That is at most
    /// half of what the pool has handed out, so a small or shrinking pool stays small.
    pub fn list_capacity(self, arena: &Arena, extents: &Extents) -> usize {
        let handed_out = extents.total_size() - extents.free_size();
        let share_of_pool = (handed_out / 2).max(MIN_LIST_CAPACITY);
        // No other thread can take back what a buffer holds, even before a refusal.
        let share_of_limit = arena.max_lease();
        self.reuse_size.min(share_of_pool).min(share_of_limit)
    }
}

/// A pool whose buffers each have a [`FreeCache`].
pub(super) trait CachedPool: Manual {
    /// The bytes that the lists of one cache may hold at present.
    fn list_capacity(&self, arena: &Arena) -> usize;

    /// Makes room in one of its caches that has refused a block, and returns the bytes that it took.
    fn take_overflow(&mut self, arena: &Arena, cache: &mut FreeCache) -> usize {
        // SAFETY: the cache holds only blocks that were freed.
        let freed_size = cache.overflow(|range| unsafe { self.free(arena, range) });
        cache.limit_list_capacity(self.list_capacity(arena));
        freed_size
    }

    /// Takes all that one of its caches holds, and returns the bytes of that.
    fn take_all(&mut self, arena: &Arena, cache: &mut FreeCache) -> usize {
        // SAFETY: the cache holds only blocks that were freed.
        cache.drain(|range| unsafe { self.free(arena, range) })
    }
}

/// For each small size, a stack of free blocks, each of which holds the address of the next.
#[derive(Debug)]
struct Lists {
    /// The address of each list's top block, or 0. The index is the size divided by [`LIST_STEP`].
    tops: [usize; MAX_LISTED_SIZE / LIST_STEP + 1],
    /// The bytes in all the lists.
    size: usize,
    capacity: usize,
}

impl Lists {
    /// Adds a block, and says whether there was room.
    ///
    /// # Safety
    /// The block is free memory of the pool, and has from 1 to [`MAX_LISTED_SIZE`] bytes.
    #[inline(always)]
    unsafe fn push(&mut self, block: Range) -> bool {
        let new_size = self.size + block.size();
        if new_size > self.capacity {
            return false;
        }
        self.size = new_size;
        let top = &mut self.tops[block.size() / LIST_STEP];
        // SAFETY: the caller's promise. Every block has room for an aligned word.
        unsafe { pointer::<usize>(block.base).write(encode_link(*top, block.base)) };
        *top = block.base;
        true
    }

    /// Takes the newest block of exactly this size, which is a multiple of [`LIST_STEP`].
    #[inline(always)]
    fn pop(&mut self, size: usize) -> Option<NonNull<u8>> {
        let top = self.tops.get_mut(size / LIST_STEP)?;
        let block = NonNull::new(pointer::<usize>(*top))?;
        // SAFETY: `push` wrote the link.
        *top = decode_link(unsafe { block.read() }, *top);
        self.size -= size;
        Some(block.cast())
    }

    /// Passes each block to `free`, and becomes empty.
    fn drain(&mut self, mut free: impl FnMut(Range)) {
        let mut size = LIST_STEP;
        while self.size > 0 && size <= MAX_LISTED_SIZE {
            while let Some(block) = self.pop(size) {
                free(Range::at(block.addr().get(), size));
            }
            size += LIST_STEP;
        }
    }
}

/// Free ranges that wait to go to the pool together, under one lock.
#[derive(Debug)]
struct Batch {
    ranges: [Range; MAX_RANGES],
    len: usize,
    /// The bytes in its ranges.
    size: usize,
}

/// Blocks that were freed through a buffer, and that the pool does not have yet.
#[derive(Debug)]
pub struct FreeCache {
    run: Range,
    /// The size of the run if that is one block, and else [`NOT_ONE_BLOCK`].
    block_size: usize,
    /// The most bytes in the run, and also in the batch.
    buffer_size: usize,
    lists: Lists,
    batch: Batch,
    /// Whether the next overflow takes the lists too, and not only the run and the batch.
    are_lists_due: bool,
}

impl FreeCache {
    /// An empty cache. It lists nothing until its buffer has been filled, since a thread that only
    /// frees would never reuse a block.
    pub(super) fn new(limits: CacheLimits) -> Self {
        Self {
            run: Range::EMPTY,
            block_size: NOT_ONE_BLOCK,
            buffer_size: limits.buffer_size,
            lists: Lists { tops: [0; _], size: 0, capacity: 0 },
            batch: Batch { ranges: [Range::EMPTY; _], len: 0, size: 0 },
            are_lists_due: false,
        }
    }

    /// The bytes in its lists.
    pub(super) fn listed_size(&self) -> usize {
        self.lists.size
    }

    pub(super) fn set_list_capacity(&mut self, capacity: usize) {
        self.lists.capacity = capacity;
    }

    /// Lowers the capacity of the lists to this, if it is higher.
    fn limit_list_capacity(&mut self, capacity: usize) {
        self.lists.capacity = self.lists.capacity.min(capacity);
    }

    /// Makes room after [`keep`](BufferClass::keep) has refused a block. It passes the ranges that it
    /// gives up to `free`, and returns their bytes.
    #[inline]
    pub(super) fn overflow(&mut self, mut free: impl FnMut(Range)) -> usize {
        let mut freed_size = self.batch.size + self.run.size();
        for &range in &self.batch.ranges[..self.batch.len] {
            free(range);
        }
        self.batch.len = 0;
        self.batch.size = 0;
        if !self.run.is_empty() {
            free(self.run);
            self.run = Range::EMPTY;
            self.block_size = NOT_ONE_BLOCK;
        }
        if self.are_lists_due {
            self.are_lists_due = false;
            freed_size += self.lists.size;
            self.lists.drain(free);
        }
        freed_size
    }

    /// Passes all that it holds to `free`, and returns the bytes of that.
    pub(super) fn drain(&mut self, free: impl FnMut(Range)) -> usize {
        self.are_lists_due = true;
        self.overflow(free)
    }

    /// Moves the run to a list or to the batch, and says whether there was room. If so, the caller
    /// must replace the run.
    #[inline(always)]
    fn store_run(&mut self) -> bool {
        if self.block_size <= MAX_LISTED_SIZE {
            // SAFETY: the run is a free block of this size.
            let is_listed = unsafe { self.lists.push(Range::at(self.run.base, self.block_size)) };
            if is_listed {
                return true;
            }
        }
        self.store_run_in_batch()
    }

    #[inline(never)]
    fn store_run_in_batch(&mut self) -> bool {
        if self.run.is_empty() {
            return true;
        }
        if self.block_size <= MAX_LISTED_SIZE {
            // The lists are full, perhaps of sizes that the program has stopped asking for.
            self.are_lists_due = true;
        }
        if self.block_size == NOT_ONE_BLOCK && self.run.size() > IN_ORDER_RUN_SIZE {
            self.stop_listing();
        }
        let batch = &mut self.batch;
        if batch.len == MAX_RANGES || batch.size + self.run.size() > self.buffer_size {
            return false;
        }
        batch.ranges[batch.len] = self.run;
        batch.len += 1;
        batch.size += self.run.size();
        true
    }

    /// Makes `joined` the run, unless it is too long. It is the run with a neighbour.
    #[inline(always)]
    fn extend_run(&mut self, joined: Range) -> bool {
        if joined.size() > self.buffer_size {
            core::hint::cold_path();
            self.stop_listing();
            return false;
        }
        self.run = joined;
        self.block_size = NOT_ONE_BLOCK;
        true
    }

    /// Gives up the lists until the buffer's next fill. It is for a program that frees in order:
    /// blocks that were reused from the lists would break up its runs.
    fn stop_listing(&mut self) {
        self.lists.capacity = 0;
        self.are_lists_due = true;
    }
}

// SAFETY: a freed block is in one place at a time, and only leaves a list with that list's size.
unsafe impl BufferClass for FreeCache {
    #[inline(always)]
    fn reuse_with_size(&mut self, size: usize) -> Option<NonNull<u8>> {
        self.lists.pop(size)
    }

    #[inline(always)]
    unsafe fn keep(&mut self, block: Range) -> bool {
        if self.run.limit == block.base {
            return self.extend_run(Range::new(self.run.base, block.limit));
        }
        if self.run.base == block.limit {
            return self.extend_run(Range::new(block.base, self.run.limit));
        }
        if block.size() > self.buffer_size {
            return false;
        }
        let is_stored = self.store_run();
        if is_stored {
            self.run = block;
            self.block_size = block.size();
        }
        is_stored
    }
}
