//! The slabs of one size class that have both free and used blocks, and which of them to fill next.
//!
//! Slabs that are more than half used come first. So the emptier ones get no new blocks, and become
//! empty as their old ones die. Meanwhile their free pages can be purged. A finer order would cost a
//! move between lists for most frees.

use crate::arena::span::{List, Span};

/// The values of a slab's `list`. The first three are also indices, in the order of use. A fuller
/// slab is more than half used, or is being filled. An emptier one is at least half free.
const FULLER: u8 = 0;
const EMPTIER: u8 = 1;
/// At least half free, with its free pages purged.
const PURGED: u8 = 2;
/// In no list, since it has no free block.
const FULL: u8 = 3;

/// For each list, the number of free blocks at which a slab that gets blocks back must leave it.
pub(super) struct MovePoints {
    by_list: [u32; 4],
}

impl MovePoints {
    /// The points for slabs of this many blocks.
    #[inline(always)]
    pub fn new(blocks: u32) -> Self {
        // A full or purged slab moves at any free.
        let mut by_list = [0; 4];
        by_list[usize::from(FULLER)] = blocks.div_ceil(2);
        by_list[usize::from(EMPTIER)] = blocks;
        Self { by_list }
    }

    #[inline(always)]
    pub fn is_reached_by(&self, slab: &Span) -> bool {
        slab.free.get() >= self.by_list[usize::from(slab.list.get()) % self.by_list.len()]
    }
}

pub(super) struct PartialSlabs {
    /// A slab joins at the back, and so has time to gather more free blocks before it is used.
    lists: [List<0>; 3],
}

impl PartialSlabs {
    pub const NONE: Self = Self { lists: [List::EMPTY; _] };

    #[inline]
    fn push(&mut self, slab: &'static Span, list: u8) {
        slab.list.set(list);
        self.lists[usize::from(list)].push(slab);
    }

    /// Takes a slab out of its list, if it is in one.
    #[inline]
    pub fn remove(&mut self, slab: &Span) {
        if let Some(list) = self.lists.get_mut(usize::from(slab.list.get())) {
            list.remove(slab);
        }
        slab.list.set(FULL);
    }

    /// Adds a slab that has just been made, as the one to fill.
    #[inline]
    pub fn add_new(&mut self, slab: &'static Span) {
        self.push(slab, FULLER);
    }

    /// The slab to take blocks from. From then on it counts as a fuller one.
    #[inline]
    pub fn next_to_fill(&mut self) -> Option<&'static Span> {
        if let Some(slab) = self.lists[usize::from(FULLER)].first() {
            return Some(slab);
        }
        let slab = self.lists.iter().find_map(List::first)?;
        self.remove(slab);
        self.push(slab, FULLER);
        Some(slab)
    }

    /// Moves a slab of this many blocks that has reached one of its [`MovePoints`], but is not empty,
    /// in this period of decay. Says whether it now waits for a purge.
    #[inline]
    pub fn relist(&mut self, slab: &'static Span, blocks: u32, period: u16) -> bool {
        let is_half_free = 2 * slab.free.get() >= blocks;
        self.remove(slab);
        self.push(slab, if is_half_free { EMPTIER } else { FULLER });
        slab.period.set(period);
        is_half_free
    }

    /// The slab that has waited longest for a purge.
    pub fn next_to_purge(&self) -> Option<&'static Span> {
        self.lists[usize::from(EMPTIER)].first()
    }

    /// Records that a slab's free pages have been purged.
    pub fn note_purged(&mut self, slab: &'static Span) {
        if slab.list.get() == EMPTIER {
            self.remove(slab);
            self.push(slab, PURGED);
        }
    }

    /// The slabs that may have free pages that are not purged. The one that was just yielded may be
    /// [noted as purged](Self::note_purged).
    pub fn unpurged(&self) -> impl Iterator<Item = &'static Span> + use<> {
        self.lists[usize::from(FULLER)].iter().chain(self.lists[usize::from(EMPTIER)].iter())
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Span> {
        self.lists.iter().flat_map(List::iter)
    }
}
