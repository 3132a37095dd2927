//! The terms in which memory is asked of an arena and given by it.

use super::map::GRANULE;
use crate::os;
use crate::range::{Range, align_up};

/// More than any machine can map. Refusing it early keeps all sums of sizes from overflowing.
pub(crate) const MAX_REQUEST: usize = 1 << 48;

/// The unit of an arena's memory: 16 KiB, or the page if that is larger.
#[inline]
pub(crate) fn grain() -> usize {
    os::page_size().max(GRANULE)
}

/// How much more memory to give a store of nodes that has had `bytes_so_far`. The store grows by a
/// quarter, so that it is replenished rarely.
pub(crate) fn node_block(bytes_so_far: usize) -> usize {
    align_up((bytes_so_far / 4).max(1), grain())
}

/// How fully the memory of a request is likely to be used. It decides on huge pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Density {
    /// For blocks so small that nearly every page will be used.
    Dense,
    /// For blocks of several pages, of which the program may use only one.
    Sparse,
    /// For a block whose alignment leaves a gap before the next one.
    Spaced,
}

/// Memory from an arena.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub range: Range,
    /// How many of its first bytes may hold old data. The rest are zero.
    pub dirty: usize,
}

impl Grant {
    /// A grant that may hold old data throughout.
    pub fn all_dirty(range: Range) -> Self {
        Self { range, dirty: range.size() }
    }
}
