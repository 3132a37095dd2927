//! A tree for speed, and a freelist for when the tree has no nodes.

use core::fmt;

use super::{Cbs, Freelist, Land, Refusal};
use crate::error::{Checked, ensure};
use crate::{Range, os};

/// A land that is fast while it has nodes, and that works without any.
///
/// While both halves hold ranges, a search is in address order only within each, and neighbours in
/// different halves stay apart.
#[derive(Default)]
pub struct Failover {
    primary: Cbs,
    secondary: Freelist,
    failed_over: u64,
}

impl Failover {
    /// An empty land with no nodes.
    pub const fn new() -> Self {
        Self { primary: Cbs::new(), secondary: Freelist::new(), failed_over: 0 }
    }

    /// The tree, which its owner feeds with nodes.
    #[inline]
    pub fn primary(&mut self) -> &mut Cbs {
        &mut self.primary
    }

    /// How many ranges have had to go to the freelist.
    pub fn failed_over(&self) -> u64 {
        self.failed_over
    }

    /// Inserts a range that cannot be there already, unless the program freed it twice.
    ///
    /// # Safety
    /// As for [`Land::insert`].
    #[inline]
    pub(crate) unsafe fn put(&mut self, range: Range) -> Range {
        // SAFETY: the caller's promise.
        unsafe { self.insert(range) }
            .unwrap_or_else(|_| os::die(format_args!("{range:?} was freed twice")))
    }

    /// Deletes all or part of a range that a search has just found.
    #[inline]
    pub(crate) fn take(&mut self, range: Range) -> Range {
        // The flush in `delete` can only join ranges, so this one is still within one.
        if self.delete(range).is_err() {
            os::die(format_args!("the free range {range:?} was overwritten"));
        }
        range
    }

    /// Moves ranges to the tree until one needs a node that is not there. Says whether all moved.
    #[inline]
    fn flush(&mut self) -> bool {
        self.secondary.size() == 0 || self.flush_some()
    }

    #[cold]
    fn flush_some(&mut self) -> bool {
        while let Some(range) = self.secondary.find_first(0) {
            // SAFETY: the range only changes halves.
            if unsafe { self.primary.insert(range) }.is_err() {
                return false;
            }
            let deleted = self.secondary.delete(range);
            debug_assert!(deleted.is_ok());
        }
        true
    }

    /// Inserts without a flush.
    #[inline]
    unsafe fn place(&mut self, range: Range) -> Result<Range, Refusal> {
        // SAFETY: the caller gives the range to this land.
        unsafe {
            match self.primary.insert(range) {
                Err(Refusal::NoNode) => {
                    self.failed_over += 1;
                    self.secondary.insert(range)
                }
                other => other,
            }
        }
    }

    /// The tree cannot split a range, so it gives up all of it and takes back the splinters.
    #[cold]
    fn delete_by_splinters(&mut self, range: Range) -> Result<Range, Refusal> {
        let whole = self.primary.find_at(range.base).ok_or(Refusal::Absent)?;
        self.primary.delete(whole)?;
        for splinter in whole.around(range) {
            // SAFETY: the splinter was this land's a moment ago.
            unsafe { self.place(splinter) }?;
        }
        Ok(whole)
    }
}

impl Land for Failover {
    #[inline]
    fn size(&self) -> usize {
        self.primary.size() + self.secondary.size()
    }

    #[inline]
    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal> {
        if !self.flush() && self.secondary.overlaps(range) {
            return Err(Refusal::Overlap);
        }
        // SAFETY: the caller's promise.
        unsafe { self.place(range) }
    }

    #[inline]
    fn delete(&mut self, range: Range) -> Result<Range, Refusal> {
        self.flush();
        match self.primary.delete(range) {
            Err(Refusal::Absent) => self.secondary.delete(range),
            Err(Refusal::NoNode) => self.delete_by_splinters(range),
            other => other,
        }
    }

    #[inline]
    fn find_first(&mut self, size: usize) -> Option<Range> {
        self.flush();
        self.primary.find_first(size).or_else(|| self.secondary.find_first(size))
    }

    fn find_last(&mut self, size: usize) -> Option<Range> {
        self.flush();
        self.primary.find_last(size).or_else(|| self.secondary.find_last(size))
    }

    #[inline]
    fn find_largest(&mut self) -> Option<Range> {
        if self.flush() {
            return self.primary.find_largest();
        }
        let halves = [self.secondary.find_largest(), self.primary.find_largest()];
        halves.into_iter().flatten().max_by_key(|range| range.size())
    }

    fn find_at(&mut self, address: usize) -> Option<Range> {
        self.flush();
        self.primary.find_at(address).or_else(|| self.secondary.find_at(address))
    }

    fn for_each(&self, visit: &mut dyn FnMut(Range)) {
        self.primary.for_each(visit);
        self.secondary.for_each(visit);
    }

    fn check(&self) -> Checked {
        self.primary.check()?;
        self.secondary.check()?;
        let mut apart = true;
        self.primary.for_each(&mut |range| apart &= !self.secondary.overlaps(range));
        ensure(apart, "the halves of a fail-over land overlap")
    }
}

impl fmt::Debug for Failover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} bytes in the tree, {} in the freelist",
            self.primary.size(),
            self.secondary.size()
        )
    }
}
