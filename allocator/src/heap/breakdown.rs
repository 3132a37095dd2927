//! Where the heap's memory is, for a user who asks why the process is as large as it is.

use super::process::Process;
use super::registry;
use super::shards::{self, ARENA};
use crate::size_class::{CLASSES, block_size, classes, first_of_same_size};
use crate::sync::gate;

/// The parts of the heap's memory, from [`Weir::breakdown`](crate::Weir::breakdown), whose example
/// shows one. Sizes are in bytes. While no other thread allocates, the first seven add up to the
/// arena's `committed`.
///
/// A block's pages are resident only once the program has touched them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Breakdown {
    /// In live blocks, without `rounding`; and all that the program's own pools have from the arena.
    pub live: usize,
    /// What rounding up to size classes adds to live blocks. It is estimated from a sample of requests.
    pub rounding: usize,
    /// Free blocks that threads hold.
    pub thread_caches: usize,
    /// Free blocks in spans that also have live ones, without `purged_in_spans`.
    pub free_in_spans: usize,
    /// Pages of such spans that have gone back to the system.
    pub purged_in_spans: usize,
    /// Free memory that is kept for reuse, and the reservoir.
    pub spare: usize,
    /// The address map, tree nodes, and the thread caches' own tables.
    pub metadata: usize,
    /// The part of `spare` that the system may take when it runs short. It is an estimate.
    pub lazily_freed: usize,
}

/// The heap's figures at one moment. Sizes are in bytes.
#[derive(Clone, Debug)]
pub(super) struct Reading {
    pub parts: Breakdown,
    /// The part of `parts.live` that has no size class, and so is in no `ClassRow`.
    pub large: usize,
    /// Address space.
    pub mapped: usize,
    /// Address space that is free and has no pages. It is in none of the parts.
    pub purged: usize,
    classes: [ClassCounts; CLASSES],
}

/// What the shards and the caches have of one size class.
#[derive(Clone, Copy, Debug, Default)]
struct ClassCounts {
    /// The blocks that the shards have handed out.
    handed_out: usize,
    /// How many of those the caches hold.
    cached: u32,
    /// How many of those hold the structures of the caches and their meters.
    own: u32,
    /// The bytes that rounding would add to them all.
    rounding: usize,
    /// The bytes of the class's slabs.
    slab_size: usize,
}

/// The parts of one size class. Sizes are in bytes.
pub(super) struct ClassRow {
    pub block_size: usize,
    pub live_blocks: usize,
    pub live: usize,
    pub rounding: usize,
    pub thread_caches: usize,
    /// The rest of its slabs, purged or not.
    pub free: usize,
}

impl ClassCounts {
    fn row(&self, block_size: usize) -> ClassRow {
        // The caches were counted before the shards, and may have given blocks back since.
        let others = self.handed_out.saturating_sub(self.own as usize);
        let cached = others.min(self.cached as usize);
        let live_blocks = others - cached;
        let rounding = live_blocks * (self.rounding / self.handed_out.max(1));
        ClassRow {
            block_size,
            live_blocks,
            live: live_blocks * block_size - rounding,
            rounding,
            thread_caches: cached * block_size,
            free: self.slab_size - self.handed_out * block_size,
        }
    }
}

/// The figures now. All are 0 if another thread's `fork` has stalled, and in a signal handler that
/// has interrupted the allocator.
pub(super) fn read() -> Reading {
    let mut reading = Reading {
        parts: Breakdown::default(),
        large: 0,
        mapped: 0,
        purged: 0,
        classes: [ClassCounts::default(); CLASSES],
    };
    if let Some(_pass) = gate::try_enter() {
        reading.add_caches();
        reading.add_shards();
        reading.add_arena();
    }
    reading
}

impl Reading {
    /// A row for each size class, from the smallest. The fitted ones come last. Classes of the same
    /// size share a row, since the size is what names it.
    pub fn rows(&self) -> impl Iterator<Item = ClassRow> {
        let with_rows = classes().filter(|&class| first_of_same_size(class) == class);
        with_rows.map(|class| self.classes[class].row(block_size(class)))
    }

    fn add_caches(&mut self) {
        registry::for_each_cache(|cache| {
            self.parts.metadata += cache.own_size();
            for class in cache.own_classes() {
                self.classes[class].own += 1;
            }
            for class in classes() {
                let counts = &mut self.classes[first_of_same_size(class)];
                counts.cached = counts.cached.saturating_add(cache.blocks_held(class) as u32);
            }
        });
    }

    fn add_shards(&mut self) {
        for shard in shards::all() {
            shard.with(|pool| {
                self.parts.free_in_spans += pool.class.free_size_in_slabs();
                self.parts.purged_in_spans += pool.class.purged_size();
                self.parts.spare += pool.class.spare_size();
                for class in classes() {
                    let counts = &mut self.classes[first_of_same_size(class)];
                    let class_use = pool.class.use_of(class);
                    counts.handed_out += class_use.blocks;
                    counts.rounding += class_use.blocks * class_use.mean_rounding();
                    counts.slab_size += pool.class.slab_size_of(class);
                }
            });
        }
        if let Some(pool) = Process::get().configured_pool {
            self.parts.free_in_spans += pool.stats().free_size;
        }
    }

    /// Whatever the arena has committed and no other part explains is live.
    fn add_arena(&mut self) {
        let mut parts = self.parts;
        for row in self.rows() {
            parts.live += row.live;
            parts.rounding += row.rounding;
            parts.thread_caches += row.thread_caches;
        }
        let arena = ARENA.stats();
        parts.spare += arena.spare + arena.reservoir_size;
        parts.metadata += arena.metadata;
        parts.lazily_freed = arena.lazily_freed;

        let free = parts.thread_caches + parts.free_in_spans + parts.purged_in_spans + parts.spare;
        let explained = parts.live + parts.rounding + free + parts.metadata;
        self.large = arena.committed.saturating_sub(explained);
        parts.live += self.large;
        self.parts = parts;
        self.mapped = arena.mapped;
        self.purged =
            arena.mapped.saturating_sub(arena.in_use + arena.spare + arena.reservoir_size);
    }
}
