//! Changes to the CBS's B+ tree. Each applies at the cursor, which a search has put on the *current*
//! range, and keeps the summaries on the levels above it true. The leaves are level 0.
//! A *summary* is a node's entry in its parent: the lowest base and the largest size under it.
//!
//! A full node is split in two. A node that gets small is merged with a sibling if that has room, and
//! otherwise stays small.

use core::ptr::null_mut;

use super::Tree;
use crate::land::Refusal;
use crate::land::cbs::node::{Entry, Node, WIDTH};
use crate::range::{Range, pointer};

/// A node with fewer entries is merged, if it can be.
const MIN_ENTRIES: usize = WIDTH / 4;
/// The most entries in a merged node. The room that is left keeps it from splitting again at once.
const MAX_MERGED_ENTRIES: usize = WIDTH * 3 / 4;

impl Tree {
    /// Replaces the current range with one that contains it, and returns that.
    #[inline(always)]
    pub fn widen(&mut self, range: Range) -> Range {
        let (leaf, index) = self.cursor_at(0);
        leaf.set(index, range.base, range.size());
        self.include_in_summaries(range.base, range.size());
        range
    }

    /// Replaces the current range with a part of it.
    #[inline(always)]
    pub fn narrow(&mut self, range: Range) {
        let (leaf, index) = self.cursor_at(0);
        leaf.set(index, range.base, range.size());
        self.recompute_summaries();
    }

    /// Makes one range of the current one, the next, and the gap between them, and returns it. The
    /// next range starts at `next_base`.
    #[inline(always)]
    pub fn join_with_next(&mut self, next_base: usize) -> Range {
        let base = self.current().base;
        let (leaf, index) = self.cursor_at(0);
        // Mostly the next range is in the same leaf, and that leaf can spare an entry.
        if index + 1 < leaf.len && leaf.len > MIN_ENTRIES {
            let joined = Range::new(base, next_base + leaf.sizes[index + 1]);
            leaf.remove_range(index + 1);
            return self.widen(joined);
        }
        let next = self.advance(next_base);
        self.remove();
        // The removal may have merged nodes, which leaves the cursor invalid.
        self.seek(base);
        self.widen(Range::new(base, next.limit))
    }

    /// Updates the entries above the cursor's leaf, for a range that is new or has grown.
    #[inline(always)]
    fn include_in_summaries(&mut self, base: usize, size: usize) {
        for level in 1..self.height {
            let (node, index) = self.cursor_at(level);
            node.bases[index] = node.bases[index].min(base);
            node.sizes[index] = node.sizes[index].max(size);
        }
    }

    /// Updates the entries above the cursor's leaf, after a range has shrunk or gone.
    #[inline(always)]
    fn recompute_summaries(&mut self) {
        for level in 1..self.height {
            let (child, _) = self.cursor_at(level - 1);
            let Entry { base, size, .. } = child.summary();
            let (node, index) = self.cursor_at(level);
            if node.bases[index] == base && node.sizes[index] == size {
                // Then nothing above changes either.
                break;
            }
            node.set(index, base, size);
        }
    }

    /// The most nodes that one addition can take: one for a split on each level, and a new root.
    #[inline]
    pub fn max_nodes_per_add(&self) -> usize {
        self.height + 1
    }

    /// Whether there are enough nodes to add a range beside the current one.
    #[inline(always)]
    pub fn can_add(&self) -> bool {
        if self.nodes.available() >= self.max_nodes_per_add() {
            return true;
        }
        let is_full = |&level: &usize| {
            let (node, _) = self.cursor_at(level);
            node.len == WIDTH
        };
        let splits = (0..self.height).take_while(is_full).count();
        let needs_new_root = splits == self.height;
        self.nodes.available() >= splits + usize::from(needs_new_root)
    }

    /// Adds a range just before or after the current one, or to an empty tree. If there are too few
    /// nodes, nothing changes.
    #[inline(always)]
    pub fn add(&mut self, range: Range) -> Result<(), Refusal> {
        let entry = Entry { base: range.base, size: range.size(), child: null_mut() };
        if !self.is_empty() {
            let (leaf, index) = self.cursor_at(0);
            if leaf.len < WIDTH {
                let goes_after = leaf.bases[index] < entry.base;
                leaf.insert(index + usize::from(goes_after), entry);
                self.include_in_summaries(entry.base, entry.size);
                return Ok(());
            }
        }
        self.add_by_splitting(entry)
    }

