//! Making a new block read as zeros.
//!
//! Programs ask for a large table of zeros and use little of it, since they expect the rest to cost
//! nothing. Both writing the zeros and huge pages would make all of it resident.

use super::space::HugePages;
use super::{Arena, Grant, grain};
use crate::os;

/// From this size, the system calls cost little beside writing the zeros.
const LAZY_FROM: usize = 4 << 20;

impl Arena {
    /// # Safety
    /// The grant is from this arena, has `size` bytes or more, and holds nothing yet.
    #[inline]
    pub(crate) unsafe fn zero(&self, grant: Grant, size: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            if size < LAZY_FROM || !self.zero_lazily(grant) {
                grant.range.start().write_bytes(0, grant.dirty.min(size));
            }
        }
    }

    /// Leaves the zeros to the system, unless most of the memory is resident anyway.
    unsafe fn zero_lazily(&self, Grant { range, dirty }: Grant) -> bool {
        // The reservoir's memory must stay backed.
        if range.whole(grain()) != range || self.is_drawn() {
            return false;
        }
        let used_before = range.head(dirty);
        if 2 * dirty > range.size() && os::seems_resident(used_before) {
            return false;
        }
        if self.with_state(|state| state.space.huge_pages == HugePages::Auto) {
            os::prefer_huge_pages(range, false);
        }
        // SAFETY: the range is whole pages of the caller's, which hold nothing.
        used_before.is_empty() || unsafe { os::purge(used_before) }
    }
}
