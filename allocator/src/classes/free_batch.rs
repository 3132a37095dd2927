//! The buffer class of `mvff` and `mvt`. It gathers a thread's frees, so that they reach the pool
//! together, under one lock.

use crate::Range;
use crate::pool::BufferClass;

/// The most separate ranges in a batch. They take 1 KiB in each allocation point.
const MAX_RANGES: usize = 64;

/// Blocks that were freed through a buffer, and that the pool does not have yet.
///
/// A block that touches the one before it joins that at once, which saves the pool a tree operation.
#[derive(Debug)]
pub struct FreeBatch {
    ranges: [Range; MAX_RANGES],
    len: usize,
    /// How many more bytes it may hold.
    room: usize,
    /// The most bytes that it holds.
    capacity: usize,
}

impl FreeBatch {
    pub(super) fn new(capacity: usize) -> Self {
        Self { ranges: [Range::EMPTY; _], len: 0, room: capacity, capacity }
    }

    /// Passes each range to `free`, becomes empty, and returns the bytes that it held.
    #[inline]
    pub(super) fn drain(&mut self, mut free: impl FnMut(Range)) -> usize {
        for &range in &self.ranges[..self.len] {
            free(range);
        }
        let drained = self.capacity - self.room;
        self.len = 0;
        self.room = self.capacity;
        drained
    }
}

// SAFETY: it reuses nothing.
unsafe impl BufferClass for FreeBatch {
    #[inline]
    unsafe fn keep(&mut self, block: Range) -> bool {
        if block.size() > self.room || self.len == MAX_RANGES {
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
