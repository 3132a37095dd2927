//! The fail-over land: a tree for speed, and a freelist for when the tree has no nodes.
//!
//! A range that the tree cannot take goes to the freelist. Each later operation first *flushes*: it
//! moves ranges back to the tree, as far as there are nodes. So the freelist is usually empty.

use core::fmt;

use super::{Cbs, Freelist, Land, Refusal};
use crate::error::{Checked, ensure};
use crate::{Range, os};

/// A land that is fast while it has nodes, and that works without any.
///
/// Its two *halves* are the tree and the freelist. While both hold ranges, a search is in address
/// order only within each, and neighbours in different halves stay apart.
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

    /// The tree, which the land's owner replenishes with nodes.
    #[inline]
    pub fn primary(&mut self) -> &mut Cbs {
        &mut self.primary
    }

    /// How many ranges have had to go to the freelist.
    pub fn failed_over(&self) -> u64 {
        self.failed_over
    }

    /// [`insert`](Land::insert), for a range that was just freed. If it is there already, the program
    /// has freed it twice, and is stopped.
    ///
    /// # Safety
    /// As for [`Land::insert`].
    #[inline]
    pub(crate) unsafe fn put(&mut self, range: Range) -> Range {
        // SAFETY: the caller's promise.
        match unsafe { self.insert(range) } {
            Ok(joined) => joined,
            Err(_) => os::die(format_args!("{range:?} was freed twice")),
        }
    }

    /// [`delete`](Land::delete), for all or part of a range that a search has just found. It returns
    /// `range`. If that is not there, the program has overwritten the freelist, and is stopped.
    #[inline]
    pub(crate) fn take(&mut self, range: Range) -> Range {
        // The flush in `delete` can only join ranges, so this one is still within one.
        match self.delete(range) {
            Ok(_) => range,
            Err(_) => os::die(format_args!("the free range {range:?} was overwritten")),
        }
    }

    /// Moves ranges from the freelist to the tree, until one needs a node that is not there. Returns
    /// whether the freelist is then empty.
    #[inline]
    fn flush(&mut self) -> bool {
        if self.secondary.size() == 0 { true } else { self.flush_slow() }
    }

    #[cold]
    fn flush_slow(&mut self) -> bool {
        while let Some(range) = self.secondary.find_first(0) {
            // SAFETY: the range only changes halves.
            let inserted = unsafe { self.primary.insert(range) };
            if inserted.is_err() {
                return false;
            }
            let deleted = self.secondary.delete(range);
            debug_assert!(deleted.is_ok());
        }
        true
    }

    /// Inserts into the tree, or else into the freelist. It does not flush.
    ///
    /// # Safety
    /// As for [`Land::insert`].
    #[inline]
    unsafe fn insert_in_either(&mut self, range: Range) -> Result<Range, Refusal> {
        // SAFETY: the caller's promise.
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

    /// Deletes the middle of a range when the tree has no node to split it with. All of that range
    /// is deleted, which needs no node, and its two ends are inserted again.
    #[cold]
    fn delete_middle_without_node(&mut self, range: Range) -> Result<Range, Refusal> {
        let whole = self.primary.find_at(range.base).ok_or(Refusal::Absent)?;
        self.primary.delete(whole)?;
        for end in whole.around(range) {
            // SAFETY: this memory was the land's a moment ago.
            unsafe { self.insert_in_either(end) }?;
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
        let is_all_in_tree = self.flush();
        // The tree refuses an overlap with its own ranges, but knows nothing of the freelist's.
        if !is_all_in_tree && self.secondary.overlaps(range) {
            return Err(Refusal::Overlap);
        }
        // SAFETY: the caller's promise.
        unsafe { self.insert_in_either(range) }
    }

    #[inline]
    fn delete(&mut self, range: Range) -> Result<Range, Refusal> {
        self.flush();
        match self.primary.delete(range) {
            Err(Refusal::Absent) => self.secondary.delete(range),
            Err(Refusal::NoNode) => self.delete_middle_without_node(range),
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
        let is_all_in_tree = self.flush();
        if is_all_in_tree {
            return self.primary.find_largest();
        }
        let candidates = [self.secondary.find_largest(), self.primary.find_largest()];
        candidates.into_iter().flatten().max_by_key(|range| range.size())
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
        let mut are_apart = true;
        self.primary.for_each(&mut |range| are_apart &= !self.secondary.overlaps(range));
        ensure(are_apart, "the halves of a fail-over land overlap")
    }
}

impl fmt::Debug for Failover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let in_tree = self.primary.size();
        let in_freelist = self.secondary.size();
        write!(f, "{in_tree} bytes in the tree, {in_freelist} in the freelist")
    }
}
