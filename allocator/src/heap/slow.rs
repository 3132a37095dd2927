//! What a call needs when the thread's bins cannot serve it.
//!
//! The entry points are `extern "C"`, which tells the compiler that they never unwind.

use core::alloc::Layout;

use super::process::{ARENA, Process};
use super::{fast, pressure, threads};
use crate::arena::{Grant, map};
use crate::classes::msc::sizes::{LARGE, block_size, class_of};
use crate::range::pointer;
use crate::{Error, Range};

#[cold]
#[inline(never)]
pub(super) extern "C" fn alloc(size: usize, align: usize) -> *mut u8 {
    grant(size, align).map_or(core::ptr::null_mut(), |grant| grant.range.start())
}

#[inline(never)]
pub(super) fn alloc_zeroed(layout: Layout) -> *mut u8 {
    let Some(grant) = grant(layout.size(), layout.align()) else { return core::ptr::null_mut() };
    // SAFETY: the block is new, and has the layout's size.
    unsafe { ARENA.zero(grant, layout.size()) };
    grant.range.start()
}

#[inline(always)]
fn grant(size: usize, align: usize) -> Option<Grant> {
    let layout = Layout::from_size_align(size.max(1), align).ok()?;
    try_grant(layout).ok().or_else(|| pressure::before_refusal(size, || try_grant(layout).ok()))
}

fn try_grant(layout: Layout) -> Result<Grant, Error> {
    let (process, cache) = (Process::get(), threads::cache_for_alloc());
    let dirty =
        |block: usize| Grant { range: Range::at(block, layout.size()), dirty: layout.size() };
    let class = class_of(layout);
    // A size of 0 comes here with its bin stocked, and so does a try after a handler.
    if let Some(block) = class.and_then(fast::pop) {
        return Ok(dirty(block.addr()));
    }
    pressure::tick();
    ARENA.admit()?;
    if let Some(chosen) = process.chosen.as_ref().filter(|chosen| chosen.serves(layout)) {
        let point = cache.and_then(|cache| cache.point.as_ref());
        if let Some(block) = chosen.alloc(point, layout) {
            return block.map(dirty);
        }
    }
    let shard = process.shard(cache.map_or(0, |cache| cache.shard));
    match (class, cache) {
        (Some(class), Some(cache)) if cache.opens() => cache.refill(shard, class).map(dirty),
        (Some(class), _) => {
            let mut block = [0];
            shard.lock().class.take_blocks(&ARENA, class, &mut block).map(|_| dirty(block[0]))
        }
        (None, _) => shard.lock().class.alloc_large(&ARENA, layout),
    }
}

/// # Safety
/// The block is live, and is not used again.
#[cold]
#[inline(never)]
pub(super) unsafe extern "C" fn free(block: *mut u8) {
    let (process, address) = (Process::get(), block.expose_provenance());
    // SAFETY: the caller's promise; and the block's tag says what it is.
    unsafe {
        match map::tag(address).kind {
            0 => {
                let point = threads::cache_for_free().and_then(|cache| cache.point.as_ref());
                process.chosen_for(address).free(point, address);
            }
            LARGE => {
                let span = map::descriptor(address);
                process.shard(span.owner.get()).lock().class.free_large(&ARENA, span);
            }
            class => {
                let (cache, purges) = (threads::cache_for_free(), ARENA.early_purges());
                match cache.filter(|cache| cache.opens()) {
                    Some(cache) => {
                        if !fast::push(class.into(), block) {
                            cache.make_room(class.into());
                            fast::push(class.into(), block);
                        }
                    }
                    None => process.give_blocks(class.into(), &mut [address], false),
                }
                if let Some(cache) = cache.filter(|_| ARENA.early_purges() != purges) {
                    cache.stand_aside();
                }
            }
        }
    }
    pressure::tick();
}

/// # Safety
/// The block is live, and has no size class.
pub(super) unsafe fn usable_size(block: *mut u8) -> usize {
    let address = block.expose_provenance();
    // SAFETY: the caller's promise.
    unsafe {
        match map::tag(address).kind {
            LARGE => map::descriptor(address).range.get().size(),
            0 => Process::get().chosen_for(address).usable_size(address),
            class => block_size(class.into()),
        }
    }
}

/// Resizes a large block to another large size without copying it, if that can be done.
///
/// # Safety
/// The block is live, and the result takes its place.
#[inline(never)]
pub(super) unsafe fn resize(block: *mut u8, new: Layout) -> Option<*mut u8> {
    // SAFETY: the caller's promise.
    unsafe {
        let span = (map::tag(block.addr()).kind == LARGE).then(|| map::descriptor(block.addr()))?;
        if new.size().next_multiple_of(ARENA.grain()) == span.range.get().size() {
            return Some(block);
        }
        let shard = Process::get().shard(span.owner.get());
        shard.lock().class.resize_large(&ARENA, span, new).map(pointer)
    }
}
