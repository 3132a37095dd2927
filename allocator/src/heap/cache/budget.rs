//! The bound on the sum of all thread caches.
//!
//! A cache has an allowance from one budget, and its bins grow only within that. The allowance
//! grows in large steps, so a cache seldom touches the word that all threads share. When the
//! budget runs short, the heap takes the allowances of idle threads back, with their blocks.
//!
//! Dozens of busy threads need more than that budget, and would spend most of their time in slow
//! paths. So a thread that has been refused often may overdraw it, up to a second bound.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use crate::arch::CacheLine;

/// A cache's first allowance.
const FIRST_ALLOWANCE: usize = 32 << 10;
/// Every cache may have this much, even beyond the budget. It lets the bins of the commonest classes
/// grow a little.
const MIN_ALLOWANCE: usize = 8 << 10;
/// A cache may overdraw the budget once it has been refused this often. Those slow calls cost its
/// thread about a third of a millisecond, and a thread that does one small job never makes so many.
const REFUSALS_BEFORE_OVERDRAFT: u32 = 2048;
/// With overdrafts, the sum is at most this many times the budget. With none, `requests` takes half
/// as long again in 64 threads on two cores.
const OVERDRAFT_FACTOR: usize = 8;

struct Granted {
    size: AtomicUsize,
    _line: CacheLine,
}

/// The sum of all allowances.
static GRANTED: Granted = Granted { size: AtomicUsize::new(0), _line: CacheLine };

/// Whether a cache has found the budget used up, since [`forget_shortage`].
static IS_SHORT: AtomicBool = AtomicBool::new(false);

#[inline]
pub(in crate::heap) fn is_short() -> bool {
    IS_SHORT.load(Relaxed)
}

pub(in crate::heap) fn forget_shortage() {
    IS_SHORT.store(false, Relaxed);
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
    /// How often a raise was refused, in the whole life of the thread.
    refusals: Cell<u32>,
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
    /// its bound lacks that, it succeeds only up to `MIN_ALLOWANCE`.
    fn try_raise(&self, needed: usize, budget: usize) -> bool {
        let mut size = (needed + needed / 2).max(FIRST_ALLOWANCE);
        let added = size - self.size.get();
        let may_overdraw = self.refusals.get() >= REFUSALS_BEFORE_OVERDRAFT;
        let bound = if may_overdraw { OVERDRAFT_FACTOR * budget } else { budget };
        let add_within_bound = |sum: usize| Some(sum + added).filter(|&sum| sum <= bound);
        let raised = GRANTED.size.fetch_update(Relaxed, Relaxed, add_within_bound);
        // An overdraft counts as a shortage too, so that idle threads give their allowances back.
        let is_within_budget = raised.is_ok_and(|sum| sum + added <= budget);
        if !is_within_budget && !is_short() {
            IS_SHORT.store(true, Relaxed);
        }
        if raised.is_err() {
            if needed > MIN_ALLOWANCE {
                self.refusals.set(self.refusals.get().saturating_add(1));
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
