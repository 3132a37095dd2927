//! glibc's `M_PERTURB`, a debugging aid: new blocks are filled with one byte, and freed blocks with
//! another. While it is on, threads bypass their caches, so the fast path needs no test for it.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

/// The byte for freed blocks, or 0 while this is off. New blocks get its complement.
static BYTE: AtomicU8 = AtomicU8::new(0);

pub(super) fn set(byte: u8) {
    BYTE.store(byte, Relaxed);
}

#[inline]
pub(super) fn is_on() -> bool {
    BYTE.load(Relaxed) != 0
}

/// # Safety
/// The block has `size` bytes, and holds nothing yet.
#[cold]
pub(super) unsafe fn fill_new(block: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { block.write_bytes(!BYTE.load(Relaxed), size) };
}

/// # Safety
/// The block has `size` bytes, which nobody needs any more.
#[cold]
pub(super) unsafe fn fill_freed(block: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { block.write_bytes(BYTE.load(Relaxed), size) };
}
