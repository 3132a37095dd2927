//! Where the heap's memory is, for a user who asks why the process is as large as it is.

use super::process::Process;
use super::shards::{self, ARENA};
use super::{cache, registry};
use crate::size_class::{CLASSES, block_size};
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

/// The parts now. All are 0 if another thread's `fork` has stalled.
pub(super) fn breakdown() -> Breakdown {
    let Some(_pass) = gate::try_enter() else { return Breakdown::default() };
    let mut parts = Breakdown::default();
    let mut cached = [0; CLASSES];
    registry::for_each_cache(|cache| {
        parts.metadata += cache.own_size();
        for (class, blocks) in cached.iter_mut().enumerate() {
            *blocks += cache.blocks_held(class);
        }
    });
    // The caches themselves are blocks too, which would count as live.
    let mut not_live = cached;
    not_live[cache::OWN_CLASS] += registry::cache_count() as usize;

    let mut rounding = [Rounding::default(); CLASSES];
    for shard in shards::all() {
        shard.with(|pool| {
            parts.free_in_spans += pool.class.free_size_in_slabs();
            parts.purged_in_spans += pool.class.purged_size();
            parts.spare += pool.class.spare_size();
            for (class, sum) in rounding.iter_mut().enumerate() {
                let class_use = pool.class.use_of(class);
                sum.blocks += class_use.blocks;
                sum.size += class_use.blocks * class_use.mean_rounding();
            }
        });
    }
    for class in 1..CLASSES {
        let Rounding { blocks, size } = rounding[class];
        parts.thread_caches += cached[class] * block_size(class);
        parts.rounding += blocks.saturating_sub(not_live[class]) * (size / blocks.max(1));
    }
    if let Some(pool) = Process::get().configured_pool {
        parts.free_in_spans += pool.stats().free_size;
    }

    let arena = ARENA.stats();
    parts.spare += arena.spare + arena.reservoir_size;
    parts.metadata += arena.metadata;
    parts.lazily_freed = arena.lazily_freed;
    let free = parts.thread_caches + parts.free_in_spans + parts.purged_in_spans + parts.spare;
    parts.live = arena.committed.saturating_sub(free + parts.rounding + parts.metadata);
    parts
}

/// The blocks of one size class that the shards have handed out, and the bytes that rounding adds.
#[derive(Clone, Copy, Default)]
struct Rounding {
    blocks: usize,
    size: usize,
}
