//! Which memory to ask huge pages for.
//!
//! They are fast, but back all of a block of which the program uses only the start, and then hide
//! that it does. So roomy blocks get them on credit. When that runs out, new memory is in small
//! pages until the program is seen to fill it.

use crate::os;
use crate::range::{Range, align_up};

pub(super) const HUGE_PAGE: usize = 2 << 20;
/// With `huge_pages: auto`, this much is in small pages. A huge page that is barely used then adds
/// at most a third to the heap, and far less to most.
pub(super) const SMALL_HEAP: usize = 4 << 20;
/// From this size, a block has small pages at its ends only: arrays are often all allocated before
/// any is filled. Below it, the mappings that this splits off could run out.
const ENDS_ONLY_FROM: usize = 16 << 20;

/// In the order of the parameter's choices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HugePages {
    Auto,
    Always,
    Never,
}

/// What memory is taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Density {
    /// Blocks so small that nearly every page will be used.
    Dense,
    /// Blocks of several pages, of which the program may use one.
    Sparse,
}

pub(super) struct Paging {
    pub choice: HugePages,
    /// What roomy blocks may yet waste before the next look.
    credit: usize,
    /// What was taken since the program was last seen to leave memory unused.
    streak: usize,
    /// The latest huge page's worth that was given small pages, and the one before it: at the first
    /// look, another thread may still be filling it.
    watched: [Option<Range>; 2],
    /// Whether some memory has lost the advice that its chunk was given.
    is_mixed: bool,
}

impl Paging {
    pub const fn new() -> Self {
        Self {
            choice: HugePages::Auto,
            credit: HUGE_PAGE,
            streak: 0,
            watched: [None; 2],
            is_mixed: false,
        }
    }

    /// Advises on `fresh`, which is about to be taken from the unbacked range `clean`.
    pub fn before_use(&mut self, fresh: Range, clean: Range, fill: Density, in_use: usize) {
        let whole = clean.aligned_part(HUGE_PAGE);
        let base = whole.base.max(fresh.base & !(HUGE_PAGE - 1));
        let limit = whole.limit.min(align_up(fresh.limit, HUGE_PAGE));
        // Only the first use of a huge page's worth can decide how it is backed.
        if base < limit {
            self.review(fresh);
            self.enter(Range::new(base, limit));
        }
        self.streak = self.streak.min(in_use) + fresh.size();
        self.credit = match fill {
            Density::Dense if self.credit == 0 => 0,
            Density::Dense => self.credit + fresh.size() / 2,
            Density::Sparse => self.credit.saturating_sub(fresh.size().min(HUGE_PAGE)),
        }
        .min(HUGE_PAGE + in_use / 2);
    }

    /// Renews the credit if the program has filled something that is watched.
    fn review(&mut self, fresh: Range) {
        let is_filled = |mut window: Range| {
            // The program has had no chance to use the part that it is only now getting.
            if window.base < fresh.base {
                window.limit = window.limit.min(fresh.base);
            }
            3 * os::resident(window) >= 2 * window.size()
        };
        if self.watched.into_iter().flatten().any(is_filled) {
            self.credit = HUGE_PAGE + self.streak / 2;
            self.watched = [None; 2];
        } else if self.watched[1].is_some() {
            self.streak = 0;
        }
    }

    fn enter(&mut self, pages: Range) {
        if self.credit > 0 {
            return self.restore(pages);
        }
        if pages.size() < ENDS_ONLY_FROM {
            self.keep_small(pages);
        } else {
            self.restore(pages);
            self.keep_small(pages.head(HUGE_PAGE));
            self.keep_small(pages.tail(HUGE_PAGE));
        }
        self.watched = [Some(pages.head(HUGE_PAGE)), self.watched[0]];
    }

    pub fn keep_small(&mut self, range: Range) {
        os::prefer_huge_pages(range, false);
        self.is_mixed = true;
    }

    /// Asks for huge pages again, where an earlier use may have had small ones.
    pub fn restore(&self, range: Range) {
        if self.is_mixed {
            os::prefer_huge_pages(range, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arena::tests::is_emulated;

    /// Takes roomy blocks of these sizes in a row, with no credit at first. Before it takes the last,
    /// it fills the one at `filled`. Says whether the credit was then renewed.
    fn renews(sizes: &[usize], filled: Option<usize>) -> bool {
        let chunk = os::map(8 * HUGE_PAGE, HUGE_PAGE).unwrap();
        let mut paging = Paging { credit: 0, ..Paging::new() };
        let (mut clean, mut blocks) = (chunk, Vec::<Range>::new());
        for &size in sizes {
            if let Some(block) = filled.filter(|_| blocks.len() + 1 == sizes.len()) {
                // SAFETY: the block is within the test's own mapping.
                unsafe { blocks[block].start().write_bytes(1, blocks[block].size()) };
            }
            paging.before_use(clean.head(size), clean, Density::Sparse, chunk.size());
            blocks.push(clean.head(size));
            clean = clean.tail(clean.size() - size);
        }
        // SAFETY: nothing uses the mapping any more.
        unsafe { os::unmap(chunk) };
        paging.credit > 0
    }

    #[test]
    fn credit_follows_what_the_program_fills() {
        if is_emulated() {
            return;
        }
        assert!(!renews(&[HUGE_PAGE; 4], None));
        assert!(renews(&[HUGE_PAGE; 2], Some(0)));
        assert!(renews(&[HUGE_PAGE; 3], Some(0)), "filled late, as by another thread");
        assert!(!renews(&[HUGE_PAGE; 4], Some(0)), "too long ago to count");
        assert!(renews(&[HUGE_PAGE / 2, HUGE_PAGE], Some(0)), "the new block is not judged");
    }
}
