//! A node of the CBS's B+ tree: up to 16 entries in address order.
//!
//! Where in a node a search ends is unpredictable, so the code avoids branches that depend on it:
//! it always looks at a fixed number of entries. An index is taken `% WIDTH`, which never changes it,
//! so that the compiler can leave out the bounds check.

use core::hint::select_unpredictable;
use core::ptr::null_mut;

/// The most entries in a node. A search of 16 is two rounds of three comparisons, with no branch.
pub(super) const WIDTH: usize = 16;

/// The base of an unused entry, which is above every address. The size of one is 0.
pub(super) const UNUSED_BASE: usize = usize::MAX;

/// In a leaf, a range. In a node above the leaves, a summary of a child.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// The range's base; or the lowest base under the child.
    pub base: usize,
    /// The range's size; or the largest size under the child.
    pub size: usize,
    /// Null in a leaf.
    pub child: *mut Node,
}

/// The entries, with an array for each of their fields.
///
/// `bases` and `sizes` have `WIDTH` more entries than a node can use. So an insertion or a removal
/// always moves `WIDTH` of them: a copy of the true length would cost a call and a mispredicted branch.
#[repr(C)]
pub(super) struct Node {
    pub len: usize,
    pub bases: [usize; 2 * WIDTH],
    pub sizes: [usize; 2 * WIDTH],
    pub children: [*mut Node; WIDTH],
}

impl Node {
    pub const EMPTY: Self =
        Self { len: 0, bases: [UNUSED_BASE; _], sizes: [0; _], children: [null_mut(); _] };

    /// The index of the last entry whose base is at most `address`; or else 0.
    #[inline(always)]
    pub fn position(&self, address: usize) -> usize {
        let at_or_below = |index: usize| usize::from(self.bases[index % WIDTH] <= address);
        // The first round finds the group of four entries, and the second the entry within it.
        let group = 4 * (at_or_below(4) + at_or_below(8) + at_or_below(12));
        group + at_or_below(group + 1) + at_or_below(group + 2) + at_or_below(group + 3)
    }

    /// A mask in which bit `i` is set if entry `i` has at least this size, which is above 0.
    #[inline(always)]
    pub fn entries_at_least(&self, size: usize) -> u32 {
        let last_first = self.sizes[..WIDTH].iter().rev();
        last_first.fold(0, |mask, &entry_size| 2 * mask + u32::from(entry_size >= size))
    }

    /// The largest size among its entries.
    #[inline(always)]
    pub fn largest(&self) -> usize {
        let max = |a: usize, b: usize| select_unpredictable(a > b, a, b);
        let sizes = &self.sizes;
        // Comparing in pairs, and not in a chain, lets the processor do several at once.
        let of_four =
            |at: usize| max(max(sizes[at], sizes[at + 1]), max(sizes[at + 2], sizes[at + 3]));
        max(max(of_four(0), of_four(4)), max(of_four(8), of_four(12)))
    }

    /// The entry that stands for this node in its parent.
    #[inline(always)]
    pub fn summary(&mut self) -> Entry {
        Entry { base: self.bases[0], size: self.largest(), child: self }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Entry {
        let index = index % WIDTH;
        Entry { base: self.bases[index], size: self.sizes[index], child: self.children[index] }
    }

    /// Changes the base and the size of an entry.
    #[inline(always)]
    pub fn set(&mut self, index: usize, base: usize, size: usize) {
        self.bases[index] = base;
        self.sizes[index] = size;
    }

    /// Inserts an entry before the one at `index`. The node must have room.
    #[inline(always)]
    pub fn insert(&mut self, index: usize, entry: Entry) {
        let index = index % WIDTH;
        self.bases.copy_within(index..index + WIDTH, index + 1);
        self.bases[index] = entry.base;
        self.sizes.copy_within(index..index + WIDTH, index + 1);
        self.sizes[index] = entry.size;
        if !entry.child.is_null() {
            self.children.copy_within(index..self.len, index + 1);
            self.children[index] = entry.child;
        }
        self.len += 1;
    }

    /// Removes an entry from a leaf.
    #[inline(always)]
    pub fn remove_range(&mut self, index: usize) {
        let index = index % WIDTH;
        self.bases.copy_within(index + 1..=index + WIDTH, index);
        self.sizes.copy_within(index + 1..=index + WIDTH, index);
        self.len -= 1;
    }

    /// Removes an entry from a node above the leaves.
    #[inline(always)]
    pub fn remove_child(&mut self, index: usize) {
        let index = index % WIDTH;
        self.children.copy_within(index + 1..self.len, index);
        self.remove_range(index);
    }

    /// Moves the entries from `first` on to the end of `other`, which must have room.
    pub fn move_tail(&mut self, first: usize, other: &mut Self) {
        let from = first..self.len;
        let to = other.len..other.len + from.len();
        other.bases[to.clone()].copy_from_slice(&self.bases[from.clone()]);
        other.sizes[to.clone()].copy_from_slice(&self.sizes[from.clone()]);
        other.children[to.clone()].copy_from_slice(&self.children[from.clone()]);
        other.len = to.end;

        self.bases[from.clone()].fill(UNUSED_BASE);
        self.sizes[from].fill(0);
        self.len = first;
    }
}
