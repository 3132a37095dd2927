//! Serving a thread that the fork gate has turned away, with no lock and no use of the heap.
//!
//! An allocation gets a standalone block: a mapping of its own, which is unmapped when the block
//! comes back. A free of any other block is deferred to a list, which the next slow path empties.
//! Each step leaves a state that is whole, whenever the `fork` takes its copy.
//!
//! This is slow and wasteful, and it is rare: see `sync::gate` for when it happens.

use core::alloc::Layout;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use crate::arena::map::{self, GRANULE, NO_SPAN};
use crate::arena::{Grant, MAX_REQUEST, grain, map_and_cover};
use crate::classes::msc::{LARGE, SlabLayout};
use crate::range::{Range, align_up, pointer};
use crate::size_class::{block_size, class_of};
use crate::{Error, misuse, os};

/// The kind that the address map gives for a standalone block that has no size class.
pub(super) const STANDALONE: u8 = LARGE - 1;
/// The owner in the descriptor of every standalone block, which is the number of no shard.
pub(super) const NO_SHARD: u8 = u8::MAX;

/// The bytes in all standalone blocks.
static TOTAL_SIZE: AtomicUsize = AtomicUsize::new(0);
/// What that total may grow to under the commit limit.
static MAX_TOTAL_SIZE: AtomicUsize = AtomicUsize::new(usize::MAX);
/// The newest block whose free was deferred, or 0. Each holds the address of the one before.
static DEFERRED: AtomicUsize = AtomicUsize::new(0);
/// Whether the total or the list has changed since the heap last looked.
static HAS_CHANGED: AtomicBool = AtomicBool::new(false);

/// Lets the standalone blocks grow by `room` bytes from now on.
pub(super) fn set_room(room: usize) {
    MAX_TOTAL_SIZE.store(total_size().saturating_add(room), Relaxed);
}

pub(super) fn total_size() -> usize {
    TOTAL_SIZE.load(Relaxed)
}

#[cold]
pub(super) fn alloc(layout: Layout) -> Result<Grant, Error> {
    if layout.size().max(layout.align()) > MAX_REQUEST {
        return Err(Error::System);
    }
    // A free can put the block in a bin, from which it serves any request of its class.
    let class = class_of(layout);
    let size = align_up(class.map_or(layout.size(), block_size), grain());
    let add = |total: usize| Some(total + size).filter(|&sum| sum <= MAX_TOTAL_SIZE.load(Relaxed));
    TOTAL_SIZE.fetch_update(Relaxed, Relaxed, add).map_err(|_| Error::CommitLimit)?;
    let Some(range) = map_and_cover(size, layout.align().max(grain())) else {
        TOTAL_SIZE.fetch_sub(size, Relaxed);
        return Err(Error::System);
    };
    if let Some(class) = class {
        SlabLayout::new(class, grain()).describe(class);
    }
    // SAFETY: the range is new, and the map covers it.
    unsafe {
        let span = map::descriptor(range.base);
        span.range.set(range);
        span.owner.set(NO_SHARD);
        map::register(range.head(GRANULE), class.map_or(STANDALONE, |class| class as u8));
    }
    HAS_CHANGED.store(true, Release);
    Ok(Grant { range, dirty: 0 })
}

/// # Safety
/// The block is a live standalone one, and is not used again.
#[cold]
pub(super) unsafe fn free(block: usize) {
    // SAFETY: the caller's promise.
    let range: Range = unsafe { map::descriptor(block) }.range.get();
    if range.base != block {
        misuse::not_a_start(block);
    }
    // SAFETY: as above. The tag goes first, since the addresses may be reused at once.
    unsafe {
        map::unregister(range.head(GRANULE));
        os::unmap(range);
        map::uncover(range);
    }
    TOTAL_SIZE.fetch_sub(range.size(), Relaxed);
    HAS_CHANGED.store(true, Release);
}

/// Frees a standalone block now, and defers the free of any other.
///
/// # Safety
/// The block is live, and is not used again.
#[cold]
pub(super) unsafe fn free_or_defer(block: usize) {
    // SAFETY: the caller's promise. A block that has a tag lies in a registered span.
    unsafe {
        let is_tagged = map::tag(block).kind != NO_SPAN;
        if is_tagged && map::span(block).owner.get() == NO_SHARD {
            free(block)
        } else {
            defer_free(block)
        }
    }
}

/// Keeps a block of the heap until [`take_deferred`] is called.
///
/// # Safety
/// The block is live, and is not used again.
unsafe fn defer_free(block: usize) {
    let link_to = |newest: usize| {
        if newest == block {
            misuse::double_free(block);
        }
        // SAFETY: the block is ours, and every block has room for an aligned word.
        unsafe { pointer::<usize>(block).write(newest) };
        Some(block)
    };
    let _ = DEFERRED.fetch_update(Release, Relaxed, link_to);
    HAS_CHANGED.store(true, Release);
}

/// Whether the caller must take the deferred blocks and read [`total_size`]. Asking clears it.
#[inline]
pub(super) fn take_change() -> bool {
    if !HAS_CHANGED.load(Relaxed) {
        return false;
    }
    HAS_CHANGED.swap(false, Acquire)
}

/// The blocks whose frees were deferred. Each is the caller's once it has been yielded.
pub(super) fn take_deferred() -> impl Iterator<Item = usize> {
    let as_block = |address: usize| (address != 0).then_some(address);
    core::iter::successors(as_block(DEFERRED.swap(0, Acquire)), move |&block| {
        // SAFETY: `defer_free` wrote the link. It is read before the block is yielded.
        as_block(unsafe { pointer::<usize>(block).read() })
    })
}
