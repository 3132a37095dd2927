//! Giving back parts of huge pages, and keeping them given back.
//!
//! Where huge pages are asked for, the kernel's `khugepaged` makes one of any 2 MiB in which a single
//! page is resident. So around each hole that a purge leaves, the advice is changed to small pages.
//! It changes back when all of a huge page's worth is clean and is used again.

use super::Space;
use crate::arena::paging::{HUGE_PAGE, HugePages, advice_unit};
use crate::land::Land;
use crate::os;
use crate::range::{Range, align_up};

/// Parts of huge pages are freed lazily only when the spare memory is this many times what is in use.
/// That splits those pages, which slows a program that goes on using them.
const COLLAPSE_FACTOR: usize = 8;
/// And only when they add up to more than this.
const MAX_LEFT_IN_PARTS: usize = 32 << 20;

impl Space {
    /// Asks for small pages for a range, rounded outward to `advice_unit`, but not beyond this
    /// arena's mapping. Each change of advice splits a mapping, so the rounding keeps those few.
    pub fn prefer_small_pages_around(&mut self, range: Range) {
        if self.paging.choice != HugePages::Auto || self.commit_limit != usize::MAX {
            return;
        }
        let unit = advice_unit(self.mapped);
        let units = Range::new(range.base & !(unit - 1), align_up(range.limit, unit));
        let mapping = self.mappings.find_at(range.base).unwrap_or(range);
        let own_part = Range::new(units.base.max(mapping.base), units.limit.min(mapping.limit));
        self.paging.prefer_small_exactly(own_part);
    }

    /// Asks for small pages where a range that was just purged shares a huge page with memory that is
    /// not clean. `clean` is the clean range that it is now part of.
    pub(super) fn keep_ends_purged(&mut self, purged: Range, clean: Range) {
        let whole_pages = clean.aligned_part(HUGE_PAGE);
        if purged.base < whole_pages.base {
            self.prefer_small_pages_around(purged.head(1));
        }
        if purged.limit > whole_pages.limit {
            self.prefer_small_pages_around(purged.tail(1));
        }
    }

    /// Lets the system take the spare memory when it runs short. The memory stays spare, so a program
    /// that soon uses it again pays no page faults.
    pub fn free_lazily(&mut self) {
        let spare_size = self.spare.size();
        let mut in_whole_pages = 0;
        // The freelist's ranges are left out, since they hold its links.
        let tree = self.spare.primary();
        tree.for_each(&mut |range| in_whole_pages += range.aligned_part(HUGE_PAGE).size());
        let is_scattered = spare_size - in_whole_pages > MAX_LEFT_IN_PARTS;
        let includes_parts = is_scattered && spare_size > COLLAPSE_FACTOR * self.in_use;

        let mut freed = 0;
        tree.for_each(&mut |range| {
            let range = if includes_parts { range } else { range.aligned_part(HUGE_PAGE) };
            if !range.is_empty() {
                // SAFETY: the range is spare, and the tree keeps nothing in it.
                unsafe { os::free_lazily(range) };
                freed += range.size();
            }
        });
        self.retention.note_lazy_free(freed, spare_size);
    }
}
