//! What every pattern is built from: stamped blocks, tapes of operations, and a crew of threads.

mod block;
mod cores;
mod crew;
mod linked;
mod region;
pub(crate) mod stamp;
mod tape;

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::{Failure, Outcome};
pub(crate) use block::{Block, Hand, Tally, layout};
pub(crate) use cores::Berth;
pub use cores::Cores;
pub(crate) use crew::{Crew, Member};
pub use linked::Node;
pub(crate) use linked::{Links, NODE_SIZE};
pub(crate) use region::Region;
pub(crate) use tape::{Op, Tape, tape_len};

/// Calls that a run makes around its work, so that counters can follow it.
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

/// What a pattern runs on.
pub struct Stage<H: 'static> {
    pub(crate) heap: &'static H,
    pub(crate) hooks: Arc<dyn Hooks>,
    pub(crate) seed: u64,
}

impl<H> Clone for Stage<H> {
    fn clone(&self) -> Self {
        Self { heap: self.heap, hooks: self.hooks.clone(), seed: self.seed }
    }
}

/// A started pattern, with its heap's type hidden.
pub trait Engine {
    fn slice(&mut self, slice: Slice) -> Result<Duration, Failure>;
    fn finish(self: Box<Self>) -> Result<Outcome, Failure>;
}

/// One of `count` equal parts of a run.
#[derive(Debug, Clone, Copy)]
pub struct Slice {
    pub(crate) index: u32,
    pub(crate) count: u32,
}

impl Slice {
    /// This slice's part of `total` units of work.
    pub(crate) fn of(self, total: u64) -> Range<u64> {
        let edge = |n: u32| (u128::from(total) * u128::from(n) / u128::from(self.count)) as u64;
        edge(self.index)..edge(self.index + 1)
    }

    pub(crate) fn is_last(self) -> bool {
        self.index + 1 == self.count
    }
}

/// Locks even after a panic, which is reported as the run's failure.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Turns a panic in a heap or a user's pattern into a failure, so that no thread is left waiting.
pub(crate) fn catching<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Err(Failure::Other(format!("a thread of the workload panicked: {text}")))
    })
}

/// Stacks are small, since a trace may have a thousand threads at once.
pub(crate) fn thread_builder() -> std::thread::Builder {
    std::thread::Builder::new().stack_size(512 << 10)
}

impl From<Tally> for Outcome {
    fn from(tally: Tally) -> Self {
        Self { ops: tally.ops, checksum: Some(tally.checksum), metrics: Vec::new() }
    }
}
