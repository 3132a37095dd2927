//! The interface between a `Run` and the pattern or replay that does its work.
//!
//! A workload is started with a [`Context`], and becomes an [`Executor`]. That is asked to run one
//! [`Slice`] at a time, and at the end gives an [`Outcome`].

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::Failure;

/// Calls that a run makes around its timed work, so that the caller can start and stop counters.
pub trait Hooks: Send + Sync + 'static {
    /// Called on the thread that drives the run, just before each timed stretch. A slice of a
    /// long trace has several stretches, with reading between them.
    fn timing_starts(&self) {}

    /// Called on the thread that drives the run, just after each timed stretch.
    fn timing_ended(&self) {}
}

/// [`Hooks`] that do nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct NoHooks;

impl Hooks for NoHooks {}

impl<T: Hooks + ?Sized> Hooks for Arc<T> {
    fn timing_starts(&self) {
        T::timing_starts(self);
    }

    fn timing_ended(&self) {
        T::timing_ended(self);
    }
}

/// What every thread of a run is given.
pub struct Context<H: 'static> {
    /// The allocator under test.
    pub(crate) heap: &'static H,
    pub(crate) hooks: Arc<dyn Hooks>,
    /// The workload's seed, from which each block's *tag* derives: the number in its canaries.
    pub(crate) seed: u64,
    pub(crate) only_thread: Option<OnlyThread>,
}

/// The one thread of a job that a process runs, while other processes run the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct OnlyThread {
    pub index: usize,
    /// The threads of the whole job.
    pub count: usize,
}

// Deriving this would require `H: Clone`.
impl<H> Clone for Context<H> {
    fn clone(&self) -> Self {
        Self {
            heap: self.heap,
            hooks: self.hooks.clone(),
            seed: self.seed,
            only_thread: self.only_thread,
        }
    }
}

/// A started workload, with its threads. As a trait object it hides the type of the heap.
pub trait Executor {
    /// Runs one slice, and returns the time that it took. Slices come in order, each once.
    fn run_slice(&mut self, slice: Slice) -> Result<Duration, Failure>;

    /// Ends the threads, after the last slice.
    fn finish(self: Box<Self>) -> Result<Outcome, Failure>;
}

/// The start of one of the `count` steps that a pattern divides with [`Slice::share_of`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Step {
    pub index: u64,
    pub count: u64,
}

/// Which of its steps a slice does. A slice is cut in two where the warm part of the run begins.
#[derive(Debug, Clone, Copy)]
enum Piece {
    Whole,
    Before(Step),
    From(Step),
}

/// One of `count` equal parts of a run, or a piece of one.
#[derive(Debug, Clone, Copy)]
pub struct Slice {
    /// Counts from 0.
    pub(crate) index: u32,
    pub(crate) count: u32,
    piece: Piece,
}

impl Slice {
    pub(crate) fn first_of(count: u32) -> Self {
        Self { index: 0, count, piece: Piece::Whole }
    }

    /// This slice's share of the steps `0..total`. The shares of all slices cover each step once.
    pub(crate) fn share_of(self, total: u64) -> Range<u64> {
        let start_of =
            |index: u32| (u128::from(total) * u128::from(index) / u128::from(self.count)) as u64;
        let start = start_of(self.index);
        let end = start_of(self.index + 1);
        match self.piece {
            Piece::Whole => start..end,
            Piece::Before(point) => start..point.index.clamp(start, end),
            Piece::From(point) => point.index.clamp(start, end)..end,
        }
    }

    /// Whether the run ends with it.
    pub(crate) fn is_last(self) -> bool {
        self.index + 1 == self.count && !matches!(self.piece, Piece::Before(_))
    }

    /// Whether `point` comes before the end of this slice.
    pub(crate) fn ends_after(self, point: Step) -> bool {
        let end = u128::from(self.index + 1) * u128::from(point.count);
        u128::from(point.index) * u128::from(self.count) < end
    }

    /// Its pieces before and after `point`. It must be the first slice that ends after that point.
    pub(crate) fn cut_at(self, point: Step) -> (Self, Self) {
        (Self { piece: Piece::Before(point), ..self }, Self { piece: Piece::From(point), ..self })
    }
}

/// What one or more threads have done so far. The fields are those of an [`Outcome`].
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Totals {
    pub ops: u64,
    pub checksum: u64,
}

impl Totals {
    pub fn plus(self, other: Self) -> Self {
        Self { ops: self.ops + other.ops, checksum: self.checksum.wrapping_add(other.checksum) }
    }

    /// Adds a block whose tag was read back to the checksum.
    #[inline(always)]
    pub fn add_to_checksum(&mut self, tag: u32, size: u32) {
        self.checksum = self.checksum.wrapping_add(u64::from(tag) * u64::from(size));
    }
}

/// What a finished run did.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Allocations over all threads. A `realloc` is one.
    pub ops: u64,
    /// A sum over the tags that were written into blocks and read back. It depends on no address,
    /// thread or order, so every correct heap gives the same. `None` where the work depends on the
    /// heap.
    pub checksum: Option<u64>,
    /// Figures that only some workloads have, by name.
    pub metrics: Vec<(&'static str, f64)>,
}

impl From<Totals> for Outcome {
    fn from(totals: Totals) -> Self {
        Self { ops: totals.ops, checksum: Some(totals.checksum), metrics: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cutting_a_slice_loses_no_step_and_repeats_none() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let total = rng.u64(1..50);
            let point = Step { index: rng.u64(..total), count: total };
            let mut slice = Slice::first_of(rng.u32(1..20));
            while !slice.ends_after(point) {
                slice.index += 1;
            }
            let (before, after) = slice.cut_at(point);
            let steps: Vec<_> = before.share_of(total).chain(after.share_of(total)).collect();
            assert_eq!(steps, Vec::from_iter(slice.share_of(total)));
            assert_eq!(after.share_of(total).start, point.index);
            assert!(!before.is_last());
            assert_eq!(after.is_last(), slice.is_last());
        }
    }
}
