//! How a pool turns the layout of a request into the size of a block.

use core::alloc::Layout;

use super::PoolClass;
use crate::Error;
use crate::arena::MAX_REQUEST;

/// Every pool's alignment is at least this.
const MIN_ALIGNMENT: usize = 8;

/// A copy of a class's alignment and unit, which the fast paths can read without the pool's lock.
#[derive(Clone, Copy)]
pub(super) struct Geometry {
    /// [`PoolClass::alignment`].
    pub alignment: usize,
    /// [`PoolClass::unit`]: the size of every block, if the class has one fixed size (`IS_FIXED`).
    pub unit: usize,
    /// The bits that a multiple of the alignment may have. It saves the fast paths an instruction.
    aligned_bits: usize,
}

impl Geometry {
    pub fn of(class: &impl PoolClass) -> Self {
        let alignment = class.alignment();
        Self { alignment, unit: class.unit(), aligned_bits: !(alignment - 1) }
    }

    /// The size of the block for a layout. It is never 0, and at most 2^63.
    #[inline(always)]
    pub fn block_size<C: PoolClass>(self, layout: Layout) -> usize {
        if C::IS_FIXED {
            return self.unit;
        }
        // Rounding the negated size down rounds the size up. For a constant layout that leaves one
        // `and`, and a reserve moves its pointer by one subtraction.
        let negated_size = layout.size().max(1).wrapping_neg();
        (negated_size & self.aligned_bits).wrapping_neg()
    }

    /// Whether any block of [`block_size`](Self::block_size) suits the layout, wherever it lies.
    #[inline(always)]
    pub fn any_block_suits<C: PoolClass>(self, layout: Layout) -> bool {
        // The first test adds nothing to the second, but folds away when the layout is a constant.
        (layout.align() <= MIN_ALIGNMENT || layout.align() <= self.alignment)
            && (!C::IS_FIXED || layout.size() <= self.unit)
    }

    /// Refuses a layout that the pool could not serve even with memory to spare.
    pub fn check_layout<C: PoolClass>(self, layout: Layout) -> Result<(), Error> {
        if C::IS_FIXED && !self.any_block_suits::<C>(layout) {
            Err(Error::Unsupported("the block is larger or more aligned than the pool's unit"))
        } else if layout.size().max(layout.align()) > MAX_REQUEST {
            Err(Error::System)
        } else {
            Ok(())
        }
    }
}
