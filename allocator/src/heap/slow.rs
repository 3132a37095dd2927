//! The slow paths: what a call needs when the thread's bins cannot serve it.
//!
//! Each passes the fork gate before it takes a lock, and falls back on `standalone` if it is turned
//! away. The two commonest are `extern "C"`, which tells the compiler that they never unwind, so
//! that the fast paths need no code for that.

use core::alloc::Layout;

use super::cache::{Cache, Route};
use super::guards::{self, GUARDED};
use super::process::Process;
use super::purge_thread::Call;
use super::rates::Pick;
use super::samples::{self, Sample};
use super::shards::{self, ARENA};
use super::standalone::{self, STANDALONE};
use super::{perturb, picking, profiling, purge_thread, reclaim, threads, verify};
use crate::arena::map::{self, NO_SPAN};
use crate::arena::span::Span;
use crate::arena::{Grant, MIN_SPARSE_ZEROED, without_permit};
use crate::classes::msc::{LARGE, is_good_fit, is_remnant, size_with_room};
use crate::range::pointer;
use crate::size_class::{block_size, class_of, fitted_class_of};
use crate::sync::gate;
use crate::{Error, Range, thread};

/// Allocates a block, or returns null.
#[cold]
#[inline(never)]
pub(super) extern "C" fn alloc(size: usize, align: usize) -> *mut u8 {
    hand_out(grant(size, align, Contents::Any), size)
}

/// Allocates a block of a fitted class, or returns null. No block is picked in a heap that has one.
#[cold]
#[inline(never)]
pub(super) fn alloc_fitted(layout: Layout, class: usize) -> *mut u8 {
    hand_out(grant_in_class(layout, Some(class), Contents::Any), layout.size())
}

/// The pointer to a new block of `size` bytes, or null if there is none.
#[inline(always)]
fn hand_out(grant: Option<Grant>, size: usize) -> *mut u8 {
    let Some(grant) = grant else { return core::ptr::null_mut() };
    if perturb::is_on() {
        // SAFETY: the block is new, and has this size.
        unsafe { perturb::fill_new(grant.range.start(), size) };
    }
    grant.range.start()
}

/// Allocates a block of zeros, or returns null.
#[inline(never)]
pub(super) fn alloc_zeroed(layout: Layout) -> *mut u8 {
    hand_out_zeroed(grant(layout.size(), layout.align(), Contents::Zeros), layout.size())
}

/// As [`alloc_zeroed`], but the block may have a fitted class.
#[inline(never)]
pub(super) fn calloc(layout: Layout) -> *mut u8 {
    let Some(class) = fitted_class_of(layout) else { return alloc_zeroed(layout) };
    hand_out_zeroed(grant_in_class(layout, Some(class), Contents::Zeros), layout.size())
}

/// As [`hand_out`], for a block of zeros.
#[inline(always)]
fn hand_out_zeroed(grant: Option<Grant>, size: usize) -> *mut u8 {
    let Some(grant) = grant else { return core::ptr::null_mut() };
    // SAFETY: the block is new, and has this size.
    unsafe { ARENA.zero(grant, size) };
    grant.range.start()
}

/// What a new block is to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    Any,
    Zeros,
}

#[inline(always)]
fn grant(size: usize, align: usize, contents: Contents) -> Option<Grant> {
    let layout = Layout::from_size_align(size.max(1), align).ok()?;
    if Process::is_picking() {
        return grant_picked(layout, contents, &core::hint::black_box(0));
    }
    grant_ordinary(layout, contents)
}

/// Serves a request while blocks are being sampled or guarded. A stack starts at the caller of the
/// function that has `local`.
#[inline(never)]
fn grant_picked(layout: Layout, contents: Contents, local: &u8) -> Option<Grant> {
    let pick = picking::pick(layout);
    let special = match pick {
        Pick::Sample if class_of(layout).is_some() => picking::grant_span(layout),
        Pick::Guard => guards::alloc(layout, local),
        Pick::Sample | Pick::Ordinary => None,
    };
    let grant = special.or_else(|| grant_ordinary(layout, contents))?;
    // SAFETY: the block is new. If there was no span for it, it is left out of the profile.
    unsafe {
        if pick == Pick::Sample && map::tag(grant.range.base).kind == LARGE {
            samples::add(grant.range.base, layout, local);
        }
    }
    profiling::write_if_requested();
    Some(grant)
}

#[inline(always)]
fn grant_ordinary(layout: Layout, contents: Contents) -> Option<Grant> {
    grant_in_class(layout, class_of(layout), contents)
}

