//! Growing a mapping with `mremap`, which moves pages and copies no bytes.
//!
//! The kernel does this only for a range that lies within one of its mappings. Advice on a part of
//! a range, or an earlier move, can split it into several.

use super::{errno, faults, preserving_errno};
use crate::range::Range;

/// What [`grow_in_place`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InPlace {
    /// The range has its new size.
    Grown,
    /// It cannot grow where it is, but the kernel could move it.
    NoRoom,
    /// The kernel can neither grow nor move it.
    Impossible,
}

/// Grows `old` to `size` bytes, if nothing is mapped after it.
///
/// # Safety
/// `old` is whole pages that the caller owns.
pub(crate) unsafe fn grow_in_place(old: Range, size: usize) -> InPlace {
    if faults::should_fail() {
        return InPlace::Impossible;
    }
    preserving_errno(|| {
        // SAFETY: with no flags, the pages stay where they are.
        let start = unsafe { libc::mremap(old.start().cast(), old.size(), size, 0) };
        if start != libc::MAP_FAILED {
            InPlace::Grown
        } else if errno() == libc::ENOMEM {
            InPlace::NoRoom
        } else {
            InPlace::Impossible
        }
    })
}

/// Moves the pages of `old` to the start of `target`, and says whether that worked.
///
/// After a success `old` is not mapped. After a failure `old` is unchanged, but the kernel may have
/// unmapped `target`, and may since have given its addresses to another thread.
///
/// # Safety
/// The caller owns both ranges, which are whole pages, and nobody needs what `target` holds.
pub(crate) unsafe fn move_to(old: Range, target: Range) -> bool {
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: the caller's promise.
    let start = preserving_errno(|| unsafe {
        libc::mremap(old.start().cast(), old.size(), target.size(), flags, target.start())
    });
    start != libc::MAP_FAILED
}

/// Grows `old` to `size` bytes at any page that the kernel picks. It needs address space only for
/// the added bytes. After a failure nothing has changed.
///
/// # Safety
/// `old` is whole pages that the caller owns, and the result takes its place.
pub(crate) unsafe fn grow_anywhere(old: Range, size: usize) -> Option<Range> {
    if faults::should_fail() {
        return None;
    }
    // SAFETY: the caller's promise.
    let start = preserving_errno(|| unsafe {
        libc::mremap(old.start().cast(), old.size(), size, libc::MREMAP_MAYMOVE)
    });
    (start != libc::MAP_FAILED).then(|| Range::at(start.expose_provenance(), size))
}
