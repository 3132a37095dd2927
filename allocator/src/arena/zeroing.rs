//! Making a new block read as zeros.
//!
//! Programs ask for a large table of zeros and use little of it, since they expect the rest to cost
//! nothing. Both writing the zeros and huge pages would make all of it resident.

use super::paging::HugePages;
use super::{Arena, Grant, grain};
use crate::os;
use crate::range::Range;

/// From this size, the system calls cost little beside writing the zeros.
const LAZY_FROM: usize = 4 << 20;

/// Whether most pages in the middle of a range of whole grains are backed.
fn seems_resident(range: Range) -> bool {
    let size = range.size().min(1 << 20);
    let sample = Range::at(range.base + (range.size() - size) / 2 / grain() * grain(), size);
    2 * os::resident(sample) > size
}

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
        if range.aligned_part(grain()) != range || self.is_reservoir_depleted() {
            return false;
        }
        let used_before = range.head(dirty);
        if 2 * dirty > range.size() && seems_resident(used_before) {
            return false;
        }
        self.with_state(|state| {
            if state.space.paging.choice == HugePages::Auto {
                state.space.paging.keep_small(range);
            }
        });
        // SAFETY: the range is whole pages of the caller's, which hold nothing.
        used_before.is_empty() || unsafe { os::purge(used_before) }
    }
}
