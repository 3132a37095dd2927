//! A lease's free memory that has been used before, and so is resident. It is in two lands: one for
//! short spans, and one for long ones.
//!
//! Short spans are mostly slabs, and one cached block can keep a slab for a long time. If they were
//! cut from whichever hole a large block has just left, they would end up all over the heap, and no
//! large block would fit between them. With one land, `c-large` of `bench/` takes twenty times as long.

use crate::arena::{grain, node_block, take_aligned};
use crate::error::Checked;
use crate::land::{Failover, Land};
use crate::range::align_up;
use crate::{Arena, Range};

/// The longest span that counts as short. No slab is longer.
const MAX_SHORT: usize = 128 << 10;

#[inline]
pub(super) fn is_long(span_size: usize) -> bool {
    span_size > MAX_SHORT
}

pub(super) struct FreeRanges {
    short: Failover,
    long: Failover,
}

impl FreeRanges {
    pub const fn new() -> Self {
        Self { short: Failover::new(), long: Failover::new() }
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.short.size() + self.long.size()
    }

    /// The part of that which is for long spans.
    #[inline]
    pub fn long_size(&self) -> usize {
        self.long.size()
    }

    pub fn failed_over(&self) -> u64 {
        self.short.failed_over() + self.long.failed_over()
    }

    /// The land that serves spans of this size.
    #[inline]
    fn land_for(&mut self, size: usize) -> &mut Failover {
        if is_long(size) { &mut self.long } else { &mut self.short }
    }

    pub fn can_serve(&mut self, size: usize) -> bool {
        self.land_for(size).find_first(size).is_some()
    }

    /// Takes a span of whole grains, low in the address space.
    #[inline]
    pub fn take(&mut self, size: usize, align: usize) -> Option<Range> {
        take_aligned(self.land_for(size), size, align.max(grain()))
    }

    /// Takes the start of the first range that serves `least` bytes, and up to `most` of them.
    pub fn take_some(&mut self, least: usize, most: usize) -> Option<Range> {
        let land = self.land_for(least);
        let range = land.find_first(least)?.head(most);
        Some(land.take(range))
    }

    /// As much of the start of `range` as is free here. It may be empty.
    pub fn free_start_of(&mut self, range: Range) -> Range {
        let free = self.long.find_at(range.base).or_else(|| self.short.find_at(range.base));
        range.head(free.map_or(0, |free| free.limit - range.base))
    }

    /// Takes what [`free_start_of`](Self::free_start_of) has just given.
    pub fn take_at(&mut self, range: Range) {
        let is_in_long = self.long.find_at(range.base).is_some();
        let land = if is_in_long { &mut self.long } else { &mut self.short };
        land.take(range);
    }

    /// Takes the highest free memory, until `kept` bytes are left. First fit prefers the low end, so
    /// the high end has lain unused the longest.
    pub fn take_down_to(&mut self, kept: usize) -> impl Iterator<Item = Range> {
        core::iter::from_fn(move || {
            let excess = align_up(self.size().saturating_sub(kept), grain());
            let is_long_larger = self.long.size() > self.short.size();
            let larger_land = if is_long_larger { &mut self.long } else { &mut self.short };
            let highest = larger_land.find_last(0).filter(|_| excess > 0)?;
            Some(larger_land.take(highest.tail(excess)))
        })
    }

    /// Takes all that is for long spans.
    pub fn take_all_long(&mut self) -> impl Iterator<Item = Range> {
        core::iter::from_fn(move || {
            let range = self.long.find_first(0)?;
            Some(self.long.take(range))
        })
    }

    /// Adds a range, for spans like one of `span_size` bytes.
    ///
    /// # Safety
    /// The range is not empty, is the lease's, and nobody uses it.
    #[inline]
    pub unsafe fn put(&mut self, arena: &Arena, range: Range, span_size: usize) {
        let land = self.land_for(span_size);
        if land.primary().is_low_on_nodes() {
            replenish(land, arena);
        }
        // SAFETY: the caller's promise.
        unsafe { land.put(range) };
    }

    /// Unmaps the tree nodes of the lands, which must be empty.
    pub fn unmap_nodes(&mut self, arena: &Arena) {
        debug_assert_eq!(self.size(), 0);
        for land in [&mut self.short, &mut self.long] {
            // SAFETY: the nodes came from `map_metadata`, and the land forgets them.
            land.primary().clear(|block| unsafe { arena.unmap_metadata(block) });
        }
    }

    pub fn check(&self) -> Checked {
        self.short.check()?;
        self.long.check()
    }
}

/// Gets a land more tree nodes. If that fails, the land fails over.
#[cold]
fn replenish(land: &mut Failover, arena: &Arena) {
    let tree = land.primary();
    if let Some(block) = arena.map_metadata(node_block(tree.node_bytes())) {
        // SAFETY: the block is new, and is unmapped only when the land is cleared.
        unsafe { tree.replenish(block) };
    }
}
