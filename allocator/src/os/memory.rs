//! Mapping memory, giving it back, and advising the kernel on it.

use core::ffi::c_int;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{errno, faults, preserving_errno};
use crate::range::{Range, align_up, pointer};

/// Like `MADV_DONTNEED`, but also for pages that are locked. Linux has it since 5.18.
const MADV_DONTNEED_LOCKED: c_int = 24;

/// The size of a small page, in bytes.
pub(crate) fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    if SIZE.load(Relaxed) == 0 {
        // SAFETY: reads a value that the loader stored.
        let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        SIZE.store(size as usize, Relaxed);
    }
    SIZE.load(Relaxed)
}

/// Maps zeroed memory at `wanted_base` if that is free and not 0, and otherwise anywhere.
fn map_near(wanted_base: usize, size: usize) -> Option<Range> {
    if faults::should_fail() {
        return None;
    }
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: without `MAP_FIXED`, a new mapping replaces nothing.
    let start = preserving_errno(|| unsafe {
        libc::mmap(pointer(wanted_base), size, access, flags, -1, 0)
    });
    (start != libc::MAP_FAILED).then(|| Range::at(start.expose_provenance(), size))
}

/// Maps zeroed memory. `size` is in whole pages, and `align` is a power of two.
pub(crate) fn map(size: usize, align: usize) -> Option<Range> {
    let padded_size = size.checked_add(align.saturating_sub(page_size()))?;
    let mapped = map_near(0, padded_size)?;
    let wanted = Range::at(align_up(mapped.base, align), size);
    for padding in mapped.around(wanted) {
        // SAFETY: nobody has seen the padding. If it stays mapped, it costs only addresses.
        unsafe { unmap(padding) };
    }
    Some(wanted)
}

/// Maps zeroed memory at exactly this range of whole pages. Fails if any of it is mapped already.
pub(crate) fn map_at(range: Range) -> bool {
    let Some(mapped) = map_near(range.base, range.size()) else { return false };
    if mapped != range {
        // SAFETY: nobody has seen the mapping.
        unsafe { unmap(mapped) };
    }
    mapped == range
}

/// Gives the pages and their addresses back to the system. Says whether that worked.
///
/// # Safety
/// The range is whole pages that the caller owns and will not use again.
pub(crate) unsafe fn unmap(range: Range) -> bool {
    if range.is_empty() {
        return true;
    }
    if faults::should_fail() {
        return false;
    }
    // SAFETY: the caller's promise.
    preserving_errno(|| unsafe { libc::munmap(range.start().cast(), range.size()) }) == 0
}

/// Calls `madvise`. An error is its `errno`.
///
/// # Safety
/// The caller owns the range, and accepts what the advice does to it.
unsafe fn advise(range: Range, advice: c_int) -> Result<(), c_int> {
    if faults::should_fail() {
        return Err(libc::EAGAIN);
    }
    preserving_errno(|| {
        // SAFETY: the caller's promise.
        let status = unsafe { libc::madvise(range.start().cast(), range.size(), advice) };
        if status == 0 { Ok(()) } else { Err(errno()) }
    })
}

/// Why [`purge`] did not give all of a range back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PurgeError {
    /// The program has locked some of the pages, by `mlock` or `mlockall`.
    Locked,
    /// The kernel refused for another reason.
    Other,
}

/// Gives the pages back to the system and keeps their addresses. If that works, they read as zeros.
///
/// # Safety
/// The range is whole pages that the caller owns, and whose contents nobody needs.
pub(crate) unsafe fn purge(range: Range) -> Result<(), PurgeError> {
    // SAFETY: the caller's promise.
    match unsafe { advise(range, libc::MADV_DONTNEED) } {
        Ok(()) => Ok(()),
        Err(libc::EINVAL) => Err(PurgeError::Locked),
        Err(_) => Err(PurgeError::Other),
    }
}

/// As [`purge`], also for locked pages, which are locked again when they are next touched. Says
/// whether that worked.
///
/// # Safety
/// As for [`purge`].
pub(crate) unsafe fn purge_locked(range: Range) -> bool {
    // SAFETY: the caller's promise.
    unsafe { advise(range, MADV_DONTNEED_LOCKED) }.is_ok()
}

/// Lets the system take the pages when it runs short. Until then they stay, and count as resident. A
/// page that is written again is kept.
///
/// # Safety
/// As for [`purge`].
pub(crate) unsafe fn free_lazily(range: Range) {
    // SAFETY: the caller's promise.
    let _ = unsafe { advise(range, libc::MADV_FREE) };
}

/// Asks for transparent huge pages. The system is free to give small ones.
pub(crate) fn prefer_huge_pages(range: Range) {
    // SAFETY: the advice changes no contents.
    let _ = unsafe { advise(range, libc::MADV_HUGEPAGE) };
}

/// Asks for no transparent huge pages.
pub(crate) fn prefer_small_pages(range: Range) {
    // SAFETY: the advice changes no contents.
    let _ = unsafe { advise(range, libc::MADV_NOHUGEPAGE) };
}

/// Makes the system back every page now, by writing to each.
///
/// # Safety
/// The range is whole pages that the caller owns, and whose contents nobody needs.
pub(crate) unsafe fn populate(range: Range) {
    for offset in (0..range.size()).step_by(page_size()) {
        // SAFETY: the byte lies in the range.
        unsafe { range.start().add(offset).write_volatile(0) };
    }
}
