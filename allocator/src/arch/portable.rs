//! Plain Rust for any 64-bit processor. The parent module says what each item is for.

use core::cell::Cell;
use core::sync::atomic::{Ordering, fence};

pub(crate) const NAME: &str = "portable";

pub(crate) const ADDRESS_BITS: u32 = 48;

pub(crate) const HAS_FAST_LOG2: bool = true;

/// The longest cache line of common cores.
#[repr(align(128))]
pub(crate) struct CacheLine;

#[inline(always)]
pub(crate) fn opaque(value: usize) -> usize {
    value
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

/// Plain Rust cannot change stacks, so this stays on the present one.
///
/// # Safety
/// Any call is sound. It is `unsafe` only to match the other processors' functions.
pub(crate) unsafe fn call_on_stack<T>(_top: usize, function: extern "C" fn(&mut T), argument: &mut T) {
    function(argument);
}
