//! Any 64-bit processor, in plain Rust.

use core::cell::Cell;
use core::sync::atomic::{Ordering, fence};

pub(crate) use super::compute_size_class as size_class;

pub(crate) const NAME: &str = "portable";

#[repr(align(128))]
pub(crate) struct CacheLine;

thread_local! {
    // With a constant value and no destructor, this never allocates and is never gone.
    static WORDS: [Cell<*const super::Bins>; 2] =
        const { [Cell::new(&raw const super::EMPTY_CACHE), Cell::new(core::ptr::null())] };
}

#[inline(always)]
pub(crate) fn thread_word<const AT: usize>() -> usize {
    WORDS.with(|words| words[AT / 8].get().expose_provenance())
}

#[inline(always)]
pub(crate) fn set_thread_word<const AT: usize>(value: usize) {
    WORDS.with(|words| words[AT / 8].set(core::ptr::with_exposed_provenance(value)));
}

#[inline(always)]
pub(crate) fn prefetch(_address: usize) {}

/// # Safety
/// `block` is valid for `size` bytes.
#[inline(always)]
pub(crate) unsafe fn zero(block: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { block.write_bytes(0, size) }
}

#[inline(always)]
pub(crate) fn full_barrier() {
    fence(Ordering::SeqCst);
}

#[inline]
pub(crate) fn count_leading(words: &[Cell<u64>], value: u64) -> usize {
    words.iter().take_while(|word| word.get() == value).count()
}
