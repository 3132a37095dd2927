//! A B+ tree of ranges by base, in which each entry knows the largest size below it.

use core::mem::MaybeUninit;
use core::ptr::null_mut;

use super::node::{Entry, Node, WIDTH};
use crate::error::{Checked, ensure};
use crate::land::{Refusal, Store};
use crate::range::{Range, pointer};

/// A level is added only when the root splits, which takes eight splits on the level below. So
/// this many would take more insertions than a machine can make.
const MAX_HEIGHT: usize = 24;

pub(super) struct Tree {
    root: *mut Node,
    /// Levels of nodes; 0 when the tree is empty.
    height: usize,
    /// The way to the current range: a node and an index on each level, from the leaf up.
    path: [MaybeUninit<(*mut Node, usize)>; MAX_HEIGHT],
    /// The range that a search has just found, and that the path still leads to.
    found: Range,
    pub nodes: Store<{ size_of::<Node>() }>,
}

// SAFETY: the tree owns its nodes.
unsafe impl Send for Tree {}

impl Tree {
    pub const fn new() -> Self {
        Self {
            root: null_mut(),
            height: 0,
            path: [MaybeUninit::uninit(); MAX_HEIGHT],
            found: Range::EMPTY,
            nodes: Store::new(),
        }
    }

    /// The most nodes that one insertion takes.
    #[inline]
    pub fn worst_case(&self) -> usize {
        self.height + 1
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.height == 0
    }

