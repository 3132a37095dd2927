//! Which memory to ask transparent huge pages for.
//!
//! Huge pages make a large heap much faster. But a huge page backs all of a block even if the
//! program uses only its start, and no page fault then shows how much is used. So sparse blocks get
//! huge pages only up to a *credit* of bytes that they may waste. The choice is passed to the
//! kernel as *advice*, by `madvise`. When the credit runs out, new memory is in small pages, where
//! each page that the program touches costs a page fault. If the faults show that it fills that
//! memory, the credit is renewed.
//!
//! The kernel counts faults for the whole process, so a program's other faults can renew the credit
//! too early. `mincore` would be exact, but systemd's usual filter of system calls forbids it.

use super::advice::{AdviceQueue, PageSize};
use super::grant::Density;
use crate::os;
use crate::range::{Range, align_up};

pub(crate) const HUGE_PAGE: usize = 2 << 20;
/// With `huge_pages: auto`, the heap's first this many bytes are in small pages. A huge page that
/// is barely used then adds at most half to the heap, and far less to most. With 8 MiB, the
/// `sqlite` trace has a peak that is a third lower, but `trees` of `bench/` takes a tenth more time.
pub(super) const SMALL_HEAP: usize = 4 << 20;
/// Small blocks earn credit too, but no more than this: they say nothing of how large ones are used.
/// So it is also about what a program wastes when it turns from small blocks to sparse ones.
const MAX_CREDIT_FROM_DENSE: usize = 4 << 20;
/// A block of this size or more gets huge pages even with no credit, except at its two ends. A
/// program often allocates all its arrays before it fills any, so a probe would misjudge them.
const ENDS_ONLY_FROM: usize = 16 << 20;
/// Each change of advice along the addresses costs one of the process's mappings. So in a heap of
/// more than this many huge pages, the advice changes only at multiples of a larger unit.
const MAX_ADVICE_UNITS: usize = 2048;

/// The values of the parameter `huge_pages`, in the order of its choices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HugePages {
    Auto,
    Always,
    Never,
}

/// Whether the parts of a block may get different advice. The kernel keeps such parts as separate
/// mappings, often for good, and `mremap` cannot grow a block that lies in several.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Splitting {
    Allowed,
    Forbidden,
}

/// A trial of small pages, which shows how much of its memory the program touches.
#[derive(Clone, Copy)]
struct Probe {
    /// The process's page faults when the probe began.
    faults_before: usize,
    /// The bytes that were handed out in small pages since.
    bytes: usize,
    /// Whether the probe before this one found its memory mostly unused.
    follows_failure: bool,
}

/// The state of the choice between huge and small pages in one arena.
pub(super) struct Paging {
    pub choice: HugePages,
    /// The parameter `huge_pages_limit`. A heap's last huge page is on average half unused, so a
    /// program whose peak is known saves that by ending in small pages.
    pub heap_limit: Option<usize>,
    /// The bytes that sparse blocks may yet waste before the next probe.
    credit: usize,
    /// The bytes that were taken since the program was last seen to leave memory unused. The longer
    /// this streak, the more credit a successful probe gives.
    streak: usize,
    probe: Option<Probe>,
    /// Whether some memory has lost the advice for huge pages that its chunk was given.
    is_mixed: bool,
    /// The process's page faults so far. The caller sets it while [`Paging::needs_page_faults`].
    pub page_faults: usize,
    pub advice: AdviceQueue,
}

/// The distance between the addresses at which the advice may change, in a heap of this size.
pub(super) fn advice_unit(in_use: usize) -> usize {
    (in_use / MAX_ADVICE_UNITS).next_power_of_two().max(HUGE_PAGE)
}

/// The huge pages that `fresh` is the first to use, when it is taken from the unbacked range `clean`.
/// Only the first use of a huge page's worth can decide how it is backed.
fn first_used_pages(fresh: Range, clean: Range) -> Range {
    let untouched = clean.aligned_part(HUGE_PAGE);
    let base = untouched.base.max(fresh.base & !(HUGE_PAGE - 1));
    let limit = untouched.limit.min(align_up(fresh.limit, HUGE_PAGE));
    if base < limit { Range::new(base, limit) } else { Range::EMPTY }
}

impl Paging {
    pub const fn new() -> Self {
        Self {
            choice: HugePages::Auto,
            heap_limit: None,
            credit: HUGE_PAGE,
            streak: 0,
            probe: None,
            is_mixed: false,
            page_faults: 0,
            advice: AdviceQueue::EMPTY,
        }
    }

    /// Whether [`before_use`](Self::before_use) may read `page_faults`.
    pub fn needs_page_faults(&self) -> bool {
        self.credit == 0
    }

    /// Advises on `fresh`, which is about to be taken from the unbacked range `clean`.
    pub fn before_use(
        &mut self,
        fresh: Range,
        clean: Range,
        density: Density,
        splitting: Splitting,
        in_use: usize,
    ) {
        let pages = first_used_pages(fresh, clean);
        let furthest = clean.aligned_part(HUGE_PAGE).limit;
        if density == Density::Spaced {
            if !pages.is_empty() {
                self.prefer_small(pages, furthest, in_use);
            }
            return;
        }
        if !pages.is_empty() {
            self.review_probe();
            self.advise(pages, furthest, splitting, in_use);
        }
        if let Some(probe) = &mut self.probe {
            let is_ends_only = fresh.size() >= ENDS_ONLY_FROM && splitting == Splitting::Allowed;
            probe.bytes += if is_ends_only { 2 * HUGE_PAGE } else { fresh.size() };
        }
        self.streak = self.streak.min(in_use) + fresh.size();
        // Sparse blocks spend credit. Dense ones earn some, but only a probe renews it from 0.
        let credit = if density == Density::Sparse {
            self.credit.saturating_sub(fresh.size().min(HUGE_PAGE))
        } else if self.credit == 0 {
            0
        } else {
            let earned = (self.credit + fresh.size() / 2).min(MAX_CREDIT_FROM_DENSE);
            self.credit.max(earned)
        };
        self.credit = credit.min(HUGE_PAGE + in_use / 2);
    }

