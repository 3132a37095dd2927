//! The coalescing block structure (CBS): a land in a balanced tree.
//!
//! This file decides how ranges join and split. `tree` keeps them in order, in the nodes of `node`.
//!
//! The tree keeps two things between calls:
//!
//! - Its *cursor* is on one range, the *current* one. `search`, `seek` and `advance` move it.
//!   `widen`, `narrow`, `remove` and `join_with_next` change that range, and `add` adds beside it.
//! - `found()` is the range that the last `search` returned, so that `delete` need not look for it
//!   again. The tree does not notice when that goes stale. So this file calls `forget_found`, which
//!   makes it empty, before it changes the tree or moves the cursor in any other way.

mod node;
mod tree;

use super::{Land, Refusal};
use crate::Range;
use crate::error::{Checked, ensure};
use tree::Tree;

/// A land that takes logarithmic time and never touches its ranges. It may need a node to insert a
/// range with no neighbour, or to delete the middle of one.
pub struct Cbs {
    tree: Tree,
    size: usize,
}

impl Default for Cbs {
    fn default() -> Self {
        Self::new()
    }
}

impl Cbs {
    /// An empty land with no nodes.
    pub const fn new() -> Self {
        Self { tree: Tree::new(), size: 0 }
    }

    /// Whether the next change could fail for lack of nodes.
    #[inline]
    pub fn is_low_on_nodes(&self) -> bool {
        self.tree.nodes.available() < self.tree.max_nodes_per_add()
    }

    /// The size of its largest range, or 0.
    #[inline]
    pub fn largest(&self) -> usize {
        self.tree.largest()
    }

    /// All the bytes that it has been given for nodes.
    pub fn node_bytes(&self) -> usize {
        self.tree.nodes.block_bytes()
    }

    /// Gives it memory for nodes.
    ///
    /// # Safety
    /// The block is writable, aligned to 64, longer than that, and the land's until it is cleared.
    pub unsafe fn replenish(&mut self, block: Range) {
        // SAFETY: the caller's promise.
        unsafe { self.tree.nodes.replenish(block) }
    }

    /// Forgets every range, and passes `release` each block that it was given for nodes.
    pub fn clear(&mut self, release: impl FnMut(Range)) {
        let mut old = core::mem::take(self);
        old.tree.nodes.drain(release);
    }

    /// Finds a range of at least `size` bytes. In each node, `pick` gets a mask of the entries that
    /// have such a range, and returns the index of the one to follow.
    #[inline(always)]
    fn find(&mut self, size: usize, pick: impl Fn(u32) -> u32) -> Option<Range> {
        // Unused entries have the size 0, and must not match.
        let size = size.max(1);
        if self.tree.largest() < size {
            return None;
        }
        Some(self.tree.search(|node| pick(node.entries_at_least(size)) as usize))
    }
}

impl Land for Cbs {
    #[inline]
    fn size(&self) -> usize {
        self.size
    }

    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal> {
        let tree = &mut self.tree;
        tree.forget_found();
        // The cursor goes to the range before the new one; or, if there is none, to the one after.
        // An empty tree acts as if it had an empty range at address 0, before the new one.
        let current = if tree.is_empty() { Range::EMPTY } else { tree.seek(range.base) };
        let is_lowest = range.base < current.base;
        // The gap is the space between two ranges, in which the new one must lie. Before the first
        // range it starts at 0. After the last it ends at `usize::MAX`, which `next_base` returns
        // if there is no next range. So in an empty tree the gap is all of the address space.
        let gap = if is_lowest {
            Range::new(0, current.base)
        } else {
            Range::new(current.limit, tree.next_base())
        };
        if !gap.contains(range) {
            return Err(Refusal::Overlap);
        }

        // No memory starts at 0 or ends at `usize::MAX`, so only a real neighbour is ever touched.
        let touches_previous = gap.base == range.base;
        let touches_next = gap.limit == range.limit;
        let joined = match (touches_previous, touches_next) {
            (true, true) => tree.join_with_next(gap.limit),
            (true, false) => tree.widen(Range::new(current.base, range.limit)),
            (false, true) => {
                let next = if is_lowest { current } else { tree.advance(gap.limit) };
                tree.widen(Range::new(range.base, next.limit))
            }
            (false, false) => {
                tree.add(range)?;
                range
            }
        };
        self.size += range.size();
        Ok(joined)
    }

    fn delete(&mut self, range: Range) -> Result<Range, Refusal> {
        // A deletion mostly follows a search, which has left the cursor in the right place.
        let found = self.tree.found();
        self.tree.forget_found();
        let whole = if !found.is_empty() && found.contains(range) {
            found
        } else {
            // This moves the cursor to the range that it returns.
            let whole = self.find_at(range.base);
            whole.filter(|whole| whole.contains(range)).ok_or(Refusal::Absent)?
        };

        let [below, above] = whole.around(range);
        match (below.is_empty(), above.is_empty()) {
            (true, true) => self.tree.remove(),
            (true, false) => self.tree.narrow(above),
            (false, true) => self.tree.narrow(below),
            (false, false) => {
                // Ask before narrowing, so that a refusal leaves the land as it was.
                if !self.tree.can_add() {
                    return Err(Refusal::NoNode);
                }
                self.tree.narrow(below);
                self.tree.add(above)?;
            }
        }
        self.size -= range.size();
        Ok(whole)
    }

    fn find_first(&mut self, size: usize) -> Option<Range> {
        self.find(size, u32::trailing_zeros)
    }

    fn find_last(&mut self, size: usize) -> Option<Range> {
        // The mask is never 0. Setting its lowest bit tells the compiler so, and changes no result.
        self.find(size, |mask| (mask | 1).ilog2())
    }

    fn find_largest(&mut self) -> Option<Range> {
        self.find_first(self.tree.largest())
    }

    #[inline]
    fn find_at(&mut self, address: usize) -> Option<Range> {
        self.tree.forget_found();
        if self.tree.is_empty() {
            return None;
        }
        let range = self.tree.seek(address);
        (range.base <= address && address < range.limit).then_some(range)
    }

    fn for_each(&self, visit: &mut dyn FnMut(Range)) {
        let checked = self.tree.walk(visit);
        debug_assert!(checked.is_ok());
    }

    fn check(&self) -> Checked {
        let mut size = 0;
        let mut previous_limit = 0;
        let mut are_apart = true;
        self.tree.walk(&mut |range| {
            are_apart &= previous_limit < range.base && !range.is_empty();
            previous_limit = range.limit;
            size += range.size();
        })?;
        ensure(are_apart, "tree ranges touch or are out of order")?;
        ensure(size == self.size, "a tree's size is not the sum of its ranges")
    }
}
