//! Making a new block read as zeros, for `calloc` and `alloc_zeroed`.
//!
//! Programs ask for a table of zeros and use little of it, since they expect the rest to cost
//! nothing. Both writing the zeros and huge pages would make all of it resident. So:
//!
//! | The block | Gets its zeros by |
//! |---|---|
//! | Is small | Writing them |
//! | Has several pages | Writing only to pages that are not zero. Reading a page makes nothing resident |
//! | Is large, and mostly not resident | A purge, after which the system supplies them page by page |

use core::sync::atomic::Ordering::Relaxed;

use super::Arena;
use super::grant::{Grant, grain};
use crate::os;
use crate::range::{Range, pointer};
use crate::sync::gate;

/// From this size, a block may have whole pages that the program never touches.
pub(crate) const MIN_SPARSE_ZEROED: usize = 16 << 10;
/// From this size, a purge costs less than reading each page that is not resident.
const MIN_PURGED: usize = 128 << 10;
/// From this size, a block gets small pages even if its memory is new. That advice makes it a
/// separate mapping in the kernel, and a process may have only so many.
const MIN_IN_SMALL_PAGES: usize = 4 << 20;
/// How many pages are read to judge whether a range is resident.
const SAMPLES: usize = 4;
/// The smallest page of any machine.
const MIN_PAGE: usize = 4 << 10;
/// The bytes that are tested for zeros at once.
const LINE: usize = 64;

/// Reads a word from a few pages, spread over a range. Each `phase` reads other pages.
///
/// # Safety
/// The caller owns the range, which is whole pages.
unsafe fn samples(range: Range, phase: usize) -> impl Iterator<Item = usize> {
    let pages = range.size() / os::page_size();
    (0..SAMPLES).map(move |sample| {
        // No round offsets, since those are where a sparse table tends to be touched.
        let page = (pages * sample / SAMPLES + 1 + 2 * phase).min(pages - 1);
        // SAFETY: the word lies in the range.
        unsafe { pointer::<usize>(range.base + page * os::page_size()).read_volatile() }
    })
}

/// Whether a range seems to be resident: a few sampled pages all hold data, or reading a few others
/// causes no page fault.
///
/// # Safety
/// As for [`samples`].
unsafe fn seems_resident(range: Range) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        if samples(range, 0).all(|word| word != 0) {
            return true;
        }
        let faults_before = os::page_faults_of_thread();
        samples(range, 1).for_each(drop);
        os::page_faults_of_thread() == faults_before
    }
}

/// Whether a range has only zeros. It stops at the first line that has anything else.
///
/// # Safety
/// The caller owns the range, whose ends are multiples of [`LINE`].
#[inline]
unsafe fn is_zero(range: Range) -> bool {
    // SAFETY: the caller's promise.
    let lines: &[[u64; LINE / 8]] =
        unsafe { core::slice::from_raw_parts(pointer(range.base), range.size() / LINE) };
    lines.iter().all(|line| line.iter().fold(0, |bits, word| bits | word) == 0)
}

/// Clears a range, but for its whole pages that are zero already. Says how many bytes those are.
///
/// # Safety
/// The caller owns the range.
unsafe fn clear_pages_with_data(range: Range) -> usize {
    // SAFETY: the caller's promise; and every part lies in the range.
    unsafe {
        let clear = |base: usize, limit: usize| pointer::<u8>(base).write_bytes(0, limit - base);
        let pages = range.aligned_part(MIN_PAGE);
        // Pages with data are cleared in runs, since one long write is faster than many short ones.
        let mut run_start = range.base;
        let mut skipped_size = 0;
        for base in (pages.base..pages.limit).step_by(MIN_PAGE) {
            if is_zero(Range::at(base, MIN_PAGE)) {
                clear(run_start, base);
                run_start = base + MIN_PAGE;
                skipped_size += MIN_PAGE;
            }
        }
        clear(run_start, range.limit);
        skipped_size
    }
}

impl Arena {
    /// Makes the first `size` bytes of a grant read as zeros.
    ///
    /// # Safety
    /// The grant is from this arena, has `size` bytes or more, and holds nothing yet. The caller is
    /// not inside the fork gate.
    #[inline]
    pub(crate) unsafe fn zero(&self, grant: Grant, size: usize) {
        let dirty = grant.range.head(grant.dirty.min(size));
        // SAFETY: the caller's promise.
        unsafe {
            if size < MIN_SPARSE_ZEROED {
                return dirty.start().write_bytes(0, dirty.size());
            }
            let is_left_to_system = size >= MIN_PURGED && self.zero_by_purging(grant);
            let skipped_size =
                if is_left_to_system { dirty.size() } else { clear_pages_with_data(dirty) };
            // Reading such pages causes page faults, which must not pass for the program's use of them.
            let has_read_unbacked = &self.published.has_read_unbacked;
            if 2 * skipped_size > dirty.size() && !has_read_unbacked.load(Relaxed) {
                has_read_unbacked.store(true, Relaxed);
            }
        }
    }

    /// Leaves the zeros to the system, unless most of the memory is resident anyway. Says whether it
    /// did.
    ///
    /// # Safety
    /// As for [`zero`](Self::zero).
    unsafe fn zero_by_purging(&self, Grant { range, dirty }: Grant) -> bool {
        // Only whole pages can be purged, and memory from the reservoir must stay backed.
        if range.aligned_part(grain()) != range || self.is_reservoir_depleted() {
            return false;
        }
        let used_before = range.head(dirty);
        let is_mostly_used = 2 * dirty > range.size();
        // SAFETY: the range is whole pages of the caller's.
        if is_mostly_used && unsafe { seems_resident(used_before) } {
            return false;
        }
        // It is mostly zero already, and too small for advice of its own.
        if !is_mostly_used && range.size() < MIN_IN_SMALL_PAGES {
            return false;
        }
        // The advice is only a hint, and so is not worth waiting for a `fork`.
        if let Some(_pass) = gate::try_enter() {
            self.with_state(|state| match range.size() {
                MIN_IN_SMALL_PAGES.. => state.space.prefer_small_pages(range),
                _ => state.space.prefer_small_pages_around(range),
            });
        }
        // SAFETY: the range is whole pages of the caller's, which hold nothing.
        used_before.is_empty() || unsafe { os::purge(used_before) }.is_ok()
    }
}
