//! Lands: sets of address ranges, in which neighbours coalesce.
//!
//! The arena and some pool classes keep their free memory in lands. A free must never fail, even
//! with no memory left for bookkeeping, so they use a [`Failover`] of the other two.
//!
//! | Land | Time | Bookkeeping |
//! |---|---|---|
//! | [`Cbs`] | Logarithmic | Tree nodes, which its owner supplies. Without them, a change may fail |
//! | [`Freelist`] | Linear | None: the list is in the free memory itself |
//! | [`Failover`] | Logarithmic, while it has nodes | A `Cbs`, and a `Freelist` for what that cannot take; or any other two lands |

mod cbs;
mod failover;
mod freelist;
mod store;
#[cfg(test)]
mod tests;

pub use cbs::Cbs;
pub use failover::Failover;
pub use freelist::Freelist;
pub(crate) use store::Store;

use crate::{Checked, Range};

/// Why a land did not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Part of the range to insert is there already.
    Overlap,
    /// Part of the range to delete is not there.
    Absent,
    /// The change needs a tree node, and there is none.
    NoNode,
}

/// A set of ranges. None is empty, and all their ends are multiples of 8.
///
/// A search takes `&mut self` because a land may remember the place, or tidy itself first.
///
/// A [`Failover`] relies on two rules for [`Refusal::NoNode`]. A land that writes to its ranges never
/// answers so. And no land does to the deletion of an end, or all, of a range that it has just found.
pub trait Land {
    /// The bytes in all its ranges.
    fn size(&self) -> usize;

    /// Adds a range, and returns it together with the neighbours that it joined.
    ///
    /// # Safety
    /// The land may write to the range's memory until it is deleted, and nobody else may. This
    /// range, and each that is later passed to `delete`, is not empty and has ends at multiples of 8.
    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal>;

    /// Removes a range, and returns the one that it was part of.
    fn delete(&mut self, range: Range) -> Result<Range, Refusal>;

    /// The lowest range of at least `size` bytes.
    fn find_first(&mut self, size: usize) -> Option<Range>;

    /// The highest range of at least `size` bytes.
    fn find_last(&mut self, size: usize) -> Option<Range>;

    /// The lowest of the largest ranges.
    fn find_largest(&mut self) -> Option<Range>;

    /// The range that has this address.
    fn find_at(&mut self, address: usize) -> Option<Range>;

    /// Visits every range.
    fn for_each(&self, visit: &mut dyn FnMut(Range));

    /// Whether any part of the range is in the land.
    fn overlaps(&self, range: Range) -> bool {
        let mut overlaps = false;
        self.for_each(&mut |own| overlaps |= own.base < range.limit && range.base < own.limit);
        overlaps
    }

    /// Checks its own structure.
    fn check(&self) -> Checked;
}
