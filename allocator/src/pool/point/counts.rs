//! Counting what an allocation point does without its pool's lock.
//!
//! A buffer's bytes filled, less its bytes emptied, are the bytes that were allocated in it, once it
//! is detached. A free is neither a fill nor an empty. So memory that serves again without passing
//! through the pool counts as filled again: a block that is reused, and the blocks of a popped frame.
//!
//! The pool's counts are under its lock. So the point keeps these bytes *pending*, and adds them on
//! its next slow path.

use core::cell::Cell;

use super::AllocationPoint;
use crate::Counts;
use crate::buffer::Role;
use crate::pool::Buffered;

/// The bytes that a point has yet to add to the counts.
#[derive(Default)]
pub(super) struct PendingCounts {
    /// Memory that served again. It counts as both filled and allocated.
    reused: Cell<u64>,
    /// Regions that the buffer's class supplied.
    filled: Cell<u64>,
    /// The blocks of the regions that those replaced.
    allocated: Cell<u64>,
}

impl PendingCounts {
    #[inline(always)]
    pub fn add_reused(&self, size: usize) {
        self.reused.update(|reused| reused.wrapping_add(size as u64));
    }

    /// Counts the change from a region that is all allocated to a new one.
    #[inline]
    pub fn add_change_of_region(&self, old_size: usize, new_size: usize) {
        self.allocated.update(|allocated| allocated + old_size as u64);
        self.filled.update(|filled| filled + new_size as u64);
    }

    /// All that is pending as filled.
    pub fn filled(&self) -> u64 {
        self.reused.get() + self.filled.get()
    }
}

impl<C: Buffered> AllocationPoint<'_, C> {
    /// Moves the pending bytes to the buffer's counts and to `counts`, which are the pool's.
    #[inline]
    pub(super) fn add_pending_counts(&self, counts: &mut Counts) {
        let reused = self.pending.reused.take();
        let filled = reused + self.pending.filled.take();
        let allocated = reused + self.pending.allocated.take();
        let buffer = self.buffer();
        buffer.filled.update(|total| total + filled);
        match buffer.role {
            Role::Mutator => {
                counts.fill_mutator += filled;
                counts.alloc_mutator = counts.alloc_mutator.wrapping_add(allocated);
            }
            Role::Internal => counts.fill_internal += filled,
        }
    }

    /// Counts bytes of the region that were skipped and given to the pool: as emptied, and not as
    /// allocated. `Buffer::detach` will take all below `init` for allocated, so they are taken off.
    pub(super) fn count_padding(&self, size: usize, counts: &mut Counts) {
        self.buffer().count_empty(size, counts);
        if self.buffer().role == Role::Mutator {
            counts.alloc_mutator = counts.alloc_mutator.wrapping_sub(size as u64);
        }
    }
}
