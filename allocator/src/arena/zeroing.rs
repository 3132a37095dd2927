//! Making a new block read as zeros, for `calloc` and `alloc_zeroed`.
//!
//! Programs ask for a large table of zeros and use little of it, since they expect the rest to cost
//! nothing. Both writing the zeros and huge pages would make all of it resident. So a large block
//! is purged instead, and the system supplies the zeros page by page.

use super::Arena;
use super::grant::{Grant, grain};
use crate::os;
use crate::range::Range;
use crate::sync::gate;

/// From this size, the system calls cost little beside writing the zeros.
const LAZY_FROM: usize = 4 << 20;
/// How many pages are read to judge whether a range is resident.
const SAMPLES: usize = 8;

/// Whether a range seems to be backed: reading a few pages, spread over it, causes at most one page
/// fault. Reading a page that is not backed makes nothing resident.
///
/// # Safety
/// The caller owns the range, which is whole pages.
unsafe fn seems_resident(range: Range) -> bool {
    let pages = range.size() / os::page_size();
    let faults_before = os::page_faults_of_thread();
    for sample in 0..SAMPLES {
        // Odd pages, since a sparse table tends to be touched at round offsets.
        let page = ((pages * sample / SAMPLES) | 1).min(pages - 1);
        // SAFETY: the byte lies in the range.
        unsafe { range.start().add(page * os::page_size()).read_volatile() };
    }
    os::page_faults_of_thread() - faults_before <= 1
}

impl Arena {
    /// Makes the first `size` bytes of a grant read as zeros.
    ///
    /// # Safety
    /// The grant is from this arena, has `size` bytes or more, and holds nothing yet. The caller is
    /// not inside the fork gate.
    #[inline]
    pub(crate) unsafe fn zero(&self, grant: Grant, size: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            if size >= LAZY_FROM && self.zero_lazily(grant) {
                return;
            }
            grant.range.start().write_bytes(0, grant.dirty.min(size));
        }
    }

    /// Leaves the zeros to the system, unless most of the memory is resident anyway. Says whether it
    /// did.
    ///
    /// # Safety
    /// As for [`zero`](Self::zero).
    unsafe fn zero_lazily(&self, Grant { range, dirty }: Grant) -> bool {
        // Only whole pages can be purged, and memory from the reservoir must stay backed.
        if range.aligned_part(grain()) != range || self.is_reservoir_depleted() {
            return false;
        }
        let used_before = range.head(dirty);
        // SAFETY: the range is whole pages of the caller's.
        if 2 * dirty > range.size() && unsafe { seems_resident(used_before) } {
            return false;
        }
        // The advice is only a hint, and so is not worth waiting for a `fork`.
        if let Some(_pass) = gate::try_enter() {
            self.with_state(|state| state.space.prefer_small_pages(range));
        }
        // SAFETY: the range is whole pages of the caller's, which hold nothing.
        used_before.is_empty() || unsafe { os::purge(used_before) }.is_ok()
    }
}