    /// Whether a heap with this many bytes backed is too large for more huge pages.
    pub fn is_beyond_limit(&self, backed: usize) -> bool {
        self.heap_limit.is_some_and(|limit| backed > limit)
    }

    /// After [`before_use`](Self::before_use): asks for small pages in the place of each new huge page
    /// that would take the heap beyond its limit. `backed` is the heap's size without `fresh`.
    pub fn keep_to_limit(
        &mut self,
        fresh: Range,
        clean: Range,
        splitting: Splitting,
        backed: usize,
    ) {
        let Some(heap_limit) = self.heap_limit else { return };
        let pages = first_used_pages(fresh, clean);
        let last_allowed = fresh.base + heap_limit.saturating_sub(backed);
        let base = pages.base.max(last_allowed & !(HUGE_PAGE - 1));
        if base < pages.limit {
            let beyond = Range::new(base, pages.limit);
            let small = if splitting == Splitting::Allowed { beyond } else { pages };
            self.prefer_small(small, clean.limit, backed);
        }
    }

    /// Ends the probe with no verdict, since some of its page faults were the allocator's own.
    pub fn discard_probe(&mut self) {
        self.probe = None;
    }

    /// Renews the credit if the program has touched two thirds of the probe's memory. Begins a new
    /// probe if there is still no credit.
    fn review_probe(&mut self) {
        if !self.needs_page_faults() {
            return;
        }
        let faults = self.page_faults;
        let finished = self.probe.take();
        if let Some(probe) = finished {
            // The count starts again in the child of a `fork`.
            let touched = faults.saturating_sub(probe.faults_before) * os::page_size();
            if 3 * touched >= 2 * probe.bytes {
                self.credit = HUGE_PAGE + self.streak / 2;
                return;
            }
            // One failure proves little: another thread may still be filling that memory.
            if probe.follows_failure {
                self.streak = 0;
            }
        }
        self.probe =
            Some(Probe { faults_before: faults, bytes: 0, follows_failure: finished.is_some() });
    }

    /// Advises on whole, untouched huge pages. The memory after them is free up to `furthest`.
    fn advise(&mut self, pages: Range, furthest: usize, splitting: Splitting, in_use: usize) {
        let unit = advice_unit(in_use);
        if self.credit > 0 {
            let limit = align_up(pages.limit, unit).min(furthest);
            self.prefer_huge_again(Range::new(pages.base, limit).aligned_part(unit));
        } else if pages.size() < ENDS_ONLY_FROM.max(2 * unit) || splitting == Splitting::Forbidden {
            self.prefer_small(pages, furthest, in_use);
        } else {
            self.prefer_huge_again(pages);
            self.prefer_small(pages.head(HUGE_PAGE), furthest, in_use);
            self.prefer_small(pages.tail(HUGE_PAGE), furthest, in_use);
        }
    }

    /// Asks for small pages. In a very large heap, the advice goes on to the end of the advice unit,
    /// but not beyond `furthest`.
    pub fn prefer_small(&mut self, range: Range, furthest: usize, in_use: usize) {
        let limit = match advice_unit(in_use) {
            HUGE_PAGE => range.limit,
            unit => align_up(range.limit, unit).min(furthest),
        };
        self.prefer_small_exactly(Range::new(range.base, limit));
    }

    /// Asks for small pages for just this range, whatever the advice unit.
    pub fn prefer_small_exactly(&mut self, range: Range) {
        self.advice.push(range, PageSize::Small);
        self.is_mixed = true;
    }

    /// Asks for huge pages, where an earlier use may have had small ones.
    pub fn prefer_huge_again(&mut self, range: Range) {
        if self.is_mixed && !range.is_empty() {
            self.advice.push(range, PageSize::Huge);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes sparse blocks of these sizes in a row, with no credit at first. Before it takes the
    /// last, the program touches `touched` bytes. Says whether the credit was then renewed.
    fn renews(sizes: &[usize], touched: usize) -> bool {
        let chunk = os::map(16 * HUGE_PAGE, HUGE_PAGE).unwrap();
        let mut paging = Paging { credit: 0, ..Paging::new() };
        let mut clean = chunk;
        for (index, &size) in sizes.iter().enumerate() {
            if index + 1 == sizes.len() {
                paging.page_faults += touched / os::page_size();
            }
            let fresh = clean.head(size);
            paging.before_use(fresh, clean, Density::Sparse, Splitting::Allowed, chunk.size());
            clean = clean.tail(clean.size() - size);
        }
        // SAFETY: nothing uses the mapping any more.
        unsafe { os::unmap(chunk) };
        paging.credit > 0
    }

    #[test]
    fn credit_follows_what_the_program_fills() {
        assert!(!renews(&[HUGE_PAGE; 4], 0));
        assert!(!renews(&[HUGE_PAGE; 2], HUGE_PAGE / 2));
        assert!(renews(&[HUGE_PAGE; 2], HUGE_PAGE));
        assert!(renews(&[HUGE_PAGE; 3], HUGE_PAGE), "filled late, as by another thread");
        assert!(renews(&[HUGE_PAGE / 2, HUGE_PAGE], HUGE_PAGE / 2), "the new block is not judged");
        assert!(renews(&[10 * HUGE_PAGE, HUGE_PAGE], 2 * HUGE_PAGE), "only the ends are small");
    }
}
