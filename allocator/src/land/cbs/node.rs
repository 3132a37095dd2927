//! A node of the tree.

use core::hint::select_unpredictable;

/// Entries in a node. A search of 16 is two rounds of three comparisons, with no branch.
pub(super) const WIDTH: usize = 16;

/// In a leaf, a range. Above, a child with its lowest base and its largest size.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub base: usize,
    pub size: usize,
    pub child: *mut Node,
}

/// Entries in address order. Unused ones have the highest base and no size, so that a search
/// needs no length.
#[repr(C)]
pub(super) struct Node {
    pub len: usize,
    pub bases: [usize; 2 * WIDTH],
    pub sizes: [usize; 2 * WIDTH],
    pub children: [*mut Node; WIDTH],
}

impl Node {
    pub const EMPTY: Self = Self {
        bases: [usize::MAX; _],
        sizes: [0; _],
        len: 0,
        children: [core::ptr::null_mut(); WIDTH],
    };

    /// The last entry whose base is at most `address`, or else the first.
    #[inline(always)]
    pub fn position(&self, address: usize) -> usize {
        let passed = |index: usize| usize::from(self.bases[index % WIDTH] <= address);
        let quarter = 4 * (passed(4) + passed(8) + passed(12));
        quarter + passed(quarter + 1) + passed(quarter + 2) + passed(quarter + 3)
    }

    /// A bit for each entry of at least `size`, which is above 0.
    #[inline(always)]
    pub fn fitting(&self, size: usize) -> u32 {
        self.sizes[..WIDTH].iter().rev().fold(0, |bits, &own| 2 * bits + u32::from(own >= size))
    }

    #[inline(always)]
    pub fn largest(&self) -> usize {
        let max = |a: usize, b: usize| select_unpredictable(a > b, a, b);
        let s = &self.sizes;
        let of_four = |at: usize| max(max(s[at], s[at + 1]), max(s[at + 2], s[at + 3]));
        max(max(of_four(0), of_four(4)), max(of_four(8), of_four(12)))
    }

    /// How this node appears in its parent.
    #[inline(always)]
    pub fn summary(&mut self) -> Entry {
        Entry { base: self.bases[0], size: self.largest(), child: self }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Entry {
        let index = index % WIDTH;
        Entry { base: self.bases[index], size: self.sizes[index], child: self.children[index] }
    }

    /// The node must have room. Bases and sizes always move by one length, with the unused ones after
    /// them: a copy of the true length would cost a call and a mispredicted branch.
    #[inline(always)]
    pub fn insert(&mut self, index: usize, entry: Entry) {
        let index = index % WIDTH;
        for (column, value) in [(&mut self.bases, entry.base), (&mut self.sizes, entry.size)] {
            column.copy_within(index..index + WIDTH, index + 1);
            column[index] = value;
        }
        if !entry.child.is_null() {
            self.children.copy_within(index..self.len, index + 1);
            self.children[index] = entry.child;
        }
        self.len += 1;
    }

    #[inline(always)]
    pub fn remove(&mut self, index: usize, is_leaf: bool) {
        let index = index % WIDTH;
        for column in [&mut self.bases, &mut self.sizes] {
            column.copy_within(index + 1..=index + WIDTH, index);
        }
        if !is_leaf {
            self.children.copy_within(index + 1..self.len, index);
        }
        self.len -= 1;
    }

    /// Moves the entries from `first` on to the end of `other`, which must have room.
    pub fn move_tail(&mut self, first: usize, other: &mut Self) {
        let (from, to) = (first..self.len, other.len..other.len + self.len - first);
        other.bases[to.clone()].copy_from_slice(&self.bases[from.clone()]);
        other.sizes[to.clone()].copy_from_slice(&self.sizes[from.clone()]);
        other.children[to.clone()].copy_from_slice(&self.children[from.clone()]);
        self.bases[from.clone()].fill(usize::MAX);
        self.sizes[from].fill(0);
        (self.len, other.len) = (first, to.end);
    }
}
