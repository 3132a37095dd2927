//! Giving free memory back to the system: its pages by purging, and its addresses by unmapping.
//!
//! Purging is the usual way. Unmapping makes a hole, which costs one of the process's mappings, and
//! by default it may have only 65,530. So only large ranges are unmapped, and only once more
//! address space is free than the heap is likely to need.

use super::Space;
use crate::arena::grant::grain;
use crate::arena::map;
use crate::error::Error;
use crate::land::Land;
use crate::os::{self, PurgeError};
use crate::range::{Range, align_up};

/// With no limit on address space, this much of it may stay clean, or half of what is in use.
const MIN_CLEAN_ALLOWANCE: usize = 64 << 20;
/// Under a limit, one part in this many of what the limit leaves may stay free in the arena. The
/// program needs the rest for its own mappings and for its threads' stacks.
const LIMITED_ALLOWANCE_DIVISOR: usize = 16;

/// With no limit on address space, a smaller range is not worth a hole.
const MIN_HOLE: usize = 8 << 20;
/// A hole is at least one part in this many of the address space, which bounds their number.
const MAX_HOLES: usize = 2048;
/// A locked range of this size is unmapped and not purged, so that it stops counting as locked.
const MIN_LOCKED_HOLE: usize = 1 << 20;

impl Space {
    /// Purges what it must before `size` more bytes are committed. It unmaps no clean memory.
    pub fn make_room(&mut self, size: usize) -> Result<(), Error> {
        if size > self.room() {
            return Err(Error::CommitLimit);
        }
        let tolerated = self.retention.before_growth(self.in_use, size);
        self.purge(self.spare.size().saturating_sub(tolerated));
        // This is a loop because a purge may itself commit memory, for tree nodes.
        while self.committed() + size > self.commit_limit {
            let spare_before = self.spare.size();
            self.purge(self.committed() + size - self.commit_limit);
            if self.spare.size() == spare_before {
                return Err(Error::CommitLimit);
            }
        }
        Ok(())
    }

    /// Purges up to `size` bytes of spare memory, and unmaps free memory beyond the allowance.
    #[inline]
    pub fn release(&mut self, size: usize) {
        if size > 0 {
            self.address_limit = os::address_space_limit();
            self.purge(size);
        }
        if size > 0 || self.address_limit.is_some() {
            self.unmap_surplus();
        }
    }

    /// Purges up to `size` bytes of spare memory, in as few calls as it can.
    fn purge(&mut self, size: usize) {
        let mut left = align_up(size.min(self.spare.size()), grain());
        while left > 0
            && let Some(largest) = self.spare.find_largest()
        {
            // The high end goes, since first fit prefers the low end.
            let range = self.spare.take(largest.tail(left));
            // SAFETY: the range was free, and is in no land for now.
            unsafe {
                if !self.purge_range(range) {
                    self.spare.put(range);
                    return;
                }
            }
            left -= range.size();
        }
    }

    /// Makes a range clean, or unmaps it. False if it did neither.
    ///
    /// # Safety
    /// The range is this space's, and is in no land and not in use.
    unsafe fn purge_range(&mut self, range: Range) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            match os::purge(range) {
                Ok(()) => {}
                Err(PurgeError::Other) => return false,
                // One locked page fails the whole range, and does not say where it is.
                Err(PurgeError::Locked) => {
                    let is_large = range.size() >= MIN_LOCKED_HOLE.max(self.mapped / MAX_HOLES);
                    if is_large || !os::purge_locked(range) {
                        return self.unmap_range(range);
                    }
                }
            }
            self.put_clean(range);
        }
        true
    }

    /// Unmaps a range, with its part of the address map. False if it is still this space's.
    ///
    /// # Safety
    /// As for [`purge_range`](Self::purge_range).
    unsafe fn unmap_range(&mut self, range: Range) -> bool {
        // SAFETY: the caller's promise. The map comes first, since another arena may have these
        // addresses as soon as they are unmapped.
        let is_unmapped = unsafe {
            map::uncover(range);
            os::unmap(range)
        };
        // A range that can be neither unmapped nor covered again is of no use, and is forgotten.
        if !is_unmapped && map::cover(range) {
            return false;
        }
        self.mapped -= range.size();
        true
    }

    /// How much address space may stay free in the arena.
    pub(super) fn free_space_allowance(&self) -> usize {
        match self.address_limit {
            Some(limit) => limit.saturating_sub(self.in_use) / LIMITED_ALLOWANCE_DIVISOR,
            None => MIN_CLEAN_ALLOWANCE.max(self.in_use / 2),
        }
    }

    /// If more is free than the allowance, unmaps down to half of it, so that this happens rarely.
    fn unmap_surplus(&mut self) {
        if self.retention.keeps_everything {
            return;
        }
        let allowance = self.free_space_allowance();
        match self.address_limit {
            Some(limit) if self.spare.size() + self.clean.size() > allowance => {
                self.unmap_free(allowance / 2, limit / MAX_HOLES);
            }
            None if self.clean.size() > allowance => {
                self.unmap_clean(allowance / 2, MIN_HOLE.max(self.mapped / MAX_HOLES));
            }
            _ => {}
        }
    }

    /// Unmaps free memory, since a mapping of `size` bytes has failed and the free pieces count
    /// toward the same limits. Says whether there was any.
    pub(super) fn unmap_before_refusal(&mut self, size: usize) -> bool {
        if self.address_limit.is_some_and(|limit| size > limit) {
            return false;
        }
        let mapped_before = self.mapped;
        self.unmap_free(0, self.mapped / MAX_HOLES);
        self.mapped < mapped_before
    }

    /// Unmaps clean and then spare ranges of at least `min_size`, until `kept` bytes are left free.
    pub fn unmap_free(&mut self, kept: usize, min_size: usize) {
        self.unmap_clean(kept.saturating_sub(self.spare.size()), min_size);
        while self.spare.size() + self.clean.size() > kept
            && let Some(range) = self.spare.find_largest().filter(|range| range.size() >= min_size)
        {
            self.spare.take(range);
            // SAFETY: the range was free, and is in no land for now.
            unsafe {
                if !self.unmap_range(range) {
                    self.spare.put(range);
                    return;
                }
            }
        }
    }

    /// Unmaps clean ranges of at least `min_size`, until `kept` bytes are left clean.
    fn unmap_clean(&mut self, kept: usize, min_size: usize) {
        while self.clean.size() > kept
            && let Some(range) = self.clean.find_largest().filter(|range| range.size() >= min_size)
        {
            self.clean.take(range);
            // SAFETY: the range was free, and is in no land for now.
            unsafe {
                if !self.unmap_range(range) {
                    self.clean.put(range);
                    return;
                }
            }
        }
    }
}