/// Gives an ordinary block of a class that fits the layout, or with no class a large one.
#[inline(always)]
fn grant_in_class(layout: Layout, class: Option<usize>, contents: Contents) -> Option<Grant> {
    let request = || try_grant(layout, class, contents).ok();
    let grant = request().or_else(|| reclaim::retry_before_refusal(layout.size(), request))?;
    if ARENA.is_reservoir_depleted() {
        close_own_bins();
    }
    purge_thread::start_if_wanted(Call::Alloc);
    Some(grant)
}

/// Has this thread's frees bypass its cache while the reservoir is depleted. A freed block of the
/// reservoir would otherwise go to the thread's next request, with or without a permit.
#[cold]
fn close_own_bins() {
    if let Some(cache) = super::cache::current()
        && let Some(_pass) = gate::try_enter()
    {
        cache.flush_all();
    }
}

/// One try at a request.
fn try_grant(layout: Layout, class: Option<usize>, contents: Contents) -> Result<Grant, Error> {
    let block_at = |address: usize| Grant::all_dirty(Range::at(address, layout.size()));
    let cache = threads::cache_for_alloc();
    // The bin may have blocks: a size of 0 skips the fast path, and so does a second try.
    if let Some(block) = class.and_then(|class| thread::bins().get(class).pop()) {
        return Ok(block_at(block.addr()));
    }

    let Some(_pass) = gate::try_enter() else {
        // If this fails, the heap itself may well have room. So wait, in order that the next try
        // finds the gate open.
        return standalone::alloc(layout).inspect_err(|_| gate::wait_a_while_for_opening());
    };
    let process = Process::get();
    reclaim::do_due_work(cache);
    ARENA.admit()?;
    if let Some(pool) = process.configured_pool {
        let point = cache.and_then(|cache| cache.point.as_ref());
        if pool.serves(point, layout) {
            return pool.alloc(point, layout).map(block_at);
        }
    }

    let shard = shards::get(cache.map_or(0, |cache| cache.shard));
    let Some(class) = class else {
        return shard.with(|pool| pool.class.alloc_large(&ARENA, layout));
    };
    // A bin would forget that a block is still zero, and its pages would be touched to make sure.
    if contents == Contents::Zeros && layout.size() >= MIN_SPARSE_ZEROED {
        return shard.with(|pool| pool.class.grant_block(&ARENA, class));
    }
    if let Some(cache) = cache
        && cache.count_call() == Route::Bins
        && let Some(refilled) = cache.refill(class, layout.size())
    {
        return refilled.map(block_at);
    }
    let mut blocks = [0];
    shard.with(|pool| {
        pool.class.note_request(class, layout.size());
        pool.class.take_blocks(&ARENA, class, &mut blocks)
    })?;
    Ok(block_at(blocks[0]))
}

/// # Safety
/// The block is live, and is not used again.
#[cold]
#[inline(never)]
pub(super) unsafe extern "C" fn free(block: *mut u8) {
    let address = block.expose_provenance();
    // SAFETY: the caller's promise; and the block's tag says what it is.
    unsafe {
        let kind = verify::kind_of_live(address);
        if kind == GUARDED {
            return guards::free(address, &core::hint::black_box(0));
        }
        if perturb::is_on() {
            perturb::fill_freed(block, block_size(kind.into()));
        }
        let cache = if kind == LARGE { super::cache::current() } else { threads::cache_for_free() };
        let Some(pass) = gate::try_enter() else { return standalone::free_or_defer(address) };
        match (kind, cache) {
            (STANDALONE, _) => standalone::free(address),
            (LARGE, _) | (_, None) => reclaim::free_without_cache(address),
            (NO_SPAN, Some(cache)) => {
                Process::get().pool_of_untagged(address).free(cache.point.as_ref(), address);
            }
            (class, Some(cache)) => free_small(cache, class.into(), block),
        }
        reclaim::do_due_work(cache);
        drop(pass);
    }
    purge_thread::start_if_wanted(Call::Free);
    if Process::is_picking() {
        profiling::write_if_requested();
    }
}

/// # Safety
/// The block is live with this class, and is not used again.
#[inline]
unsafe fn free_small(cache: &Cache, class: usize, block: *mut u8) {
    let early_purges = ARENA.early_purges();
    let uses_bins = cache.count_call() == Route::Bins;
    if uses_bins {
        // SAFETY: the caller's promise.
        unsafe { verify::not_free_in_slab(block.addr(), class) };
    }
    let is_cached = uses_bins && cache.put(class, block);
    if !is_cached {
        // SAFETY: the caller's promise.
        unsafe { reclaim::free_without_cache(block.addr()) };
    }
    if ARENA.early_purges() != early_purges {
        cache.bypass_after_purge();
    }
}

