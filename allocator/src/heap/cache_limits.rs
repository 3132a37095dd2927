//! How large the bins of a thread cache are. It follows from `cache_size` and `buffer_size`, and is
//! the same for every thread.

use crate::params::{BUFFER_SIZE, CACHE_SIZE, Config};
use crate::size_class::{CLASSES, block_size};

/// The fewest slots in a bin, whatever `cache_size` says. With fewer, a thread that replaces blocks
/// at random would take the slow path every few calls.
const MIN_SLOTS: usize = 4;
/// A smaller block counts as this many bytes, since each can keep a whole span from being freed.
const MIN_COUNTED_SIZE: usize = 256;

/// For each size class, in blocks.
pub(super) struct CacheLimits {
    /// What its bin holds.
    pub slots: [u32; CLASSES],
    /// The most that one refill takes.
    pub max_refill: [u32; CLASSES],
}

impl CacheLimits {
    /// The limits of a cache that holds no blocks.
    pub const NONE: Self = Self { slots: [0; CLASSES], max_refill: [0; CLASSES] };

    pub fn new(config: &Config) -> Self {
        let cache_size = config.size(&CACHE_SIZE);
        let buffer_size = config.size(&BUFFER_SIZE);
        let mut limits = Self::NONE;
        for class in 1..CLASSES {
            let slots = (cache_size / block_size(class).max(MIN_COUNTED_SIZE)).max(MIN_SLOTS);
            limits.slots[class] = slots as u32;
            // A refill leaves half of the bin for frees.
            limits.max_refill[class] = (buffer_size / block_size(class)).clamp(1, slots / 2) as u32;
        }
        limits
    }

    #[inline]
    pub fn holds_blocks(&self) -> bool {
        self.slots[1] != 0
    }

    /// The words that the bins of all classes below this one take: their slots, and a zero each.
    pub fn words_before(&self, class: usize) -> usize {
        self.slots[..class].iter().map(|&slots| slots as usize + 1).sum()
    }
}
