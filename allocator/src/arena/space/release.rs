//! Giving free memory back to the system: its pages by purging, and its addresses by unmapping.
//!
//! Purging is the usual way. `unmapping` decides when addresses go too.
//!
//! A release has three steps, so that the arena's lock is not held during the system call:
//! [`Space::begin_release`] takes a range out of its land, [`Release::run`] makes the call, and
//! [`Space::end_release`] accounts for the result.

use super::Space;
use super::unmapping::{Edges, FreeRange, MAX_HOLES, UnmapGoal};
use crate::arena::grant::grain;
use crate::arena::map;
use crate::error::Error;
use crate::land::Land;
use crate::os::{self, PurgeError};
use crate::range::{Range, align_up};

/// A range of this size or more that is locked by `mlock` is unmapped and not purged, so that it
/// stops counting as locked.
const MIN_LOCKED_HOLE: usize = 1 << 20;

/// A free range on its way back to the system. It is in no land meanwhile.
#[derive(Clone, Copy)]
pub(in crate::arena) struct Release {
    range: Range,
    action: Action,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    /// Purge spare memory. If it is locked and has at least `min_locked_hole` bytes, unmap it.
    Purge {
        min_locked_hole: usize,
    },
    UnmapSpare,
    UnmapClean,
}

/// What became of a [`Release`]'s range.
#[derive(Clone, Copy)]
pub(in crate::arena) enum Outcome {
    Clean,
    Gone,
    Unchanged,
}

impl Release {
    /// Makes the system calls. It needs no lock.
    pub fn run(self) -> Outcome {
        let Action::Purge { min_locked_hole } = self.action else { return self.unmap() };
        // SAFETY: the range was free, and nobody can take it until the release has ended.
        match unsafe { os::purge(self.range) } {
            Ok(()) => Outcome::Clean,
            Err(PurgeError::Other) => Outcome::Unchanged,
            // One locked page fails the whole range, and does not say where it is.
            Err(PurgeError::Locked) if self.range.size() >= min_locked_hole => self.unmap(),
            Err(PurgeError::Locked) => {
                // SAFETY: as above.
                let is_purged = unsafe { os::purge_locked(self.range) };
                if is_purged { Outcome::Clean } else { self.unmap() }
            }
        }
    }

    /// Unmaps the range, with its part of the address map.
    fn unmap(self) -> Outcome {
        // SAFETY: the range was free, and nobody can take it until the release has ended.
        unsafe {
            if !os::unmap(self.range) {
                return Outcome::Unchanged;
            }
            map::uncover(self.range);
        }
        Outcome::Gone
    }
}

impl Space {
    /// The spare memory that is not about to be purged.
    pub fn spare_to_keep(&self) -> usize {
        self.spare.size().saturating_sub(self.to_purge)
    }

    /// Has `size` more bytes of spare memory purged once the lock is released.
    #[inline]
    pub fn request_purge(&mut self, size: usize) {
        if size > 0 {
            self.to_purge = align_up(self.to_purge + size.min(self.spare_to_keep()), grain());
            self.wants_release = true;
        }
    }

    /// Under a limit on address space, has free memory beyond the allowance unmapped once the lock is
    /// released. With no limit, that follows only a purge.
    #[inline]
    pub fn request_unmap_if_limited(&mut self) {
        if self.address_limit.is_some() && self.surplus().is_some() {
            self.wants_release = true;
        }
    }

    /// Has the spare memory purged that the soft limit leaves no room for, with `growth` more in use.
    #[inline]
    pub fn keep_to_soft_limit(&mut self, growth: usize) {
        if self.headroom.has_limit() && !self.retention.keeps_everything {
            let allowance = self.headroom.allowance(self.in_use + growth);
            if self.spare_to_keep() > allowance {
                // A quarter more goes, so that the next frees need not purge too.
                self.request_purge(self.spare_to_keep() - allowance / 4 * 3);
            }
        }
    }