    /// Adds an entry when the cursor's leaf is full, or the tree is empty. A node that splits gives
    /// its upper half to a new node, whose entry is then added to the level above.
    #[inline(never)]
    fn add_by_splitting(&mut self, mut entry: Entry) -> Result<(), Refusal> {
        const HALF: usize = WIDTH / 2;
        if !self.can_add() {
            return Err(Refusal::NoNode);
        }
        self.include_in_summaries(entry.base, entry.size);
        for level in 0..self.height {
            let (node, index) = self.cursor_at(level);
            if level > 0 {
                // The child has just split, and may have lost its largest range.
                let (child, _) = self.cursor_at(level - 1);
                node.sizes[index] = child.largest();
            }
            let goes_after = node.bases[index] < entry.base;
            let position = index + usize::from(goes_after);
            if node.len < WIDTH {
                node.insert(position, entry);
                return Ok(());
            }
            let upper_half = self.new_node()?;
            node.move_tail(HALF, upper_half);
            if position < HALF {
                node.insert(position, entry);
            } else {
                upper_half.insert(position - HALF, entry);
            }
            entry = upper_half.summary();
        }
        self.add_root(entry)
    }

    /// Makes a new root, with the old one if there is any, and then `entry`.
    fn add_root(&mut self, entry: Entry) -> Result<(), Refusal> {
        let root = self.new_node()?;
        root.insert(0, entry);
        // SAFETY: the old root is null or a node.
        if let Some(old_root) = unsafe { self.root.as_mut() } {
            root.insert(0, old_root.summary());
        }
        self.root = root;
        self.height += 1;
        Ok(())
    }

    /// Removes the current range. The cursor is not valid afterwards.
    #[inline(always)]
    pub fn remove(&mut self) {
        let (leaf, index) = self.cursor_at(0);
        leaf.remove_range(index);
        if leaf.len >= MIN_ENTRIES {
            self.recompute_summaries();
        } else {
            self.merge_upwards();
        }
    }

    /// Goes up from the cursor's leaf. It frees each node that is empty, merges each that is small,
    /// and updates the summaries.
    #[inline(never)]
    fn merge_upwards(&mut self) {
        for level in 1..self.height {
            let (parent, index) = self.cursor_at(level);
            let (child, _) = self.cursor_at(level - 1);
            let child_len = child.len;
            let summary = child.summary();
            parent.set(index, summary.base, summary.size);
            if child_len == 0 {
                parent.remove_child(index);
                self.free_node(summary.child);
            } else if child_len < MIN_ENTRIES && parent.len > 1 {
                // The child pairs with its next sibling, or with its previous one if it is the last.
                self.merge_if_room(parent, index.min(parent.len - 2));
            }
        }
        self.remove_needless_roots();
    }

    /// Merges the children at `index` and `index + 1`, if one node has room to spare for both.
    fn merge_if_room(&mut self, parent: &mut Node, index: usize) {
        // SAFETY: this is a child of the parent, and the caller uses no other reference to it.
        let lower = unsafe { &mut *parent.get(index).child };
        // SAFETY: as above.
        let upper = unsafe { &mut *parent.get(index + 1).child };
        if lower.len + upper.len <= MAX_MERGED_ENTRIES {
            upper.move_tail(0, lower);
            parent.sizes[index] = lower.largest();
            parent.remove_child(index + 1);
            self.free_node(upper);
        }
    }

    /// Frees the root while it is empty, or has only one child.
    fn remove_needless_roots(&mut self) {
        // SAFETY: the root is null or a node.
        while let Some(root) = unsafe { self.root.as_mut() } {
            if root.len == 0 {
                self.root = null_mut();
                self.height = 0;
            } else if root.len == 1 && self.height > 1 {
                self.root = root.children[0];
                self.height -= 1;
            } else {
                return;
            }
            self.free_node(root);
        }
    }

    fn new_node<'a>(&mut self) -> Result<&'a mut Node, Refusal> {
        let slot = self.nodes.take().ok_or(Refusal::NoNode)?;
        let node = pointer::<Node>(slot);
        // SAFETY: the slot is ours, and has a node's size and alignment.
        unsafe {
            node.write(Node::EMPTY);
            Ok(&mut *node)
        }
    }

    /// Frees a node that has left the tree.
    fn free_node(&mut self, node: *mut Node) {
        // SAFETY: the node came from the store, and nothing points to it any more.
        unsafe { self.nodes.give(node.expose_provenance()) };
    }
}
