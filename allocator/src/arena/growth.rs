//! Growing a large range by having the kernel move its pages, which copies no bytes. The arena's
//! lock is taken only for the accounts, between the system calls.
//!
//! To *cover* a range is to give it entries in the address map. A [`Reserve`] sets aside the memory
//! for those entries beforehand.

use core::sync::atomic::Ordering::Relaxed;

use super::Arena;
use super::grant::{Density, grain};
use super::map::{self, Reserve};
use super::paging::HUGE_PAGE;
use super::space::{NEAR_LIMIT_DIVISOR, cover_or_unmap, map_and_cover_at};
use crate::land::Land;
use crate::os::{self, InPlace};
use crate::range::{Range, align_up};

/// Whether the system would map `size` more bytes. Several limits decide that, so it is tried.
fn system_has_room(size: usize) -> bool {
    let Some(trial) = os::map(size, 1) else { return false };
    // SAFETY: nobody has seen the mapping.
    unsafe { os::unmap(trial) };
    true
}

impl Arena {
    /// Whether a range that grows to `size` had better do so by [`remap`](Self::remap) than into free
    /// memory beside it. That keeps it within one of the kernel's mappings, so that it can still grow
    /// when it is too large for a copy under the limit on address space.
    pub(crate) fn prefers_remapping(&self, size: usize) -> bool {
        size >= self.published.address_limit.load(Relaxed) / NEAR_LIMIT_DIVISOR
    }

    /// Grows a range to `size` bytes by moving its pages. After a failure it is as it was. It
    /// declines if spare memory could hold a copy, since copying costs less than page faults do.
    ///
    /// # Safety
    /// The caller owns the range, and uses the result in its place.
    pub(crate) unsafe fn remap(&self, old: Range, size: usize) -> Option<Range> {
        let _pass = self.pass_gate();
        let added = size - old.size();
        self.with_state(|state| {
            state.admit().ok()?;
            if state.space.spare.find_first(size).is_some() {
                return None;
            }
            state.space.count_growth(added).ok()?;
            state.space.advise_growing(old);
            Some(())
        })?;
        // SAFETY: the caller's promise.
        let in_place = unsafe { os::grow_in_place(old, size) };
        if in_place == InPlace::Grown && cover_or_unmap(Range::at(old.limit, added)).is_some() {
            self.with_state(|state| state.space.note_mapped(Range::at(old.limit, added)));
            return Some(Range::at(old.base, size));
        }
        self.with_state(|state| state.space.forget(added));
        if in_place != InPlace::NoRoom {
            return None;
        }
        // SAFETY: the caller's promise; and the target has just been given.
        unsafe {
            if self.prefers_remapping(size) {
                return self.move_anywhere(old, size);
            }
            match self.grant_from_space(size, HUGE_PAGE, Density::Dense) {
                Ok(target) => self.move_within(old, target.range),
                Err(_) => self.move_anywhere(old, size),
            }
        }
    }

    /// Moves `old` onto memory of this arena, and maps the hole that this leaves again. So the arena
    /// keeps its addresses, and a program that grows block after block needs no new ones.
    ///
    /// # Safety
    /// The caller owns both ranges, and uses only the result afterwards.
    unsafe fn move_within(&self, old: Range, target: Range) -> Option<Range> {
        // The kernel may count the growth before it frees the target. A move that fails may
        // already have unmapped the target, so it is not tried without room for both.
        if !system_has_room(target.size() - old.size()) {
            // SAFETY: nobody has seen the target.
            unsafe { self.free_all([target]) };
            return None;
        }
        // SAFETY: the caller's promise.
        let has_moved = unsafe { os::move_to(old, target) };
        let vacated = if has_moved { old } else { target };
        let is_mapped_again = map_and_cover_at(vacated).is_some();
        // The map counts how often a range is covered. This undoes the old mapping's cover, and
        // leaves that of the new mapping.
        // SAFETY: the range was covered when it was first mapped. That mapping is gone.
        unsafe { map::uncover(vacated) };
        self.with_state(|state| {
            state.space.forget(vacated.size());
            state.space.note_unmapped(vacated);
            if is_mapped_again {
                state.space.mapped += vacated.size();
                // SAFETY: the mapping is new.
                unsafe { state.space.add_chunk(vacated) };
            }
        });
        has_moved.then_some(target)
    }

    /// Lets the kernel pick the new place. This is for when there is no room for the old and the new
    /// range at once, and for a range that [prefers remapping](Self::prefers_remapping).
    ///
    /// # Safety
    /// As for [`remap`](Self::remap).
    unsafe fn move_anywhere(&self, old: Range, size: usize) -> Option<Range> {
        let added = size - old.size();
        self.with_state(|state| state.space.count_growth(added)).ok()?;
        // SAFETY: the caller's promise.
        let mut new = unsafe { grow_and_cover(old, size) };
        if new.is_none() {
            // The arena's free memory counts toward the same limits, so unmap it and try again.
            self.with_state(|state| state.space.request_unmap_for(added));
            // SAFETY: as above.
            new = unsafe { grow_and_cover(old, size) };
        }
        self.with_state(|state| match new {
            Some(new) => {
                state.space.note_unmapped(old);
                state.space.note_mapped(new);
            }
            None => state.space.forget(added),
        });
        new
    }
}

/// Grows a range wherever the kernel likes. The kernel aligns only to pages, so the contents may
/// then have to be copied up to the next multiple of a grain.
///
/// # Safety
/// The caller owns the range, and uses the result in its place.
unsafe fn grow_and_cover(old: Range, size: usize) -> Option<Range> {
    // The move cannot be undone, so all that could fail after it is done before.
    let reserve = Reserve::for_any_range(size)?;
    // Linux aligns a mapping of whole huge pages, since 6.7.
    let padded_size = align_up(size + grain(), HUGE_PAGE);
    // SAFETY: the caller's promise. The new range and the old contents lie in what was mapped.
    let new = unsafe {
        let mapped = os::grow_anywhere(old, padded_size)?;
        let new = Range::at(align_up(mapped.base, grain()), size);
        if new.base != mapped.base {
            new.start().copy_from(mapped.start(), old.size());
        }
        for padding in mapped.around(new) {
            os::unmap(padding);
        }
        new
    };
    if !reserve.cover(new) {
        os::die(format_args!("the kernel moved a block to {new:?}, beyond the address map"));
    }
    // SAFETY: the old range was covered, and is gone.
    unsafe { map::uncover(old) };
    Some(new)
}
