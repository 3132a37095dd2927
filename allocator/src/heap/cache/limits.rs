//! How large thread caches can grow. It follows from `cache_size`, `buffer_size`,
//! `max_cached_block` and the number of processors, and is the same for every thread.

use crate::bins::SLOT;
use crate::params::{BUFFER_SIZE, CACHE_SIZE, Config, MAX_CACHED_BLOCK};
use crate::size_class::{CLASSES, block_size, slots_in_bin};

/// The budget is enough for this many fully grown caches on each processor, and for
/// [`MIN_FULL_CACHES`] on any machine. Few threads use every size class, so many more fit.
const FULL_CACHES_PER_PROCESSOR: usize = 2;
const MIN_FULL_CACHES: usize = 8;

/// The bytes between two bins' slots, so that their ends lie in different sets of the processor's cache.
const STAGGER: usize = 64;

pub(in crate::heap) struct CacheLimits {
    /// For each size class, the most blocks that its bin holds.
    pub slots: [u32; CLASSES],
    /// For each size class, the most blocks that one refill takes.
    pub max_refill: [u32; CLASSES],
    /// For each size class, the offset at which its slots end in a slot area.
    pub slot_ends: [u32; CLASSES],
    /// The bytes of blocks that all caches together may hold.
    pub budget: usize,
}

impl CacheLimits {
    /// The limits of a cache that holds no blocks.
    pub const NONE: Self =
        Self { slots: [0; CLASSES], max_refill: [0; CLASSES], slot_ends: [0; CLASSES], budget: 0 };

    /// It is not inlined, so that its frame and that of the first shard's making are not on the
    /// stack together.
    #[inline(never)]
    pub fn new(config: &Config, processors: usize) -> Self {
        let cache_size = config.size(&CACHE_SIZE);
        let buffer_size = config.size(&BUFFER_SIZE);
        let cached_sizes = 1..=config.size(&MAX_CACHED_BLOCK);
        let mut limits = Self::NONE;
        let mut full_size = 0;
        for class in 1..CLASSES {
            // A bin with no slots stays closed.
            if !cached_sizes.contains(&block_size(class)) {
                limits.slot_ends[class] = limits.slot_ends[class - 1];
                continue;
            }
            let slots = slots_in_bin(cache_size, block_size(class));
            limits.slots[class] = slots as u32;
            limits.max_refill[class] = (buffer_size / block_size(class)).clamp(1, slots) as u32;
            limits.slot_ends[class] = limits.slot_ends[class - 1] + (STAGGER + slots * SLOT) as u32;
            full_size += slots * block_size(class);
        }
        let full_caches = (FULL_CACHES_PER_PROCESSOR * processors).max(MIN_FULL_CACHES);
        limits.budget = full_caches * full_size;
        limits
    }

    /// Whether caches may hold blocks at all. It is false only for `NONE`.
    #[inline]
    pub fn holds_blocks(&self) -> bool {
        self.slots[1] != 0
    }

    /// The bytes of a slot area, which has the slots of every bin when it is fully grown, and the word
    /// after the last, which a free may read.
    pub fn area_size(&self) -> usize {
        self.slot_ends[CLASSES - 1] as usize + SLOT
    }
}
