//! What `mvff` and `mvt` share: grains from the arena, and a fail-over land of their free parts.

use core::fmt;

use crate::arena::map::{self, GRANULE};
use crate::arena::span::List;
use crate::arena::{grain, node_block};
use crate::error::{Checked, ensure};
use crate::land::{Failover, Land};
use crate::pool::BufferClass;
use crate::{Arena, Error, Range};

pub(super) struct Extents {
    pub free: Failover,
    /// A descriptor for each grain, so that any grain can go back by itself with no node.
    grains: List<0>,
    total: usize,
    /// Frees to go before it asks again for nodes, after the arena refused.
    fasting: u32,
}

impl Extents {
    pub const fn new() -> Self {
        Self { free: Failover::new(), grains: List::EMPTY, total: 0, fasting: 0 }
    }

    #[inline]
    pub fn total(&self) -> usize {
        self.total
    }

    /// The part of all its memory that is free.
    #[inline]
    pub fn is_freer_than(&self, share: f64) -> bool {
        self.free.size() as i64 as f64 > self.total as i64 as f64 * share
    }

    /// Takes `wanted` bytes from the arena, or else `needed`. They are not yet in the land.
    pub fn extend(&mut self, arena: &Arena, needed: usize, wanted: usize) -> Result<Range, Error> {
        self.replenish(arena);
        let range = extend(arena, needed, wanted)?;
        for base in (range.base..range.limit).step_by(grain()) {
            // SAFETY: the grain is this pool's.
            let span = unsafe { map::descriptor(base) };
            span.range.set(Range::at(base, grain()));
            self.grains.push(span);
        }
        self.total += range.size();
        Ok(range)
    }

    #[cold]
    fn replenish(&mut self, arena: &Arena) {
        const FAST: u32 = 64;
        let tree = self.free.primary();
        if self.fasting > 0 {
            self.fasting -= 1;
        } else if tree.is_low_on_nodes() {
            // Nodes are never worth the reservoir's memory.
            match crate::arena::without_permit(|| arena.alloc(node_block(tree.node_bytes()))) {
                // SAFETY: the block is freed only when the land is cleared.
                Ok(block) => unsafe { tree.replenish(block) },
                Err(_) => self.fasting = FAST,
            }
        }
    }

    /// Adds a free range, and returns it with the neighbours that it joined.
    ///
    /// # Safety
    /// The range is this pool's, and nobody uses it any more.
    #[inline]
    pub unsafe fn put(&mut self, arena: &Arena, range: Range) -> Range {
        if self.free.primary().is_low_on_nodes() {
            self.replenish(arena);
        }
        // SAFETY: the caller's promise.
        unsafe { self.free.put(range) }
    }

    /// Gives the arena the whole grains of a free range, up to `most` bytes. Says whether it had any.
    pub fn release(&mut self, arena: &Arena, free: Range, most: usize) -> bool {
        let range = free.aligned_part(grain()).tail(most / grain() * grain());
        if range.is_empty() {
            return false;
        }
        self.free.take(range);
        self.total -= range.size();
        // SAFETY: the grains were this pool's, and free.
        unsafe {
            (range.base..range.limit)
                .step_by(grain())
                .for_each(|base| self.grains.remove(map::descriptor(base)));
            arena.free(range);
        }
        true
    }

    pub fn trim(&mut self, arena: &Arena) {
        for span in self.grains.iter() {
            let grain = span.range.get();
            if self.free.find_at(grain.base).is_some_and(|free| free.contains(grain)) {
                self.release(arena, grain, usize::MAX);
            }
        }
    }

    /// # Safety
    /// No block is used again.
    pub unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: all of it came from the arena. The list is read before each grain is freed.
        unsafe {
            self.free.primary().clear(|block| arena.free(block));
            arena.free_all(self.grains.iter().map(|span| span.range.get()));
        }
    }

    pub fn check(&self, alignment: usize) -> Checked {
        self.free.check()?;
        let mut aligned = true;
        self.free.for_each(&mut |range| aligned &= range.aligned_part(alignment) == range);
        ensure(aligned, "a free range is misaligned")?;
        let listed = self.grains.iter().count() * grain();
        ensure(
            listed == self.total && listed.is_multiple_of(GRANULE),
            "a pool's total is not the sum of its grains",
        )
    }
}

impl fmt::Debug for Extents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes; free: {:?}", self.total, self.free)
    }
}

/// Takes `wanted` bytes from the arena, or else `needed`. Only what is needed is ever withdrawn.
pub(super) fn extend(arena: &Arena, needed: usize, wanted: usize) -> Result<Range, Error> {
    let ample =
        (wanted > needed).then(|| crate::arena::without_permit(|| arena.alloc(wanted).ok()));
    ample.flatten().map_or_else(|| arena.alloc(needed), Ok)
}

/// A buffer that gathers frees, so that they reach the pool under one lock. A block that touches
/// the one before joins it at once.
#[derive(Debug)]
pub struct FreeBatch {
    ranges: [Range; 64],
    len: usize,
    /// How many more bytes it may hold.
    room: usize,
    capacity: usize,
}

impl FreeBatch {
    pub(super) fn new(capacity: usize) -> Self {
        Self { ranges: [Range::EMPTY; _], len: 0, room: capacity, capacity }
    }

    /// Passes each range on, and returns their bytes.
    #[inline]
    pub(super) fn drain(&mut self, free: impl FnMut(Range)) -> usize {
        self.ranges[..core::mem::take(&mut self.len)].iter().copied().for_each(free);
        self.capacity - core::mem::replace(&mut self.room, self.capacity)
    }
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for FreeBatch {
    #[inline]
    unsafe fn keep(&mut self, block: Range) -> bool {
        if block.size() > self.room || self.len == self.ranges.len() {
            return false;
        }
        self.room -= block.size();
        match self.ranges[..self.len].last_mut() {
            Some(last) if last.limit == block.base => last.limit = block.limit,
            Some(last) if last.base == block.limit => last.base = block.base,
            _ => {
                self.ranges[self.len] = block;
                self.len += 1;
            }
        }
        true
    }
}
