//! Guarded blocks: a few blocks, picked at random, that end at a page which cannot be touched, and
//! that cannot be touched themselves once they are freed. `docs/misuse.md` explains them to users.
//!
//! | File | Job |
//! |---|---|
//! | `slots` | The addresses that they lie at, and what is known of each |
//! | `report` | The lines that describe a fault |
//! | `handler` | Handling `SIGSEGV` beside the program |
//!
//! A free takes no lock, so it works at any time during a `fork`.

mod handler;
mod report;
mod slots;

use core::alloc::Layout;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

pub(super) use handler::uninstall;
pub(super) use report::forget_report_in_child;
pub(super) use slots::GUARDED;

use super::shards::ARENA;
use crate::arena::{Grant, without_permit};
use crate::range::{Range, align_up};
use crate::sync::gate;
use crate::{misuse, os};
use report::Fault;
use slots::{MAX_SIZE, Slot, Slots};

/// Every block of weir's has this alignment, and a program may have come to rely on it.
const MIN_ALIGN: usize = 8;

/// Fills the rest of a block's pages, where the processor cannot stop a write.
const FILLER: u8 = 0xa5;

/// The bytes of freed blocks that still count toward the commit limit, because their frees could
/// not pass the fork gate. The next free that passes takes them off.
static STILL_COUNTED: AtomicUsize = AtomicUsize::new(0);

/// Gives a guarded block of zeros, if the layout can have one and there is room. Its stack starts at
/// the caller of the function that has `local`.
#[cold]
#[inline(never)]
pub(super) fn alloc(layout: Layout, local: &u8) -> Option<Grant> {
    if layout.size() > MAX_SIZE || layout.align() > os::page_size() {
        return None;
    }
    let _pass = gate::try_enter()?;
    without_permit(|| ARENA.admit()).ok()?;
    let slot = Slots::get_or_create()?.take()?;
    let padded_size = align_up(layout.size(), layout.align().max(MIN_ALIGN));
    let block = Range::at(slot.end() - padded_size, layout.size());
    if !open(slot.pages_of(block)) {
        slot.give_back();
        return None;
    }
    for rest in slot.pages_of(block).around(block) {
        // SAFETY: these bytes lie in the pages that were just opened.
        unsafe { rest.start().write_bytes(FILLER, rest.size()) };
    }
    handler::install();
    slot.set_live(block, local);
    Some(Grant { range: block, dirty: 0 })
}

/// Makes readable and writable the pages of a slot that the caller has taken, if the commit limit
/// and the system allow it.
fn open(pages: Range) -> bool {
    if !ARENA.try_count_metadata(pages.size()) {
        return false;
    }
    // SAFETY: the slot is the caller's.
    let is_open = unsafe { os::open_pages(pages) };
    if !is_open {
        ARENA.uncount_metadata(pages.size());
    }
    is_open
}

/// The slot in which a block starts, or did, at an address that has the kind [`GUARDED`].
fn slot_of(address: usize, local: &u8) -> Slot {
    let slot = Slots::find_used(address).unwrap_or_else(|| misuse::not_live(address));
    if slot.block().base != address {
        report::stop_at_call(Fault::InvalidPointer, address, slot, local);
    }
    slot
}

/// The bytes that the program asked for, at an address that has the kind [`GUARDED`].
#[cold]
#[inline(never)]
pub(super) fn size(address: usize, local: &u8) -> usize {
    let slot = slot_of(address, local);
    if !slot.is_live() {
        report::stop_at_call(Fault::UseAfterFree, address, slot, local);
    }
    slot.block().size()
}

/// # Safety
/// The address has the kind [`GUARDED`], and its block is not used again.
#[cold]
#[inline(never)]
pub(super) unsafe fn free(address: usize, local: &u8) {
    let slot = slot_of(address, local);
    if !slot.try_take_live() {
        report::stop_at_call(Fault::DoubleFree, address, slot, local);
    }
    let pages = slot.pages_of(slot.block());
    for rest in pages.around(slot.block()) {
        // SAFETY: the block's pages are still open.
        if let Some(written) = unsafe { first_overwritten(rest) } {
            report::stop_at_call(Fault::EarlierWrite, written, slot, local);
        }
    }
    slot.record_free(local);
    // SAFETY: the caller's promise. If it fails, the slot is never used again.
    if unsafe { os::close_pages(pages) } {
        slot.give_back();
        STILL_COUNTED.fetch_add(pages.size(), Relaxed);
    }
    if let Some(_pass) = gate::try_enter() {
        ARENA.uncount_metadata(STILL_COUNTED.swap(0, Relaxed));
    }
}

/// The address of the first byte that is no [`FILLER`].
///
/// # Safety
/// The range is readable.
unsafe fn first_overwritten(range: Range) -> Option<usize> {
    // SAFETY: the caller's promise.
    let bytes = unsafe { core::slice::from_raw_parts(range.start(), range.size()) };
    bytes.iter().position(|&byte| byte != FILLER).map(|index| range.base + index)
}
