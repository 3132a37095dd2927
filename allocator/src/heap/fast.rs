//! The fast paths, which are inlined into the program: a pop or a push on one of the thread's bins.
//! They take no lock, make no atomic read-modify-write, and do not touch the block.
//!
//! A refusal is a null pointer, and `errno` is never changed.
//!
//! The calls that are told no size are C's, and check their pointers. Whatever looks wrong goes to the
//! slow path, which names the fault. Rust's sized calls leave all checks to the slow paths.

#![cfg_attr(feature = "checked", expect(dead_code, reason = "`checked` needs only alloc and free"))]

use core::alloc::Layout;
use core::sync::atomic::AtomicUsize;

use super::{picking, samples, slow};
use crate::arena::{MIN_SPARSE_ZEROED, map};
use crate::bins::{Bin, Bins};
use crate::classes::msc::LARGE;
use crate::size_class::{
    FIRST_FINE_CLASS, KINDS, STANDARD_CLASSES, block_size, class_of, fitted_class_of, malloc_class,
};
use crate::{arch, thread};

/// The bin for a size class, or for another kind of the address map.
#[inline(always)]
fn bin(bins: &'static Bins, kind: usize) -> Bin<'static, AtomicUsize> {
    // SAFETY: every kind is below `KINDS`.
    unsafe { core::hint::assert_unchecked(kind < KINDS) };
    bins.get(kind)
}

/// # Safety
/// The block is live.
#[inline(always)]
unsafe fn kind_of(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe { map::tag(block.addr()) }.kind.into()
}

/// Takes a block from the thread's bins, also while blocks are being sampled or guarded.
#[inline(always)]
fn pop(class: usize) -> Option<*mut u8> {
    bin(thread::bins_for_alloc(), class).pop().or_else(|| picking::pop_ordinary(class))
}

/// Allocates a block. A size of 0 gets one too.
#[inline(always)]
pub fn alloc(layout: Layout) -> *mut u8 {
    let Some(class) = class_of(layout) else { return slow::alloc(layout.size(), layout.align()) };
    let block = bin(thread::bins_for_alloc(), class).pop();
    block.unwrap_or_else(|| alloc_by_meter(layout.size(), layout.align(), class))
}

/// The second half of [`pop`] for [`alloc`]. It is out of line, since `alloc` is inlined all over a
/// program. While blocks are sampled or guarded every allocation comes here, so it is kept apart from
/// the slow path, which saves registers first.
#[cold]
#[inline(never)]
extern "C" fn alloc_by_meter(size: usize, align: usize, class: usize) -> *mut u8 {
    // SAFETY: every class is below `KINDS`.
    unsafe { core::hint::assert_unchecked(class < KINDS) };
    picking::pop_ordinary(class).unwrap_or_else(|| slow::alloc(size, align))
}

/// Gives a block with `malloc`'s alignment, if the thread's bins have one.
#[inline(always)]
pub fn malloc_from_cache(size: usize) -> Option<*mut u8> {
    pop(malloc_class(size)?)
}

/// As [`alloc`], for a block whose free will be told no size. So it may have a fitted class.
#[inline(always)]
pub fn malloc(layout: Layout) -> *mut u8 {
    match fitted_class_of(layout) {
        Some(class) => slow::alloc_fitted(layout, class),
        None => alloc(layout),
    }
}

/// As [`malloc`], for a block of zeros. The layout's alignment is that of `malloc`.
#[inline]
pub fn calloc(layout: Layout) -> *mut u8 {
    if layout.size() < MIN_SPARSE_ZEROED
        && let Some(block) = malloc_from_cache(layout.size())
    {
        // SAFETY: the size of every class is a multiple of 8.
        unsafe { arch::zero(block, layout.size().next_multiple_of(8)) };
        return block;
    }
    slow::calloc(layout)
}

/// Allocates a block of zeros.
#[inline]
pub fn alloc_zeroed(layout: Layout) -> *mut u8 {
    if layout.size() >= MIN_SPARSE_ZEROED {
        return slow::alloc_zeroed(layout);
    }
    let block = class_of(layout).and_then(pop);
    let Some(block) = block else { return slow::alloc_zeroed(layout) };
    // SAFETY: the size of every class is a multiple of 8.
    unsafe { arch::zero(block, layout.size().next_multiple_of(8)) };
    block
}

/// Frees a block with no look-up, since the layout gives its class.
///
/// # Safety
/// The block is live with this layout, and is not used again.
#[inline(always)]
pub(super) unsafe fn free_sized(block: *mut u8, layout: Layout) {
    let is_cached = match class_of(layout) {
        Some(class) => bin(thread::bins_for_sized_free(), class).push(block),
        None => false,
    };
    if !is_cached {
        // SAFETY: the caller's promise.
        unsafe { free_by_tag(block) }
    }
}

/// The rest of [`free_sized`]. While blocks are sampled or guarded, every such free comes here, since
/// only the tag tells those from the others.
///
/// # Safety
/// As for [`free`].
#[cold]
#[inline(never)]
unsafe extern "C" fn free_by_tag(block: *mut u8) {
    // SAFETY: the caller's promise.
    unsafe { free(block) }
}

/// Frees a block of any size.
///
/// # Safety
/// The block is null, or live and not used again.
#[inline(always)]
pub unsafe fn free(block: *mut u8) {
    // A null pointer is never cached, since it has no tag of a size class. So only the cold path
    // tests for it.
    let push = |kind| bin(thread::bins(), kind).push_unless_newest(block);
    let is_cached = plausible_kind(block).is_some_and(push);
    if !is_cached {
        core::hint::cold_path();
        if !block.is_null() {
            // SAFETY: the caller's promise.
            unsafe { slow::free(block) }
        }
    }
}

/// The kind of any pointer, unless the address map shows at a glance that no block starts there.
#[inline(always)]
fn plausible_kind(block: *mut u8) -> Option<usize> {
    let tag = map::find_tag(block.addr())?;
    map::may_start_block(tag, block.addr()).then_some(tag.index())
}

/// # Safety
/// The block is live, can serve as one of this kind, and is not used again.
#[inline(always)]
unsafe fn free_as(kind: usize, block: *mut u8) {
    // The bin of a kind that is no size class never has room.
    let is_cached = bin(thread::bins(), kind).push(block);
    if !is_cached {
        // SAFETY: the caller's promise.
        unsafe { slow::free(block) }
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
        match block_size(kind_of(block)) {
            0 => slow::usable_size(block),
            size => size,
        }
    }
}

/// As [`usable_size`], but with the checks of [`free`], since [`realloc`] makes none.
///
/// # Safety
/// The block is live.
#[inline]
pub unsafe fn size_before_realloc(block: *mut u8) -> usize {
    // Only the bins of size classes are ever open.
    let looks_live = |bin: Bin<'_, _>| !bin.is_closed() && !bin.is_newest(block.addr());
    match plausible_kind(block) {
        Some(class) if looks_live(bin(thread::bins(), class)) => block_size(class),
        // SAFETY: the caller's promise.
        _ => unsafe { slow::size_before_realloc(block) },
    }
}

/// Resizes a block whose layout is known.
///
/// # Safety
/// The block is live with the layout `old`, and the result takes its place unless it is null.
#[inline]
pub(super) unsafe fn realloc_sized(block: *mut u8, old: Layout, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe { resize_or_copy(block, old.size(), new) }
}

/// Resizes a block of any size. Its free will be told no size, so it may have a larger class than
/// its size needs. A block that grows into the next class gets the one after that, which halves the
/// copying.
///
/// # Safety
/// The block is live, and the result takes its place unless it is null.
#[inline]
pub unsafe fn realloc(block: *mut u8, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    let kind = unsafe { kind_of(block) };
    // SAFETY: as above, and the block has this kind.
    if can_stay(kind, new) { block } else { unsafe { realloc_beyond_class(block, kind, new) } }
}

/// Whether [`realloc`] leaves a block of this kind as it is.
#[inline(always)]
fn can_stay(kind: usize, new: Layout) -> bool {
    class_of(new).is_some_and(|class| class == kind || skips_to(class) == kind)
}

/// The layout that [`realloc`] takes for a block of this kind that cannot stay.
#[inline(always)]
fn with_room(kind: usize, new: Layout) -> Layout {
    let small_step = class_of(new).filter(|&class| class == kind + 1);
    let size = small_step.map_or(new.size(), |class| block_size(skips_to(class)));
    // SAFETY: a class's size is far too small to overflow a layout.
    unsafe { Layout::from_size_align_unchecked(size, new.align()) }
}

/// Moves a block from one size class to another through the bins, and leaves all else to
/// [`realloc_slowly`]. It is apart so that a block which stays costs no saving of registers.
///
/// # Safety
/// As for [`realloc`]. The block has this kind.
#[inline(never)]
unsafe fn realloc_beyond_class(block: *mut u8, kind: usize, new: Layout) -> *mut u8 {
    // `can_stay` knows only the standard classes.
    if kind >= STANDARD_CLASSES && fitted_class_of(new) == Some(kind) {
        return block;
    }
    // SAFETY: the caller's promise. Two live blocks do not overlap.
    unsafe {
        let old_size = block_size(kind);
        if old_size != 0
            && let Some(copy) = class_of(with_room(kind, new)).and_then(pop)
        {
            copy.copy_from_nonoverlapping(block, old_size.min(new.size()));
            free_as(kind, block);
            return copy;
        }
        realloc_slowly(block, kind, new)
    }
}

/// The rest of [`realloc`], for blocks that have no size class, and for an empty bin.
///
/// # Safety
/// As for [`realloc_beyond_class`].
#[inline(never)]
unsafe fn realloc_slowly(block: *mut u8, mut kind: usize, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe {
        // A sampled block is treated as one of the class that it would have had, so that it moves
        // just when the blocks that it stands for do.
        if kind == LARGE.into() {
            kind = samples::class_of_block(block).unwrap_or(kind);
            if can_stay(kind, new) {
                samples::note_size(block, new.size());
                return block;
            }
        }
        let roomy = with_room(kind, new);
        let resized = resize_or_copy(block, usable_size(block), roomy);
        if roomy != new && !resized.is_null() && kind_of(resized) == LARGE.into() {
            samples::note_size(resized, new.size());
        }
        resized
    }
}

/// The class that a block gets when it grows into `class` from the one before. That is the next one
/// up, except among the smallest classes and for the last.
#[inline(always)]
fn skips_to(class: usize) -> usize {
    class + usize::from((FIRST_FINE_CLASS..STANDARD_CLASSES - 1).contains(&class))
}

/// Resizes a block where it is, or else copies it. A small block stays in place only within its
/// class, since a sized free will work the class out from the new size.
///
/// # Safety
/// The block is live with at least `old_size` bytes, and the result takes its place unless it is null.
#[inline(always)]
unsafe fn resize_or_copy(block: *mut u8, old_size: usize, new: Layout) -> *mut u8 {
    // SAFETY: the caller's promise. Two live blocks do not overlap.
    unsafe {
        let kind = kind_of(block);
        match class_of(new) {
            Some(class) if class == kind => return block,
            // A small block that is sampled has the kind of a large one.
            Some(_) if kind != LARGE.into() => {}
            _ => {
                if let Some(resized) = slow::resize(block, old_size, new) {
                    return resized;
                }
            }
        }
        let copy = alloc(new);
        if !copy.is_null() {
            copy.copy_from_nonoverlapping(block, old_size.min(new.size()));
            free_as(kind, block);
        }
        copy
    }
}
