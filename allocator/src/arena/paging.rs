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
pub(crate) enum Fill {
    /// Blocks so small that nearly every page will be used.
    Packed,
    /// Blocks of several pages, of which the program may use one.
    Roomy,
}

pub(super) struct Paging {
    pub choice: HugePages,
    /// What roomy blocks may yet waste before the next look.
    credit: usize,
    /// What was taken since the program was last seen to leave memory unused.
    streak: usize,
    /// The latest huge page's worth that was given small pages, to be looked at.
    watched: Option<Range>,
    /// Whether some memory has lost the advice that its chunk was given.
    is_mixed: bool,
}

impl Paging {
    pub const fn new() -> Self {
        Self {
            choice: HugePages::Auto,
            credit: HUGE_PAGE,
            streak: 0,
            watched: None,
            is_mixed: false,
        }
    }

    /// Advises on `fresh`, which is about to be taken from the unbacked range `clean`.
    pub fn before_use(&mut self, fresh: Range, clean: Range, fill: Fill, in_use: usize) {
        let whole = clean.whole(HUGE_PAGE);
        let base = whole.base.max(fresh.base & !(HUGE_PAGE - 1));
        let limit = whole.limit.min(align_up(fresh.limit, HUGE_PAGE));
        // Only the first use of a huge page's worth can decide how it is backed.
        if base < limit {
            self.review(fresh);
            self.enter(Range::new(base, limit));
        }
        self.streak = self.streak.min(in_use) + fresh.size();
        self.credit = match fill {
            Fill::Packed if self.credit == 0 => 0,
            Fill::Packed => self.credit + fresh.size() / 2,
            Fill::Roomy => self.credit.saturating_sub(fresh.size().min(HUGE_PAGE)),
        }
        .min(HUGE_PAGE + in_use / 2);
    }

    /// Renews the credit if the program has filled what is watched.
    fn review(&mut self, fresh: Range) {
        let Some(mut watched) = self.watched.take() else { return };
        // The program has had no chance to use the part that it is only now getting.
        if watched.base < fresh.base {
            watched.limit = watched.limit.min(fresh.base);
        }
        if 3 * os::resident(watched) >= 2 * watched.size() {
            self.credit = HUGE_PAGE + self.streak / 2;
        } else {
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
        self.watched = Some(pages.head(HUGE_PAGE));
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