    /// Makes sure that `size` more bytes can be committed. It unmaps no clean memory.
    pub fn make_room(&mut self, size: usize) -> Result<(), Error> {
        if size > self.room() {
            return Err(Error::CommitLimit);
        }
        let tolerated = self.retention.before_growth(self.in_use, size);
        self.request_purge(self.spare_to_keep().saturating_sub(tolerated));
        self.keep_to_soft_limit(size);
        // The commit limit must hold at every moment, so this purge cannot wait for the unlocking.
        // It is a loop because a purge may itself commit memory, for tree nodes.
        while self.committed() + size > self.commit_limit {
            let excess = self.committed() + size - self.commit_limit;
            let release = self.begin_purge(align_up(excess, grain())).ok_or(Error::CommitLimit)?;
            let outcome = release.run();
            self.end_release(release, outcome);
            if matches!(outcome, Outcome::Unchanged) {
                return Err(Error::CommitLimit);
            }
        }
        Ok(())
    }

    /// Takes the next range that is due to go back to the system out of its land.
    pub fn begin_release(&mut self) -> Option<Release> {
        if self.to_purge > 0 {
            if let Some(release) = self.begin_purge(self.to_purge) {
                return Some(release);
            }
            self.to_purge = 0;
        }
        if self.unmap_goal.is_none() {
            self.unmap_goal = self.surplus();
        }
        let release = self.begin_unmap(self.unmap_goal?);
        if release.is_none() {
            self.end_unmapping();
        }
        release
    }

    fn end_unmapping(&mut self) {
        self.unmap_goal = None;
        self.edges = Edges::NONE;
        self.free_after_unmapping = self.counted_free();
    }

    /// Begins to purge up to `size` bytes of the largest spare range, so that the calls are few.
    fn begin_purge(&mut self, size: usize) -> Option<Release> {
        // The high end goes, since first fit prefers the low end.
        let range = self.spare.find_largest()?.tail(size);
        self.spare.take(range);
        self.to_purge = self.to_purge.saturating_sub(range.size());
        self.retention.note_spare_size(self.spare.size());
        self.in_transit += range.size();
        self.spare_in_transit += range.size();
        let min_locked_hole = MIN_LOCKED_HOLE.max(self.mapped / MAX_HOLES);
        Some(Release { range, action: Action::Purge { min_locked_hole } })
    }

    fn begin_unmap(&mut self, goal: UnmapGoal) -> Option<Release> {
        let release = match self.next_to_unmap(goal)? {
            FreeRange::Clean(range) => {
                Release { range: self.clean.take(range), action: Action::UnmapClean }
            }
            FreeRange::Spare(range) => {
                self.spare_in_transit += range.size();
                Release { range: self.spare.take(range), action: Action::UnmapSpare }
            }
        };
        self.in_transit += release.range.size();
        Some(release)
    }

    /// Accounts for a release that has run. After one that changed nothing, the caller stops.
    pub fn end_release(&mut self, Release { range, action }: Release, outcome: Outcome) {
        self.in_transit -= range.size();
        if !matches!(outcome, Outcome::Unchanged) {
            self.ended_releases = self.ended_releases.wrapping_add(1);
        }
        if action != Action::UnmapClean {
            self.spare_in_transit -= range.size();
        }
        // SAFETY: the range was free, and is in no land.
        unsafe {
            match outcome {
                Outcome::Gone => {
                    self.mapped -= range.size();
                    self.note_unmapped(range);
                }
                Outcome::Clean => {
                    let clean = self.put_clean(range);
                    self.keep_ends_purged(range, clean);
                }
                Outcome::Unchanged => {
                    let was_clean = action == Action::UnmapClean;
                    let land = if was_clean { &mut self.clean } else { &mut self.spare };
                    land.put(range);
                    self.to_purge = 0;
                    self.end_unmapping();
                }
            }
        }
    }

    /// Has all free memory that is worth a hole unmapped once the lock is released. It is for when a
    /// mapping of `size` bytes has failed, since the free pieces count toward the same limits.
    pub fn request_unmap_for(&mut self, size: usize) {
        if self.address_limit.is_none_or(|limit| size <= limit) {
            let min_hole = self.mapped / MAX_HOLES;
            self.unmap_goal = Some(UnmapGoal { kept: 0, min_hole, includes_spare: true });
            self.wants_release = true;
        }
    }

    /// Unmaps all free memory now.
    pub fn unmap_all_free(&mut self) {
        let everything = UnmapGoal { kept: 0, min_hole: 0, includes_spare: true };
        while let Some(release) = self.begin_unmap(everything) {
            let outcome = release.run();
            self.end_release(release, outcome);
            if matches!(outcome, Outcome::Unchanged) {
                return;
            }
        }
        self.end_unmapping();
    }
}
