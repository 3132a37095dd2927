//! Which free ranges to unmap, and when.
//!
//! Unmapping the middle of a mapping makes a hole, which costs one more of the process's mappings,
//! and by default it may have only 65,530. So nothing is unmapped until more address space is free
//! than the heap is likely to need. Then the large ranges go, and those of any size that lie at an
//! edge of what the arena has mapped, since they make no hole.

use super::Space;
use crate::arena::grant::node_block;
use crate::land::{Failover, Land};
use crate::range::Range;

/// With no limit on address space, this much of it may stay clean, or half of what is in use.
const MIN_CLEAN_ALLOWANCE: usize = 64 << 20;
/// Under a limit, one part in this many of what the limit leaves may stay free in the arena. The
/// program needs the rest for its own mappings and for its threads' stacks.
const LIMITED_ALLOWANCE_DIVISOR: usize = 16;

/// With no limit on address space, a smaller range is not worth a hole.
const MIN_HOLE: usize = 8 << 20;
/// A hole is at least one part in this many of the address space, which bounds their number.
pub(super) const MAX_HOLES: usize = 2048;

/// Under a limit on address space, this takes the place of `MAX_HOLES` until the free space is
/// [`URGENT_FACTOR`] times the allowance. So the ups and downs of a steady heap make few holes, as
/// `ci/soak` shows.
const USUAL_MAX_HOLES: usize = 64;
const URGENT_FACTOR: usize = 4;

/// How much is to be unmapped.
#[derive(Clone, Copy)]
pub(super) struct UnmapGoal {
    /// Unmapping stops when no more than this many bytes are free.
    pub kept: usize,
    /// The smallest range that is worth a hole.
    pub min_hole: usize,
    /// Whether spare memory counts and may go too, or only clean memory.
    pub includes_spare: bool,
}

/// A free range, by the land that it is in.
#[derive(Clone, Copy)]
pub(super) enum FreeRange {
    Spare(Range),
    Clean(Range),
}

impl Space {
    /// How much address space may stay free in the arena.
    pub(super) fn free_space_allowance(&self) -> usize {
        match self.address_limit {
            Some(limit) => limit.saturating_sub(self.in_use) / LIMITED_ALLOWANCE_DIVISOR,
            None => MIN_CLEAN_ALLOWANCE.max(self.in_use / 2),
        }
    }

    /// The free bytes that count toward the allowance. With no limit, spare memory is left to decay.
    pub(super) fn counted_free(&self) -> usize {
        self.clean.size() + if self.address_limit.is_some() { self.spare.size() } else { 0 }
    }

    /// What to unmap, if more is free than the allowance. The goal is half of the allowance, so
    /// that unmapping is rare. If the last round could not reach its goal, the next waits until
    /// another half of the allowance has become free.
    pub(super) fn surplus(&mut self) -> Option<UnmapGoal> {
        let free = self.counted_free();
        self.free_after_unmapping = self.free_after_unmapping.min(free);
        let kept = self.free_space_allowance() / 2;
        if self.retention.keeps_everything || free <= kept + kept.max(self.free_after_unmapping) {
            return None;
        }
        let min_hole = match self.address_limit {
            Some(limit) if free > self.free_space_allowance() * URGENT_FACTOR => limit / MAX_HOLES,
            Some(limit) => limit / USUAL_MAX_HOLES,
            None => MIN_HOLE.max(self.mapped / MAX_HOLES),
        };
        Some(UnmapGoal { kept, min_hole, includes_spare: self.address_limit.is_some() })
    }

    /// The range that `goal` calls for next: one at an edge, or else the largest. Once the goal is met,
    /// only whole mappings go, since each costs a mapping and a part of the address map.
    pub(super) fn next_to_unmap(&mut self, goal: UnmapGoal) -> Option<FreeRange> {
        let spare_size = if goal.includes_spare { self.spare.size() } else { 0 };
        if self.clean.size() + spare_size <= goal.kept {
            return self.next_at_edge(goal, Extent::WholeMapping);
        }
        if let Some(at_edge) = self.next_at_edge(goal, Extent::Any) {
            return Some(at_edge);
        }
        let is_large = |range: &Range| range.size() >= goal.min_hole;
        if let Some(range) = self.clean.find_largest().filter(is_large) {
            return Some(FreeRange::Clean(range));
        }
        let range = self.spare.find_largest().filter(is_large)?;
        goal.includes_spare.then_some(FreeRange::Spare(range))
    }

    /// A free range at an edge of a mapping.
    fn next_at_edge(&mut self, goal: UnmapGoal, extent: Extent) -> Option<FreeRange> {
        let Self { mappings, clean, spare, edges, .. } = self;
        let mut free_at_edge = |mapping: Range| {
            let at_edge_in = |land: &mut Failover| {
                let range =
                    land.find_at(mapping.base).or_else(|| land.find_at(mapping.limit - 1))?;
                (extent == Extent::Any || range == mapping).then_some(range)
            };
            if let Some(range) = at_edge_in(clean) {
                return Some(FreeRange::Clean(range));
            }
            if goal.includes_spare { at_edge_in(spare).map(FreeRange::Spare) } else { None }
        };
        while !edges.is_search_over {
            // Other threads may have used the memory since it was noted, so it is looked up again.
            while let Some(mapping) = edges.pop() {
                if let Some(free) = free_at_edge(mapping) {
                    return Some(free);
                }
            }
            mappings.for_each(&mut |mapping| {
                if !edges.is_full() && free_at_edge(mapping).is_some() {
                    edges.push(mapping);
                }
            });
            edges.is_search_over = edges.count == 0;
        }
        None
    }

    /// Records that a range has been mapped.
    pub fn note_mapped(&mut self, range: Range) {
        self.replenish_mappings();
        // SAFETY: this kind of land never touches its ranges. A failure only hides an edge.
        let _ = unsafe { self.mappings.insert(range) };
    }

    /// Records that a range has been unmapped.
    pub fn note_unmapped(&mut self, range: Range) {
        self.replenish_mappings();
        // A failure only hides an edge.
        let _ = self.mappings.delete(range);
    }

    fn replenish_mappings(&mut self) {
        if self.mappings.is_low_on_nodes()
            && let Ok(block) = self.map_store(node_block(self.mappings.node_bytes()))
        {
            // SAFETY: the block is new, and is unmapped only when the land is cleared.
            unsafe { self.mappings.replenish(block) };
        }
    }
}

/// How much of a mapping a free range at its edge must be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Extent {
    Any,
    WholeMapping,
}

/// Mappings that had free memory at an edge. They are noted in batches, since finding them means
/// going through all the mappings.
pub(super) struct Edges {
    mappings: [Range; 32],
    count: usize,
    /// Whether this round of unmapping has found that there are no more.
    is_search_over: bool,
}

impl Edges {
    pub const NONE: Self = Self { mappings: [Range::EMPTY; _], count: 0, is_search_over: false };

    fn is_full(&self) -> bool {
        self.count == self.mappings.len()
    }

    fn push(&mut self, mapping: Range) {
        self.mappings[self.count] = mapping;
        self.count += 1;
    }

    fn pop(&mut self) -> Option<Range> {
        self.count = self.count.checked_sub(1)?;
        Some(self.mappings[self.count])
    }
}
