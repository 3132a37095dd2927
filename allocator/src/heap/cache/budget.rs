//! The bound on the sum of all thread caches.
//!
//! A cache has an allowance from one budget, and its bins grow only within that. The allowance
//! grows in large steps, so a cache seldom touches the word that all threads share. When the
//! budget runs short, the heap takes the allowances of idle threads back, with their blocks. If that
//! is not enough, it divides the budget evenly among the busy ones, for the rest of the period of decay.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use crate::arch::CacheLine;

/// A cache's first allowance.
const FIRST_ALLOWANCE: usize = 32 << 10;
/// Every cache may have this much, even beyond the budget. It lets the bins of the commonest classes
/// grow a little.
const MIN_ALLOWANCE: usize = 8 << 10;

struct Granted {
    size: AtomicUsize,
    _line: CacheLine,
}

/// The sum of all allowances.
static GRANTED: Granted = Granted { size: AtomicUsize::new(0), _line: CacheLine };

/// Whether a cache has found the budget used up, since [`forget_shortage`].
static IS_SHORT: AtomicBool = AtomicBool::new(false);

/// The largest allowance that a cache may have.
static FAIR_SHARE: AtomicUsize = AtomicUsize::new(usize::MAX);

#[inline]
pub(in crate::heap) fn is_short() -> bool {
    IS_SHORT.load(Relaxed)
}

pub(in crate::heap) fn forget_shortage() {
    IS_SHORT.store(false, Relaxed);
}

/// If the budget is nearly used up, limits each of this many caches to an equal share. Says whether
/// the limit has fallen, so that the caches should start afresh.
///
/// Without that, the first few dozen threads keep it all. With 64 threads, `crowd` of the scaling suite
/// then takes up to 70% longer.
pub(in crate::heap) fn divide(budget: usize, caches: usize) -> bool {
    // A quarter is left for threads that come later.
    let divided = budget / 4 * 3;
    let share = (divided / caches.max(1)).max(MIN_ALLOWANCE);
    GRANTED.size.load(Relaxed) > divided && share < FAIR_SHARE.fetch_min(share, Relaxed)
}

/// Lifts the limit that [`divide`] has set.
pub(in crate::heap) fn end_division() {
    if FAIR_SHARE.load(Relaxed) != usize::MAX {
        FAIR_SHARE.store(usize::MAX, Relaxed);
    }
}

/// In the child of a `fork`, returns to the budget the allowances of all caches but this one.
pub(super) fn keep_only(allowance: Option<&Allowance>) {
    GRANTED.size.store(allowance.map_or(0, |allowance| allowance.size.get()), Relaxed);
}

/// One cache's part of the budget, in bytes.
#[derive(Default)]
pub(super) struct Allowance {
    size: Cell<usize>,
    /// What the cache's bins would hold if all were full.
    spent: Cell<usize>,
}

impl Allowance {
    /// Says whether the bins may grow by `size` bytes, and counts them if so.
    pub fn try_spend(&self, size: usize, budget: usize) -> bool {
        let spent = self.spent.get() + size;
        if spent > self.size.get() && !self.try_raise(spent, budget) {
            return false;
        }
        self.spent.set(spent);
        true
    }

    /// Raises the allowance to `needed` bytes and half as much again, so that raises are rare. If
    /// the budget lacks that, it succeeds only up to `MIN_ALLOWANCE`.
    fn try_raise(&self, needed: usize, budget: usize) -> bool {
        let fair_share = FAIR_SHARE.load(Relaxed);
        if needed > fair_share {
            return false;
        }
        let mut size = (needed + needed / 2).max(FIRST_ALLOWANCE).min(fair_share);
        let added = size - self.size.get();
        let add_within_budget = |sum: usize| Some(sum + added).filter(|&sum| sum <= budget);
        if GRANTED.size.fetch_update(Relaxed, Relaxed, add_within_budget).is_err() {
            if !is_short() {
                IS_SHORT.store(true, Relaxed);
            }
            if needed > MIN_ALLOWANCE {
                return false;
            }
            size = MIN_ALLOWANCE;
            GRANTED.size.fetch_add(size - self.size.get(), Relaxed);
        }
        self.size.set(size);
        true
    }

    /// Returns all of it to the budget.
    pub fn give_up(&self) {
        self.spent.set(0);
        let size = self.size.take();
        if size > 0 {
            GRANTED.size.fetch_sub(size, Relaxed);
        }
    }
}