/// The bytes that a block has.
///
/// # Safety
/// The block is live, and has no size class.
pub(super) unsafe fn usable_size(block: *mut u8) -> usize {
    let address = block.expose_provenance();
    // SAFETY: the caller's promise.
    unsafe {
        match map::tag(address).kind {
            NO_SPAN => Process::get().pool_of_untagged(address).usable_size(address),
            GUARDED => guards::size(address, &core::hint::black_box(0)),
            LARGE if let Some(class) = samples::class_of_block(block) => block_size(class),
            _ => map::descriptor(address).size(),
        }
    }
}

/// The bytes that a block has, once it has passed the checks of a free.
///
/// # Safety
/// The block is live.
#[inline(never)]
pub(super) unsafe fn size_before_realloc(block: *mut u8) -> usize {
    let kind = verify::kind_of_live(block.addr()).into();
    // SAFETY: the caller's promise, and the block has this kind.
    unsafe {
        if block_size(kind) == 0 {
            return usable_size(block);
        }
        verify::not_free_in_slab(block.addr(), kind);
    }
    block_size(kind)
}

/// Resizes a block that is a span of its own. `None` leaves the copying to the caller.
///
/// # Safety
/// The block is live with at least `old_size` bytes, and the result takes its place.
#[inline(never)]
pub(super) unsafe fn resize(block: *mut u8, old_size: usize, new: Layout) -> Option<*mut u8> {
    // SAFETY: the caller's promise.
    unsafe {
        if map::tag(block.addr()).kind != LARGE {
            return None;
        }
        let span = map::descriptor(block.addr());
        let sample = Sample::of(span);
        let class = class_of(new);
        // A sampled block stays in place just when it would have if it were not sampled.
        let has_same_class = class == sample.and_then(|sample| sample.class);
        if has_same_class && (class.is_some() || is_good_fit(span, new.size())) {
            if sample.is_some() {
                samples::note_size(block, new.size());
            }
            return Some(block);
        }
        if class.is_some() {
            return None;
        }
        if Process::is_picking() {
            return resize_picked(span, old_size, new, &core::hint::black_box(0));
        }
        resize_span(span, old_size, new)
    }
}

/// As [`resize_span`]. The result counts as a new block, with its own chance of a sample.
///
/// # Safety
/// As for [`resize_span`].
#[inline(never)]
unsafe fn resize_picked(
    span: &'static Span,
    old_size: usize,
    new: Layout,
    local: &u8,
) -> Option<*mut u8> {
    // SAFETY: the caller's promise.
    let resized = unsafe { resize_span(span, old_size, new) }?;
    // SAFETY: the block is the caller's.
    unsafe {
        if picking::pick(new) == Pick::Sample && map::tag(resized.addr()).kind == LARGE {
            samples::add(resized.addr(), new, local);
        }
    }
    Some(resized)
}

/// Gives a large block another large size, for which its span is no good fit. If that works, the
/// old block leaves the profile.
///
/// # Safety
/// As for [`resize`], of the block that is this span.
unsafe fn resize_span(span: &'static Span, old_size: usize, new: Layout) -> Option<*mut u8> {
    let block = pointer::<u8>(span.base());
    // SAFETY: the caller's promise. Two live blocks do not overlap.
    unsafe {
        if !is_remnant(span, new.size())
            && let Some(resized) = resize_without_copy(span, new)
        {
            return Some(resized);
        }

        let ample_size = size_with_room(old_size, new.size());
        let ample = Layout::from_size_align(ample_size, new.align()).ok()?;
        // Room to grow is worth neither the reservoir nor the low-memory handler.
        let Ok(grant) = without_permit(|| try_grant(ample, class_of(ample), Contents::Any)) else {
            // What the caches hold may be room enough for the growth, though not for a copy.
            reclaim::try_reclaim_all();
            return resize_without_copy(span, new);
        };
        let copy = grant.range.start();
        copy.copy_from_nonoverlapping(block, old_size.min(new.size()));
        free(block);
        Some(copy)
    }
}

/// The part of [`resize_span`] that needs no second block.
///
/// # Safety
/// As for [`resize_span`].
unsafe fn resize_without_copy(span: &'static Span, new: Layout) -> Option<*mut u8> {
    // One pass covers the resize and the profile, so that a `fork` cannot come between the two.
    let _pass = gate::try_enter()?;
    // A block that moves gets another descriptor, and the old one may be reused at once.
    let sample = Sample::detach(span);
    let shard = shards::get(span.owner.get());
    // SAFETY: the caller's promise.
    let resized = shard.with(|pool| unsafe { pool.class.resize_large(&ARENA, span, new) });
    match (sample, resized) {
        (Some(sample), Some(_)) => sample.count_free(),
        (Some(sample), None) => sample.attach(span),
        (None, _) => {}
    }
    resized.map(pointer)
}
