//! The buffer class of `mfs`: a thread's own stock of freed units.

use core::ptr::NonNull;

use super::chain::Chain;
use crate::pool::BufferClass;
use crate::range::{Range, pointer};

/// Keeps the units that its thread frees for that thread's next allocations, and trades whole chains
/// with the pool.
///
/// It has two chains. With only one, a thread whose chain is just full or just empty would trade at
/// every call.
#[derive(Debug)]
pub struct Magazine {
    /// The chain that units are pushed on and popped from.
    pub(super) active: Chain,
    /// Either empty, or full with `capacity` units.
    pub(super) spare: Chain,
    /// The most units in each chain.
    capacity: usize,
    unit_size: usize,
}

impl Magazine {
    pub(super) fn new(capacity: usize, unit_size: usize) -> Self {
        Self { active: Chain::default(), spare: Chain::default(), capacity, unit_size }
    }
}

// SAFETY: a unit is in one chain at a time.
unsafe impl BufferClass for Magazine {
    #[inline(always)]
    fn reuse(&mut self) -> Option<NonNull<u8>> {
        if self.active.is_empty() {
            self.active = core::mem::take(&mut self.spare);
        }
        let unit = self.active.pop()?;
        NonNull::new(pointer(unit))
    }

    /// Gives the newest unit, with those after it in the chain for as long as they adjoin.
    #[inline]
    fn reuse_as_region(&mut self) -> Option<Range> {
        let mut units = Range::at(self.reuse()?.addr().get(), self.unit_size);
        while !self.active.is_empty() {
            let next = Range::at(self.active.first, self.unit_size);
            if next.base == units.limit {
                units.limit = next.limit;
            } else if next.limit == units.base {
                units.base = next.base;
            } else {
                break;
            }
            self.active.pop();
        }
        Some(units)
    }

    #[inline(always)]
    unsafe fn keep(&mut self, block: Range) -> bool {
        if self.active.len == self.capacity {
            core::hint::cold_path();
            // If both chains are full, the caller has the pool take the spare, and tries again.
            if !self.spare.is_empty() {
                return false;
            }
            self.spare = core::mem::take(&mut self.active);
        }
        // SAFETY: the caller's promise.
        unsafe { self.active.push(block.base) };
        true
    }
}
