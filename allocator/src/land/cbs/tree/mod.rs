//! The CBS's B+ tree of ranges, ordered by base.
//!
//! The ranges are in the leaves. Each entry above them has the lowest base and the largest size in
//! its subtree, so one descent finds a range either by address or by size. Levels are counted from
//! the leaves, which are level 0.
//!
//! The tree has one *cursor*. A search moves it to a range, the *current* one, and each change applies
//! there. This file has the searches, and `change` has the changes.

mod change;

use core::mem::MaybeUninit;
use core::ptr::null_mut;

use super::node::{Entry, Node, UNUSED_BASE, WIDTH};
use crate::Range;
use crate::error::{Checked, ensure};
use crate::land::Store;

/// A level is added only when the root splits, which takes eight splits on the level below. So
/// this many would take more insertions than a machine can make.
const MAX_HEIGHT: usize = 24;

/// Where the cursor is on one level.
#[derive(Clone, Copy)]
struct Step {
    node: *mut Node,
    index: usize,
}

pub(super) struct Tree {
    /// Null when the tree is empty.
    root: *mut Node,
    /// The number of levels; 0 when the tree is empty.
    height: usize,
    /// The cursor: a step for each level. A descent initializes the first `height` of them.
    path: [MaybeUninit<Step>; MAX_HEIGHT],
    /// What [`search`](Self::search) found, while the cursor is still there. Otherwise it is empty.
    found: Range,
    /// Where nodes come from.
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

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.height == 0
    }

    /// The size of the largest range, or 0.
    #[inline]
    pub fn largest(&self) -> usize {
        // SAFETY: the root is null or a node.
        unsafe { self.root.as_ref() }.map_or(0, Node::largest)
    }

    /// The cursor's node on a level, and its index in that node.
    ///
    /// The cursor must be valid, and callers must hold no two references to one node.
    #[inline(always)]
    fn cursor_at<'a>(&self, level: usize) -> (&'a mut Node, usize) {
        debug_assert!(level < self.height);
        // SAFETY: `descend` has filled the path for every level, with nodes of this tree.
        unsafe {
            let Step { node, index } = self.path.get_unchecked(level).assume_init();
            // The remainder changes nothing, and spares the callers a bounds check.
            (&mut *node, index % WIDTH)
        }
    }

    /// The range at the cursor.
    #[inline(always)]
    fn current(&self) -> Range {
        let (leaf, index) = self.cursor_at(0);
        Range::at(leaf.bases[index], leaf.sizes[index])
    }

    /// Moves the cursor from the root to a range, and returns that range. `choose` gives the index of
    /// the entry to follow in each node. The tree must not be empty.
    #[inline(always)]
    fn descend(&mut self, choose: impl Fn(&Node) -> usize) -> Range {
        let mut node = self.root;
        for step in self.path[..self.height].iter_mut().rev() {
            // SAFETY: the root is a node, and so is each child above the leaves.
            let entries = unsafe { &*node };
            let index = choose(entries) % WIDTH;
            step.write(Step { node, index });
            node = entries.children[index];
        }
        self.current()
    }

    /// [`descend`](Self::descend), which also remembers the range. The deletion that mostly follows a
    /// search then needs no descent of its own.
    #[inline(always)]
    pub fn search(&mut self, choose: impl Fn(&Node) -> usize) -> Range {
        self.found = self.descend(choose);
        self.found
    }

    /// What the last search found, if the cursor is still there; or else an empty range.
    #[inline(always)]
    pub fn found(&self) -> Range {
        self.found
    }

    /// Call this before any change, and before moving the cursor other than by a search.
    #[inline(always)]
    pub fn forget_found(&mut self) {
        self.found = Range::EMPTY;
    }

    /// Moves the cursor to the last range that starts at or below `address`; or else to the first.
    /// The tree must not be empty.
    #[inline(always)]
    pub fn seek(&mut self, address: usize) -> Range {
        self.descend(|node| node.position(address))
    }

    /// The base of the range after the current one; or `usize::MAX` if there is none.
    #[inline(always)]
    pub fn next_base(&self) -> usize {
        // That range is under the entry after the cursor's, on the lowest level that has one.
        // A level with none gives an unused entry's base, `usize::MAX`, which `min` passes over.
        let mut lowest = UNUSED_BASE;
        for level in 0..self.height {
            let (node, index) = self.cursor_at(level);
            lowest = lowest.min(node.bases[index + 1]);
        }
        lowest
    }

    /// Moves the cursor to the next range, which starts at `next_base`, and returns that range.
    #[inline(always)]
    pub fn advance(&mut self, next_base: usize) -> Range {
        let (leaf, index) = self.cursor_at(0);
        if index + 1 == leaf.len {
            return self.seek(next_base);
        }
        self.path[0].write(Step { node: leaf, index: index + 1 });
        self.current()
    }

    /// Visits the ranges in order, and checks each node on the way.
    pub fn walk(&self, visit: &mut dyn FnMut(Range)) -> Checked {
        // SAFETY: the root is null or a node.
        match unsafe { self.root.as_ref() } {
            Some(root) => walk_subtree(root, self.height - 1, visit),
            None => Ok(()),
        }
    }
}

fn walk_subtree(node: &Node, level: usize, visit: &mut dyn FnMut(Range)) -> Checked {
    ensure((1..=WIDTH).contains(&node.len), "a tree node is empty")?;
    let is_unused = |index: usize| node.bases[index] == UNUSED_BASE && node.sizes[index] == 0;
    ensure((node.len..node.bases.len()).all(is_unused), "a tree node has a stale entry")?;
    for index in 0..node.len {
        let Entry { base, size, child } = node.get(index);
        if level == 0 {
            visit(Range::at(base, size));
        } else {
            // SAFETY: each child above the leaves is a node.
            let child = unsafe { &*child };
            ensure(base == child.bases[0] && size == child.largest(), "a tree entry is stale")?;
            walk_subtree(child, level - 1, visit)?;
        }
    }
    Ok(())
}
