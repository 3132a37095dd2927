//! The fail-over land: a *primary* land for speed, and a *secondary* one for when that has no nodes.
//! The allocator's own are a tree and a freelist.
//!
//! A range that the primary cannot take goes to the secondary. Each later operation first *flushes*:
//! it moves ranges back to the primary, as far as there are nodes. So the secondary is usually empty.

use core::fmt;

use super::{Cbs, Freelist, Land, Refusal};
use crate::error::{Checked, ensure};
use crate::{Range, os};

/// A land that is as fast as `P` while that has nodes, and lacks a node only if `S` does too.
///
/// Its two *halves* are the primary and the secondary. While both hold ranges, a search is in address
/// order only within each, and neighbours in different halves stay apart.
pub struct Failover<P = Cbs, S = Freelist> {
    primary: P,
    secondary: S,
    failed_over: u64,
}

impl<P: Land + Default, S: Land + Default> Default for Failover<P, S> {
    fn default() -> Self {
        Self::of(P::default(), S::default())
    }
}

/// The pair that the allocator uses. It never lacks a node.
impl Failover {
    /// An empty land with no nodes.
    pub const fn new() -> Self {
        Self { primary: Cbs::new(), secondary: Freelist::new(), failed_over: 0 }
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
}

impl<P: Land, S: Land> Failover<P, S> {
    /// A fail-over land of any two lands.
    ///
    /// # Panics
    /// If either has a range already.
    pub fn of(primary: P, secondary: S) -> Self {
        assert!(primary.size() == 0 && secondary.size() == 0, "the halves must start empty");
        Self { primary, secondary, failed_over: 0 }
    }

    /// The primary, which the land's owner replenishes with nodes.
    #[inline]
    pub fn primary(&mut self) -> &mut P {
        &mut self.primary
    }

    /// The secondary, in case that needs nodes too.
    pub fn secondary(&mut self) -> &mut S {
        &mut self.secondary
    }

    /// How many ranges have had to go to the secondary.
    pub fn failed_over(&self) -> u64 {
        self.failed_over
    }

    /// Moves ranges from the secondary to the primary, until one needs a node that is not there.
    /// Returns whether the secondary is then empty.
    #[inline]
    fn flush(&mut self) -> bool {
        if self.secondary.size() == 0 { true } else { self.flush_slow() }
    }

    #[cold]
    fn flush_slow(&mut self) -> bool {
        while let Some(range) = self.secondary.find_first(0) {
            // SAFETY: the range only changes halves. The primary has lacked a node, so it does not
            // write to the range.
            let inserted = unsafe { self.primary.insert(range) };
            if inserted.is_err() {
                return false;
            }
            let deleted = self.secondary.delete(range);
            debug_assert!(deleted.is_ok());
        }
        true
    }

    /// Inserts into the secondary a range that the primary has no node for.
    ///
    /// # Safety
    /// As for [`Land::insert`].
    #[cold]
    unsafe fn fail_over(&mut self, range: Range) -> Result<Range, Refusal> {
        // SAFETY: the caller's promise.
        let joined = unsafe { self.secondary.insert(range) }?;
        self.failed_over += 1;
        Ok(joined)
    }

    /// Deletes the middle of a range when the primary has no node to split it with. The part above
    /// goes to the secondary, so that the primary only has to shorten its range. That part goes
    /// first, so that nothing has changed if the secondary refuses it.
    #[cold]
    fn delete_middle_without_node(&mut self, range: Range) -> Result<Range, Refusal> {
        let whole = self.primary.find_at(range.base).ok_or(Refusal::Absent)?;
        // SAFETY: the memory is this land's. The primary lacked a node, so it does not write to it.
        unsafe { self.fail_over(Range::new(range.limit, whole.limit)) }?;
        self.primary.delete(Range::new(range.base, whole.limit))
    }
}

impl<P: Land, S: Land> Land for Failover<P, S> {
    #[inline]
    fn size(&self) -> usize {
        self.primary.size() + self.secondary.size()
    }

    #[inline]
    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal> {
        let is_all_in_primary = self.flush();
        // The primary refuses an overlap with its own ranges, but knows nothing of the secondary's.
        if !is_all_in_primary && self.secondary.overlaps(range) {
            return Err(Refusal::Overlap);
        }
        // SAFETY: the caller's promise.
        unsafe {
            match self.primary.insert(range) {
                Err(Refusal::NoNode) => self.fail_over(range),
                other => other,
            }
        }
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
        let is_all_in_primary = self.flush();
        if is_all_in_primary {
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

impl<P: Land, S: Land> fmt::Debug for Failover<P, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let in_primary = self.primary.size();
        let in_secondary = self.secondary.size();
        write!(f, "{in_primary} bytes in the primary, {in_secondary} in the secondary")
    }
}
