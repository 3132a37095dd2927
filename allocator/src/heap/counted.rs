//! The feature `exact-counts`. It has the functions of `fast`, and takes their place. Those that
//! allocate also count the block, with the size that it really has.
//!
//! A block of the configured pool is left out, since that pool's allocation points count it.

#![cfg_attr(feature = "checked", expect(dead_code, reason = "`checked` needs only alloc and free"))]

use core::alloc::Layout;

use super::fast;
pub use super::fast::*;
use crate::arena::heap_count::exact;
use crate::arena::map::{self, NO_SPAN};

/// The bytes that a block counts as.
///
/// # Safety
/// The block is null or live.
#[inline]
unsafe fn counted_size(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        let is_counted = !block.is_null() && map::tag(block.addr()).kind != NO_SPAN;
        if is_counted { fast::usable_size(block) } else { 0 }
    }
}

/// Counts a block, and returns it.
///
/// # Safety
/// The block is null or live.
#[inline]
unsafe fn count(block: *mut u8) -> *mut u8 {
    // SAFETY: the caller's promise.
    exact::add(unsafe { counted_size(block) });
    block
}

/// Runs `resize` on a block. A block that moves counts as a new one, and one that stays counts by
/// as much as it has grown.
///
/// # Safety
/// The block is live, and the result of `resize` is null or live.
#[inline]
unsafe fn count_resize(block: *mut u8, resize: impl FnOnce() -> *mut u8) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe {
        let old_size = counted_size(block);
        let resized = resize();
        if resized == block {
            exact::add(counted_size(block).saturating_sub(old_size));
            block
        } else {
            count(resized)
        }
    }
}

/// Allocates a block. A size of 0 gets one too.
#[inline]
pub fn alloc(layout: Layout) -> *mut u8 {
    // SAFETY: the block is new, or null.
    unsafe { count(fast::alloc(layout)) }
}

/// Gives a block with `malloc`'s alignment, if the thread's bins have one.
#[inline]
pub fn malloc_from_cache(size: usize) -> Option<*mut u8> {
    let block = fast::malloc_from_cache(size)?;
    // SAFETY: the block is new.
    Some(unsafe { count(block) })
}

/// As [`alloc`], for a block whose free will be told no size.
#[inline]
pub fn malloc(layout: Layout) -> *mut u8 {
    // SAFETY: the block is new, or null.
    unsafe { count(fast::malloc(layout)) }
}

/// As [`malloc`], for a block of zeros.
#[inline]
pub fn calloc(layout: Layout) -> *mut u8 {
    // SAFETY: the block is new, or null.
    unsafe { count(fast::calloc(layout)) }
}

/// Allocates a block of zeros.
#[inline]
pub fn alloc_zeroed(layout: Layout) -> *mut u8 {
    // SAFETY: the block is new, or null.
    unsafe { count(fast::alloc_zeroed(layout)) }
}

/// Resizes a block of any size.
///
/// # Safety
/// The block is live, and the result takes its place unless it is null.
#[inline]
pub unsafe fn realloc(block: *mut u8, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe { count_resize(block, || fast::realloc(block, new)) }
}

/// # Safety
/// As for [`realloc`]. The block has the layout `old`.
#[inline]
pub(super) unsafe fn realloc_sized(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe { count_resize(block, || fast::realloc_sized(block, old, new)) }
}
