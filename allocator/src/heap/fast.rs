//! The fast paths: no lock, no atomic operation, and no write to the block.
//!
//! A refusal is a null pointer, and `errno` is never changed.

#![cfg_attr(feature = "checked", expect(dead_code, reason = "`checked` needs only alloc and free"))]

use core::alloc::Layout;

use super::slow;
use crate::arch::{self, BINS_WORD, Bin, Bins};
use crate::arena::map;
use crate::classes::msc::sizes::{block_size, class_of};
use crate::range::pointer;

/// What C's `malloc` promises.
const MALLOC_ALIGN: usize = 16;

#[inline(always)]
fn bin(class: usize) -> &'static Bin {
    debug_assert!(class < 64);
    // SAFETY: the word always points to bins that only this thread changes, and that outlive any
    // one call. Classes and tags are below 64.
    unsafe { (*pointer::<Bins>(arch::thread_word::<BINS_WORD>())).0.get_unchecked(class) }
}

#[inline(always)]
pub(super) fn pop(class: usize) -> Option<*mut u8> {
    let bin = bin(class);
    let top = bin.top.get();
    // SAFETY: the top is an entry, or the zero above the last.
    let block = unsafe { top.read() };
    (block != 0).then(|| {
        bin.top.set(top.wrapping_add(1));
        pointer(block)
    })
}

#[inline(always)]
pub(super) fn push(class: usize, block: *mut u8) -> bool {
    let bin = bin(class);
    let top = bin.top.get();
    top != bin.floor.get() && {
        // SAFETY: a top above the floor has a slot below it.
        unsafe { top.sub(1).write(block.expose_provenance()) };
        bin.top.set(top.wrapping_sub(1));
        true
    }
}

/// Allocates a block. A size of 0 gets one too.
#[inline(always)]
pub fn alloc(layout: Layout) -> *mut u8 {
    class_of(layout).and_then(pop).unwrap_or_else(|| slow::alloc(layout.size(), layout.align()))
}

/// Gives a block that is aligned to 16 if the cache has one, and else what `otherwise` does.
#[inline(always)]
pub fn malloc(size: usize, otherwise: impl FnOnce() -> *mut u8) -> *mut u8 {
    let last_byte = size.wrapping_sub(1) | (MALLOC_ALIGN - 1);
    let class = (last_byte < arch::MAX_SMALL).then(|| arch::size_class(last_byte));
    class.and_then(pop).unwrap_or_else(otherwise)
}

/// Allocates a block of zeros.
#[inline]
pub fn alloc_zeroed(layout: Layout) -> *mut u8 {
    let Some(block) = class_of(layout).and_then(pop) else { return slow::alloc_zeroed(layout) };
    // SAFETY: every class is a multiple of 8.
    unsafe { arch::zero(block, layout.size().next_multiple_of(8)) };
    block
}

/// Frees a block with no look-up, since the layout gives its class.
///
/// # Safety
/// The block is live with this layout, and is not used again.
#[inline(always)]
pub(super) unsafe fn free_sized(block: *mut u8, layout: Layout) {
    if !class_of(layout).is_some_and(|class| push(class, block)) {
        // SAFETY: the caller's promise.
        unsafe { slow::free(block) }
    }
}

/// Frees a block of any size.
///
/// # Safety
/// The block is live, and is not used again.
#[inline(always)]
pub unsafe fn free(block: *mut u8) {
    // SAFETY: the caller's promise. The bin of a tag that is no class has no room.
    unsafe {
        if !push(map::tag(block.addr()).kind.into(), block) {
            slow::free(block);
        }
    }
}

/// The bytes that a block really has.
///
/// # Safety
/// The block is live.
#[inline]
pub unsafe fn usable_size(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        match block_size(map::tag(block.addr()).kind.into()) {
            0 => slow::usable_size(block),
            size => size,
        }
    }
}

/// A block stays in place only within its class, since a sized free will work the class out again.
///
/// # Safety
/// The block is live with the layout `old`, and the result takes its place unless it is null.
#[inline(never)]
pub(super) unsafe fn realloc_sized(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe {
        let kind = usize::from(map::tag(block.addr()).kind);
        move_to(block, kind, old.size(), new)
    }
}

/// Resizes a block of any size.
///
/// # Safety
/// The block is live, and the result takes its place unless it is null.
#[inline]
pub unsafe fn realloc(block: *mut u8, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe { move_to(block, map::tag(block.addr()).kind.into(), usable_size(block), new) }
}

#[inline(always)]
unsafe fn move_to(block: *mut u8, kind: usize, size: usize, new: Layout) -> *mut u8 {
    // SAFETY: the block is live, of this kind, and has `size` bytes. Two live blocks are apart.
    unsafe {
        match class_of(new) {
            Some(class) if class == kind => return block,
            Some(_) => {}
            None => {
                if let Some(resized) = slow::resize(block, new) {
                    return resized;
                }
            }
        }
        let moved = alloc(new);
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(block, size.min(new.size()));
            if !push(kind, block) {
                slow::free(block);
            }
        }
        moved
    }
}