    /// The path's node and index on a level. Callers hold no two references to one node.
    #[inline(always)]
    fn step<'a>(&self, level: usize) -> (&'a mut Node, usize) {
        debug_assert!(level < self.height);
        // SAFETY: `descend` has filled the path for every level, with nodes of this tree.
        unsafe {
            let (node, index) = self.path.get_unchecked(level).assume_init();
            (&mut *node, index % WIDTH)
        }
    }

    /// Goes to the range that `choose` leads to. The tree must not be empty.
    #[inline(always)]
    pub fn descend(&mut self, choose: impl Fn(&Node) -> usize) -> Range {
        let mut node = self.root;
        for step in self.path[..self.height].iter_mut().rev() {
            // SAFETY: the root is a node, and so is each child above the leaves.
            let here = unsafe { &*node };
            let index = choose(here) % WIDTH;
            step.write((node, index));
            node = here.children[index];
        }
        self.current()
    }

    /// Descends, and remembers the place for the deletion that mostly follows a search.
    #[inline(always)]
    pub fn search(&mut self, choose: impl Fn(&Node) -> usize) -> Range {
        self.found = self.descend(choose);
        self.found
    }

    /// What the last search found, if the tree is still there. Call it before any change.
    #[inline(always)]
    pub fn take_found(&mut self) -> Range {
        core::mem::take(&mut self.found)
    }

    /// Joins the current range and the next, which starts at `base`, with all between them.
    #[inline(always)]
    pub fn bridge(&mut self, base: usize) -> Range {
        let own = self.current();
        let (leaf, index) = self.step(0);
        if index + 1 < leaf.len && leaf.len > WIDTH / 4 {
            let joined = Range::new(own.base, base + leaf.sizes[index + 1]);
            leaf.remove(index + 1, true);
            return self.widen(joined);
        }
        let joined = Range::new(own.base, self.advance(base).limit);
        self.remove();
        self.seek(own.base);
        self.widen(joined)
    }

    /// Goes to the last range that starts at or below `address`, or else the first.
    #[inline(always)]
    pub fn seek(&mut self, address: usize) -> Range {
        self.descend(|node| node.position(address))
    }

    #[inline(always)]
    fn current(&self) -> Range {
        let (leaf, index) = self.step(0);
        Range::at(leaf.bases[index], leaf.sizes[index])
    }

    /// The size of the largest range.
    #[inline]
    pub fn largest(&self) -> usize {
        // SAFETY: the root is null or a node.
        unsafe { self.root.as_ref() }.map_or(0, Node::largest)
    }

    /// The base of the range after the current one, or the highest address.
    #[inline(always)]
    pub fn next_base(&self) -> usize {
        let after = |(node, index): (&mut Node, usize)| node.bases[index + 1];
        (0..self.height).map(|level| after(self.step(level))).fold(usize::MAX, usize::min)
    }

    /// Goes to the next range, which starts at `base`.
    #[inline(always)]
    pub fn advance(&mut self, base: usize) -> Range {
        let (leaf, index) = self.step(0);
        if index + 1 == leaf.len {
            return self.seek(base);
        }
        self.path[0].write((leaf, index + 1));
        self.current()
    }

    /// Replaces the current range with one that holds it.
    #[inline(always)]
    pub fn widen(&mut self, range: Range) -> Range {
        let (leaf, index) = self.step(0);
        (leaf.bases[index], leaf.sizes[index]) = (range.base, range.size());
        self.raise(1, range.base, range.size());
        range
    }

    /// Replaces the current range with a part of it.
    #[inline(always)]
    pub fn narrow(&mut self, range: Range) {
        let (leaf, index) = self.step(0);
        (leaf.bases[index], leaf.sizes[index]) = (range.base, range.size());
        self.refresh(1);
    }

    /// Tells the levels from `first` up of a range that has come or grown.
    #[inline(always)]
    fn raise(&mut self, first: usize, base: usize, size: usize) {
        for level in first..self.height {
            let (node, index) = self.step(level);
            node.bases[index] = node.bases[index].min(base);
            node.sizes[index] = node.sizes[index].max(size);
        }
    }

    /// Recomputes the path's entries from the level `first` up.
    #[inline(always)]
    fn refresh(&mut self, first: usize) {
        for level in first..self.height {
            let Entry { base, size, .. } = self.step(level - 1).0.summary();
            let (node, index) = self.step(level);
            if (node.bases[index], node.sizes[index]) == (base, size) {
                break;
            }
            (node.bases[index], node.sizes[index]) = (base, size);
        }
    }

    fn new_node<'a>(&mut self) -> Result<&'a mut Node, Refusal> {
        let node = pointer::<Node>(self.nodes.take().ok_or(Refusal::NoNode)?);
        // SAFETY: the slot is ours, and has a node's size and alignment.
        unsafe {
            node.write(Node::EMPTY);
            Ok(&mut *node)
        }
    }

    fn drop_node(&mut self, node: *mut Node) {
        // SAFETY: the node came from the store, and nothing points to it any more.
        unsafe { self.nodes.give(node.expose_provenance()) };
    }

    /// Whether a range can be added beside the current one.
    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.nodes.available() >= self.worst_case() || {
            let full =
                (0..self.height).take_while(|&level| self.step(level).0.len == WIDTH).count();
            self.nodes.available() >= full + usize::from(full == self.height)
        }
    }

    /// Adds a range just before or after the current one, or to an empty tree.
    #[inline(always)]
    pub fn add(&mut self, range: Range) -> Result<(), Refusal> {
        let entry = Entry { base: range.base, size: range.size(), child: null_mut() };
        if !self.is_empty() {
            let (leaf, index) = self.step(0);
            if leaf.len < WIDTH {
                leaf.insert(index + usize::from(leaf.bases[index] < range.base), entry);
                self.raise(1, entry.base, entry.size);
                return Ok(());
            }
        }
        self.add_by_splitting(entry)
    }

    #[inline(never)]
    fn add_by_splitting(&mut self, mut entry: Entry) -> Result<(), Refusal> {
        if !self.has_room() {
            return Err(Refusal::NoNode);
        }
        self.raise(1, entry.base, entry.size);
        for level in 0..self.height {
            let lower = level.checked_sub(1).map(|below| self.step(below).0.summary());
            let (node, index) = self.step(level);
            if let Some(lower) = lower {
                node.sizes[index] = lower.size;
            }
            let at = index + usize::from(node.bases[index] < entry.base);
            if node.len < WIDTH {
                node.insert(at, entry);
                return Ok(());
            }
            let upper = self.new_node()?;
            node.move_tail(WIDTH / 2, upper);
            match at.checked_sub(WIDTH / 2) {
                Some(at) => upper.insert(at, entry),
                None => node.insert(at, entry),
            }
            entry = upper.summary();
        }
        let root = self.new_node()?;
        root.insert(0, entry);
        // SAFETY: the old root is null or a node.
        if let Some(old) = unsafe { self.root.as_mut() } {
            root.insert(0, old.summary());
        }
        (self.root, self.height) = (root, self.height + 1);
        Ok(())
    }

    /// Removes the current range. The path is no longer valid afterwards.
    #[inline(always)]
    pub fn remove(&mut self) {
        let (leaf, index) = self.step(0);
        leaf.remove(index, true);
        if leaf.len >= WIDTH / 4 { self.refresh(1) } else { self.merge_upwards() }
    }

    /// Joins each small node of the path to a neighbour that has room for it.
    #[inline(never)]
    fn merge_upwards(&mut self) {
        for level in 1..self.height {
            let (parent, index) = self.step(level);
            let child = self.step(level - 1).0;
            let own = child.summary();
            (parent.bases[index], parent.sizes[index]) = (own.base, own.size);
            if child.len == 0 {
                parent.remove(index, false);
                self.drop_node(own.child);
            } else if child.len < WIDTH / 4 && parent.len > 1 {
                let left = index.min(parent.len - 2);
                // SAFETY: these are two children of the parent, and `child` is not used again.
                let (low, high) =
                    unsafe { (&mut *parent.get(left).child, &mut *parent.get(left + 1).child) };
                if low.len + high.len <= WIDTH * 3 / 4 {
                    high.move_tail(0, low);
                    parent.sizes[left] = low.largest();
                    parent.remove(left + 1, false);
                    self.drop_node(high);
                }
            }
        }
        // SAFETY: the root is null or a node.
        while let Some(root) = unsafe { self.root.as_mut() } {
            (self.root, self.height) = match root.len {
                0 => (null_mut(), 0),
                1 if self.height > 1 => (root.children[0], self.height - 1),
                _ => break,
            };
            self.drop_node(root);
        }
    }

    /// Visits the ranges in order, and checks each node on the way.
    pub fn walk(&self, visit: &mut dyn FnMut(Range)) -> Checked {
        fn below(node: &Node, height: usize, visit: &mut dyn FnMut(Range)) -> Checked {
            ensure((1..=WIDTH).contains(&node.len), "a tree node is empty")?;
            let unused = |index| (node.bases[index], node.sizes[index]) == (usize::MAX, 0);
            ensure((node.len..2 * WIDTH).all(unused), "a tree node has a stale entry")?;
            for Entry { base, size, child } in (0..node.len).map(|index| node.get(index)) {
                if height == 1 {
                    visit(Range::at(base, size));
                    continue;
                }
                // SAFETY: each child above the leaves is a node.
                let child = unsafe { &*child };
                ensure((base, size) == (child.bases[0], child.largest()), "a tree entry is stale")?;
                below(child, height - 1, visit)?;
            }
            Ok(())
        }
        // SAFETY: the root is null or a node.
        unsafe { self.root.as_ref() }.map_or(Ok(()), |root| below(root, self.height, visit))
    }
}
