//! Extents: the pieces of memory that a pool takes from its arena.
//!
//! [`take_extent`] is how the manual classes here ask for one. [`Extents`] is the bookkeeping that
//! `mvff`, `mvt` and `mbr` share: which grains the pool has, and which parts of them are free.

use core::fmt;

use crate::arena::map::{self, GRANULE};
use crate::arena::span::List;
use crate::arena::{grain, node_block, without_permit};
use crate::error::{Checked, ensure};
use crate::land::{Failover, Land};
use crate::{Arena, Error, Range};

/// After the arena refuses memory for nodes, this many chances to ask again are skipped. Otherwise
/// every free would take the arena's lock while memory is short.
const NODE_BACK_OFF: u32 = 64;

/// Takes `preferred` bytes from the arena; or, failing that, only the `needed` ones. Only those may
/// come from the reservoir.
pub(super) fn take_extent(arena: &Arena, needed: usize, preferred: usize) -> Result<Range, Error> {
    if preferred > needed
        && let Ok(extent) = without_permit(|| arena.alloc(preferred))
    {
        return Ok(extent);
    }
    arena.alloc(needed)
}

/// The memory of a pool whose blocks have any size, and whose free blocks coalesce.
pub(super) struct Extents {
    /// The parts that are in no block and no buffer.
    pub free: Failover,
    /// The pool's grains, each as a span of its own. The list is linked through the spans'
    /// descriptors in the address map, so any grain can leave it with no need to allocate.
    grains: List<0>,
    total_size: usize,
    /// How many more chances to ask for nodes are to be skipped.
    back_off: u32,
}

impl Extents {
    pub const fn new() -> Self {
        Self { free: Failover::new(), grains: List::EMPTY, total_size: 0, back_off: 0 }
    }

    /// The bytes in all its grains.
    #[inline]
    pub fn total_size(&self) -> usize {
        self.total_size
    }

    /// The bytes in its land.
    #[inline]
    pub fn free_size(&self) -> usize {
        self.free.size()
    }

    /// Whether more than this share of its memory is free, if `cached` bytes in a buffer count too.
    #[inline]
    pub fn free_share_exceeds(&self, share: f64, cached: usize) -> bool {
        // On x86-64, a signed integer converts to a float in one instruction, and an unsigned does not.
        let to_float = |size: usize| size as i64 as f64;
        to_float(self.free.size() + cached) > to_float(self.total_size) * share
    }

    /// Adds free memory from the arena, as [`take_extent`] does. Returns the free range that the new
    /// memory is part of.
    pub fn extend(
        &mut self,
        arena: &Arena,
        needed: usize,
        preferred: usize,
    ) -> Result<Range, Error> {
        self.replenish_nodes(arena);
        let mut taken = take_extent(arena, needed, preferred);
        if taken.is_err() && self.free_size() == 0 {
            // The nodes may have taken the last grain, and an empty land needs none.
            // SAFETY: they came from the arena, and the land forgets them.
            self.free.primary().clear(|block| unsafe { arena.free(block) });
            taken = take_extent(arena, needed, preferred);
        }
        let extent = taken?;
        for base in (extent.base..extent.limit).step_by(grain()) {
            // SAFETY: the grain is this pool's.
            let span = unsafe { map::descriptor(base) };
            span.range.set(Range::at(base, grain()));
            self.grains.push(span);
        }
        self.total_size += extent.size();
        // SAFETY: the extent is new.
        Ok(unsafe { self.add_free(arena, extent) })
    }

    /// Gives the land's tree more nodes, if it is low on them. The land works without, only slower.
    #[cold]
    fn replenish_nodes(&mut self, arena: &Arena) {
        if self.back_off > 0 {
            self.back_off -= 1;
            return;
        }
        let tree = self.free.primary();
        if tree.is_low_on_nodes() {
            // Nodes are never worth the reservoir's memory.
            match without_permit(|| arena.alloc(node_block(tree.node_bytes()))) {
                // SAFETY: the block is freed only when the land is cleared.
                Ok(block) => unsafe { tree.replenish(block) },
                Err(_) => self.back_off = NODE_BACK_OFF,
            }
        }
    }

    /// Makes a range free, and returns it together with the free neighbours that it joined.
    ///
    /// # Safety
    /// The range is this pool's, and nobody uses it any more.
    #[inline]
    pub unsafe fn add_free(&mut self, arena: &Arena, range: Range) -> Range {
        if self.free.primary().is_low_on_nodes() {
            self.replenish_nodes(arena);
        }
        // SAFETY: the caller's promise.
        unsafe { self.free.put(range) }
    }

    /// Gives the arena the whole grains at the high end of a free range, up to `max_size` bytes.
    /// Returns whether there were any.
    pub fn release(&mut self, arena: &Arena, free: Range, max_size: usize) -> bool {
        let max_grains = max_size / grain();
        let released = free.aligned_part(grain()).tail(max_grains * grain());
        if released.is_empty() {
            return false;
        }
        self.free.take(released);
        self.total_size -= released.size();
        for base in (released.base..released.limit).step_by(grain()) {
            // SAFETY: the grain is still this pool's.
            self.grains.remove(unsafe { map::descriptor(base) });
        }
        // SAFETY: the grains came from the arena, and were free.
        unsafe { arena.free(released) };
        true
    }

    /// Gives the arena whole grains from the largest free ranges, while more than `size_to_keep`
    /// bytes are free.
    #[inline]
    pub fn release_beyond(&mut self, arena: &Arena, size_to_keep: usize) {
        while self.free_size() > size_to_keep
            && let Some(largest) = self.free.find_largest()
        {
            let has_released = self.release(arena, largest, self.free_size() - size_to_keep);
            if !has_released {
                break;
            }
        }
    }

    /// Gives the arena every grain that is wholly free.
    pub fn trim(&mut self, arena: &Arena) {
        for span in self.grains.iter() {
            let grain = span.range.get();
            let free = self.free.find_at(grain.base);
            if free.is_some_and(|free| free.contains(grain)) {
                self.release(arena, grain, usize::MAX);
            }
        }
    }

    /// Gives the arena all the grains, and the memory of the nodes.
    ///
    /// # Safety
    /// Neither a block nor this structure is used again.
    pub unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: all of it came from the arena. The list is read before each grain is freed.
        unsafe {
            self.free.primary().clear(|block| arena.free(block));
            arena.free_all(self.grains.iter().map(|span| span.range.get()));
        }
    }

    pub fn check(&self, alignment: usize) -> Checked {
        self.free.check()?;
        let mut are_aligned = true;
        self.free.for_each(&mut |range| are_aligned &= range.aligned_part(alignment) == range);
        ensure(are_aligned, "a free range is misaligned")?;
        let listed_size = self.grains.iter().count() * grain();
        ensure(
            listed_size == self.total_size && listed_size.is_multiple_of(GRANULE),
            "a pool's total is not the sum of its grains",
        )
    }
}

impl fmt::Debug for Extents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes; free: {:?}", self.total_size, self.free)
    }
}
