//! The coalescing block structure: a land in a balanced tree.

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
        self.tree.nodes.available() < self.tree.worst_case()
    }

    /// The size of its largest range, or 0.
    #[inline]
    pub fn largest(&self) -> usize {
        self.tree.largest()
    }

    /// The bytes that it has been fed.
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

    /// Forgets every range, and hands back each block that it was fed.
    pub fn clear(&mut self, release: impl FnMut(Range)) {
        core::mem::take(self).tree.nodes.drain(release);
    }

    #[inline(always)]
    fn find(&mut self, size: usize, pick: impl Fn(u32) -> u32) -> Option<Range> {
        let size = size.max(1);
        (self.tree.largest() >= size)
            .then(|| self.tree.search(|node| pick(node.fitting(size)) as usize))
    }
}

impl Land for Cbs {
    #[inline]
    fn size(&self) -> usize {
        self.size
    }

    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal> {
        let tree = &mut self.tree;
        tree.take_found();
        let near = if tree.is_empty() { Range::EMPTY } else { tree.seek(range.base) };
        let is_first = range.base < near.base;
        let (limit_below, base_above) =
            if is_first { (0, near.base) } else { (near.limit, tree.next_base()) };
        if limit_below > range.base || base_above < range.limit {
            return Err(Refusal::Overlap);
        }
        let joined = match (limit_below == range.base, base_above == range.limit) {
            (true, true) => tree.bridge(base_above),
            (false, false) => tree.add(range).map(|()| range)?,
            (true, false) => tree.widen(Range::new(near.base, range.limit)),
            (false, true) => {
                let above = if is_first { near } else { tree.advance(base_above) };
                tree.widen(Range::new(range.base, above.limit))
            }
        };
        self.size += range.size();
        Ok(joined)
    }

    fn delete(&mut self, range: Range) -> Result<Range, Refusal> {
        let whole = Some(self.tree.take_found())
            .filter(|it| !it.is_empty() && it.contains(range))
            .or_else(|| self.find_at(range.base));
        let whole = whole.filter(|it| it.contains(range)).ok_or(Refusal::Absent)?;
        let [below, above] = whole.around(range);
        match (below.is_empty(), above.is_empty()) {
            (true, true) => self.tree.remove(),
            (true, false) => self.tree.narrow(above),
            (false, true) => self.tree.narrow(below),
            (false, false) if self.tree.has_room() => {
                self.tree.narrow(below);
                self.tree.add(above)?;
            }
            (false, false) => return Err(Refusal::NoNode),
        }
        self.size -= range.size();
        Ok(whole)
    }

    fn find_first(&mut self, size: usize) -> Option<Range> {
        self.find(size, u32::trailing_zeros)
    }

    fn find_last(&mut self, size: usize) -> Option<Range> {
        self.find(size, |fitting| (fitting | 1).ilog2())
    }

    fn find_largest(&mut self) -> Option<Range> {
        self.find_first(self.tree.largest())
    }

    #[inline]
    fn find_at(&mut self, address: usize) -> Option<Range> {
        self.tree.take_found();
        let near = (!self.tree.is_empty()).then(|| self.tree.seek(address))?;
        (near.base <= address && address < near.limit).then_some(near)
    }

    fn for_each(&self, visit: &mut dyn FnMut(Range)) {
        let walked = self.tree.walk(visit);
        debug_assert!(walked.is_ok());
    }

    fn check(&self) -> Checked {
        let (mut size, mut limit, mut apart) = (0, 0, true);
        self.tree.walk(&mut |range| {
            apart &= limit < range.base && !range.is_empty();
            (size, limit) = (size + range.size(), range.limit);
        })?;
        ensure(apart, "tree ranges touch or are out of order")?;
        ensure(size == self.size, "a tree's size is not the sum of its ranges")
    }
}
