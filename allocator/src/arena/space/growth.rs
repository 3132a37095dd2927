//! Growing a large range by having the kernel move its pages, which copies no bytes.

use super::Space;
use super::chunks::cover_or_unmap;
use crate::arena::grant::{Density, grain};
use crate::arena::map::{self, Reserve};
use crate::arena::paging::HUGE_PAGE;
use crate::os::{self, InPlace};
use crate::range::{Range, align_up};

/// Whether the system would map `size` more bytes. Several limits decide that, so it is tried.
fn system_has_room(size: usize) -> bool {
    let Some(trial) = os::map(size, 1) else { return false };
    // SAFETY: nobody has seen the mapping.
    unsafe { os::unmap(trial) };
    true
}

impl Space {
    /// Grows a range that is in use to `size` bytes. After a failure it is as it was.
    ///
    /// # Safety
    /// The caller owns the range, and uses the result in its place.
    pub unsafe fn grow(&mut self, old: Range, size: usize) -> Option<Range> {
        let added = size - old.size();
        self.make_room(added + map::cost(added)).ok()?;
        if self.chooses_pages() {
            // It is being filled, and what it grows by takes on its advice.
            self.paging.prefer_huge_again(old);
        }
        // SAFETY: the caller's promise.
        unsafe {
            match os::grow_in_place(old, size) {
                InPlace::Impossible => None,
                InPlace::Grown => {
                    cover_or_unmap(Range::at(old.limit, added))?;
                    self.count_growth(added);
                    Some(Range::at(old.base, size))
                }
                InPlace::NoRoom => match self.take(size, HUGE_PAGE, Density::Dense) {
                    Ok(target) => self.move_within(old, target.range),
                    Err(_) => self.move_anywhere(old, size),
                },
            }
        }
    }

    fn count_growth(&mut self, added: usize) {
        self.mapped += added;
        self.count_use(added);
    }

    /// Stops counting a range that was in use, and is not this space's any more.
    fn forget(&mut self, range: Range) {
        self.mapped -= range.size();
        self.in_use -= range.size();
    }

    /// Moves `old` onto free memory of this space, and maps the hole that this leaves again. So the
    /// space keeps its addresses, and a program that grows block after block needs no new ones.
    ///
    /// # Safety
    /// The caller owns both ranges, which are in use, and uses only the result afterwards.
    unsafe fn move_within(&mut self, old: Range, target: Range) -> Option<Range> {
        // SAFETY: the caller's promise. A range that `map_at` has mapped is new.
        unsafe {
            // The kernel may count the growth before it frees the target. A move that fails can
            // cost the target, so it is not tried without room for both.
            if !system_has_room(target.size() - old.size()) {
                self.give(target);
                return None;
            }
            let has_moved = os::move_to(old, target);
            let vacated = if has_moved { old } else { target };
            self.forget(vacated);
            if os::map_at(vacated) && cover_or_unmap(vacated).is_some() {
                self.mapped += vacated.size();
                self.add_chunk(vacated);
            }
            has_moved.then_some(target)
        }
    }

    /// Lets the kernel pick the new place. This is for when there is no room for the old and the new
    /// range at once. The kernel knows nothing of grains, so the contents may need shifting.
    ///
    /// # Safety
    /// As for [`grow`](Self::grow).
    unsafe fn move_anywhere(&mut self, old: Range, size: usize) -> Option<Range> {
        let added = size - old.size();
        self.make_room(added + map::cost(added)).ok()?;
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
        self.count_growth(added);
        Some(new)
    }
}
