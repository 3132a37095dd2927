//! Operations that are generated before the timing starts.
//!
//! Drawing random sizes and slots inside a timed loop would add the generator's time to every
//! allocator's. So a pattern stores its choices in a [`Sequence`]. A long run would need too much
//! memory for them all, so a sequence repeats once it reaches its end.

use std::ops::Range;

use super::MappedArray;
use crate::error::Failure;

/// The fewest operations in the part that repeats: far more than a branch predictor remembers.
const MIN_CYCLE_LEN: usize = 1 << 18;
/// Operations in the part that repeats, for each live block. With slots chosen at random, the
/// share that is never chosen is then e^-8, or one in 3,000.
const CYCLE_LEN_PER_BLOCK: usize = 8;

/// The most common operation: replace the block in this slot by one of this size.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Replacement {
    pub slot: u32,
    pub size: u32,
}

/// How many operations to generate for a thread that first fills `live` slots, and does `ops` in
/// all. That is one for each slot and then one cycle, or only `ops` if the run is shorter.
pub(crate) fn sequence_len(ops: u64, live: usize) -> usize {
    let cycle_len = MIN_CYCLE_LEN.max(live * CYCLE_LEN_PER_BLOCK);
    ops.min((live + cycle_len) as u64) as usize
}

/// An endless sequence: a prefix that occurs once, and then a cycle that repeats.
pub(crate) struct Sequence<T> {
    /// The prefix, and then one round of the cycle.
    items: MappedArray<T>,
    cycle_start: usize,
}

impl<T> Sequence<T> {
    /// Generates `len` items by calling `item` with each index in turn. The first `prefix_len` are
    /// the prefix. If that would leave no cycle, all the items repeat.
    pub fn new(
        len: usize,
        prefix_len: usize,
        item: impl FnMut(usize) -> T,
    ) -> Result<Self, Failure> {
        let cycle_start = if prefix_len < len { prefix_len } else { 0 };
        Ok(Self { items: MappedArray::from_fn(len.max(1), item)?, cycle_start })
    }

    /// The items at these positions, as contiguous chunks. A chunk ends where the cycle starts
    /// over, so the loop over its items needs no test for wrapping around.
    #[inline]
    pub fn chunks(&self, mut positions: Range<u64>) -> impl Iterator<Item = &[T]> {
        let len = self.items.len() as u64;
        let cycle_start = self.cycle_start as u64;
        std::iter::from_fn(move || {
            if positions.is_empty() {
                return None;
            }
            let first = if positions.start < len {
                positions.start
            } else {
                cycle_start + (positions.start - cycle_start) % (len - cycle_start)
            };
            let count = (positions.end - positions.start).min(len - first);
            positions.start += count;
            Some(&self.items[first as usize..(first + count) as usize])
        })
    }
}
