//! Purging holes: the pages of a slab in use that have only free blocks.
//!
//! The pool never writes to a free block, so a purged page needs no repair before it is used again.
//! It still counts as committed.

use super::Msc;
use crate::arena::HUGE_PAGE;
use crate::arena::span::Span;
use crate::size_class::CLASSES;
use crate::{Arena, Range, os};

/// The slabs that are purged under one holding of the pool's lock. That takes about a quarter of a
/// millisecond.
const SLABS_PER_BATCH: usize = 64;
/// Holes are left alone unless the slabs' free blocks are one part in this many of those in use. A
/// hole splits its huge page, which slows a heap that is nearly full for little gain.
const MIN_FREE_DIVISOR: usize = 8;

/// A pool that grows purges holes if its slabs' free blocks add up to more than this, and to more
/// than its blocks in use.
/// With 32 MiB, `phases` of the quick suite takes a fifth more time, for a peak that is a fifth lower.
const MIN_STRANDED: usize = 128 << 20;

/// The bytes of a slab that have been purged.
pub(super) fn purged_size(slab: &Span) -> usize {
    slab.purged_pages.get().count_ones() as usize * os::page_size()
}

/// The runs of set bits, as ranges of a slab's pages.
fn runs(slab: &Span, mut pages: u32) -> impl Iterator<Item = Range> {
    core::iter::from_fn(move || {
        let first = pages.trailing_zeros();
        let count = pages.checked_shr(first)?.trailing_ones();
        pages &= u32::MAX.unbounded_shl(first + count);
        let page_size = os::page_size();
        Some(Range::at(slab.base() + first as usize * page_size, count as usize * page_size))
    })
}

/// Purges slab after slab.
struct HolePurger<'a> {
    arena: &'a Arena,
    /// The huge page for which it last turned huge pages off. The next slab often lies there too,
    /// and then needs no system call for that.
    in_small_pages: Range,
}

impl<'a> HolePurger<'a> {
    fn new(arena: &'a Arena) -> Self {
        Self { arena, in_small_pages: Range::EMPTY }
    }

    /// Purges those of a slab's free pages that are not purged yet, and says how many bytes they are.
    fn purge(&mut self, slab: &Span, free_pages: u32) -> usize {
        if free_pages == slab.purged_pages.get() {
            return 0;
        }
        if !self.in_small_pages.contains(slab.range.get()) {
            self.arena.keep_holes_in(slab.range.get());
            self.in_small_pages = Range::at(slab.base() & !(HUGE_PAGE - 1), HUGE_PAGE);
        }
        // It fails for locked pages, which the program wants to stay.
        // SAFETY: the pages have only free blocks, and the caller holds the pool's lock.
        let is_purged = runs(slab, free_pages).all(|run| unsafe { os::purge(run) }.is_ok());
        let size_before = purged_size(slab);
        if is_purged {
            slab.purged_pages.set(free_pages);
        }
        purged_size(slab) - size_before
    }
}

impl Msc {
    /// Stops counting a slab's holes, since it is about to be filled or given up.
    #[inline]
    pub(super) fn forget_holes(&mut self, slab: &Span) {
        if slab.purged_pages.get() != 0 {
            core::hint::cold_path();
            self.purged -= purged_size(slab);
            slab.purged_pages.set(0);
        }
    }

    /// The bytes of its slabs that are in no block in use, and are not purged.
    pub(crate) fn free_size_in_slabs(&self) -> usize {
        self.spans.total_size - self.spans.empty_size - self.used - self.purged
    }

    fn purge_slab(&mut self, purger: &mut HolePurger<'_>, class: usize, slab: &'static Span) {
        self.purged += purger.purge(slab, self.layouts[class].free_pages(slab));
        self.partial[class].note_purged(slab);
    }

    /// Purges every hole, and says whether there was any.
    pub(crate) fn purge_all_holes(&mut self, arena: &Arena) -> bool {
        let purged_before = self.purged;
        let mut purger = HolePurger::new(arena);
        for class in 1..CLASSES {
            for slab in self.partial[class].unpurged() {
                self.purge_slab(&mut purger, class, slab);
            }
        }
        self.purged > purged_before
    }

    /// Makes up for `growth` bytes of new memory with holes, if most of the pool is free blocks of size
    /// classes that the program has stopped asking for.
    #[inline]
    pub(super) fn offset_growth(&mut self, arena: &Arena, growth: usize) {
        if growth > 0 && self.free_size_in_slabs() > self.used.max(MIN_STRANDED) {
            self.purge_oldest_holes(arena, growth);
        }
    }

    /// Purges about `size` bytes of holes. It visits twice as many bytes of slabs, since each of
    /// those is at least half free.
    #[cold]
    fn purge_oldest_holes(&mut self, arena: &Arena, size: usize) {
        let has_candidates = self.partial.iter().any(|slabs| slabs.next_to_purge().is_some());
        if !has_candidates || arena.keeps_everything() {
            return;
        }
        let mut purger = HolePurger::new(arena);
        let mut visited_size = 0;
        for class in 1..CLASSES {
            while visited_size < 2 * size
                && let Some(slab) = self.partial[class].next_to_purge()
            {
                self.purge_slab(&mut purger, class, slab);
                visited_size += slab.size();
            }
        }
    }

    /// After [`decay`](Self::decay): purges a batch of the slabs that were half free throughout the
    /// period that has ended, or of all if the pool was unused. Says whether there may be more.
    pub(crate) fn purge_stale_holes(&mut self, arena: &Arena) -> bool {
        let is_worthwhile = self.free_size_in_slabs() > self.used / MIN_FREE_DIVISOR;
        if !is_worthwhile || arena.keeps_everything() {
            return false;
        }
        // A slab from the period that has just ended has an age of 1.
        let min_age = if self.size_if_unused.is_some() { 1 } else { 2 };
        let mut purger = HolePurger::new(arena);
        let mut count = 0;
        for class in 1..CLASSES {
            while let Some(slab) = self.partial[class].next_to_purge() {
                if self.period.wrapping_sub(slab.period.get()) < min_age {
                    arena.request_decay();
                    break;
                }
                if count == SLABS_PER_BATCH {
                    return true;
                }
                self.purge_slab(&mut purger, class, slab);
                count += 1;
            }
        }
        false
    }
}
