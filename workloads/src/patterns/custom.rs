//! Patterns that users write in their own crates.
//!
//! [`Pattern`] and [`LiveSet`] are the safe, public interface. [`Custom`] adapts such a pattern to
//! the internal one, so that it runs, is timed and is checked like any built-in pattern.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::{PreparedPattern, one_per_thread};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Slice, Slot, ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::{Heap, Needs, ThreadHeap};
use crate::job::{Job, Shape};
use crate::spec::PatternInfo;
use crate::sync::lock;

/// A pattern of your own. Each thread has one value of this type, and `live` slots for blocks.
///
/// ```
/// use std::ops::Range;
/// use weir_workloads::*;
///
/// /// The oldest block dies first.
/// struct Ring {
///     sizes: Vec<u32>,
/// }
///
/// impl Pattern for Ring {
///     fn info() -> PatternInfo {
///         PatternInfo::new("ring", "The oldest block dies first")
///     }
///
///     fn new(job: &Job, thread: usize) -> Self {
///         Ring { sizes: job.sizes(thread).take(4096).collect() }
///     }
///
///     fn run<T: ThreadHeap>(&mut self, live: &mut LiveSet<T>, ops: Range<u64>) -> Result<(), Failure> {
///         for op in ops.map(|op| op as usize) {
///             live.replace(op % live.slots(), self.sizes[op % self.sizes.len()])?;
///         }
///         Ok(())
///     }
/// }
///
/// assert!(<With<Builtin, Ring>>::find("ring").is_some());
/// ```
pub trait Pattern: Send + Sized + 'static {
    /// Its name, keys and defaults.
    fn info() -> PatternInfo;

    /// Corrects what it needs of a heap. The default is blocks of the workload's `sizes` that are
    /// not resized and stay with their thread.
    fn needs(_job: &Job, _needs: &mut Needs) {}

    /// Prepares one thread's part. This is not timed, so make the random choices here.
    fn new(job: &Job, thread: usize) -> Self;

    /// Does one slice: this range of the thread's `ops` allocations. Blocks that are live after
    /// the last slice are freed for it.
    fn run<T: ThreadHeap>(&mut self, live: &mut LiveSet<T>, ops: Range<u64>)
    -> Result<(), Failure>;
}

/// One thread's blocks, in numbered slots.
///
/// A canary is written into each new block, and checked before it is freed. A method that calls the
/// heap fails if the heap refuses a block, or has overwritten one.
///
/// Every method panics if it is given a slot that does not exist.
pub struct LiveSet<'a, T> {
    heap: &'a mut CheckedThreadHeap<T>,
    slots: &'a mut [Slot],
    /// The slots that all threads share, for [`exchange`](Self::exchange).
    shared_slots: &'a Mutex<MappedArray<Slot>>,
}

impl<T: ThreadHeap> LiveSet<'_, T> {
    /// The number of slots: the workload's `live`.
    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    /// Frees the slot's block, if it has one, and allocates another of `size` bytes.
    #[inline(always)]
    pub fn replace(&mut self, slot: usize, size: u32) -> Result<(), Failure> {
        self.heap.replace(&mut self.slots[slot], size)
    }

    /// Frees the slot's block, if it has one.
    #[inline(always)]
    pub fn free(&mut self, slot: usize) -> Result<(), Failure> {
        self.heap.clear(&mut self.slots[slot])
    }

    /// Resizes the slot's block by `realloc`, or allocates one if it has none.
    #[inline]
    pub fn resize(&mut self, slot: usize, size: u32) -> Result<(), Failure> {
        let resized = match self.slots[slot].take() {
            Some(block) => self.heap.resize(block, size)?,
            None => self.heap.alloc(size)?,
        };
        self.slots[slot] = Some(resized);
        Ok(())
    }

    /// Swaps these slots with the same ones of a set that all threads share, under a lock. That
    /// is how blocks pass between threads.
    pub fn exchange(&mut self, slots: Range<usize>) {
        let mut shared_slots = lock(self.shared_slots);
        self.slots[slots.clone()].swap_with_slice(&mut shared_slots[slots]);
    }
}

/// The user's pattern `P`, prepared for one job.
pub(super) struct Custom<P> {
    workers: Vec<CustomWorker<P>>,
}

struct CustomWorker<P> {
    pattern: P,
    /// The allocations to make in the whole run.
    ops: u64,
    slots: MappedArray<Slot>,
    shared_slots: Arc<Mutex<MappedArray<Slot>>>,
}

impl<P: Pattern> PreparedPattern for Custom<P> {
    fn info() -> PatternInfo {
        P::info()
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        P::needs(job, &mut shape.needs);
        // Whatever the pattern claims, a `LiveSet` opens no frames, and its blocks hold no references
        // for a collector to follow. A heap that relied on either would free live blocks.
        shape.needs.frames = false;
        shape.needs.traceable = false;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let slot_count = job.workload.live as usize;
        let shared_slots = Arc::new(Mutex::new(MappedArray::new(slot_count)?));
        let workers = one_per_thread(job, |thread| {
            Ok(CustomWorker {
                pattern: P::new(job, thread),
                ops: job.workload.ops,
                slots: MappedArray::new(slot_count)?,
                shared_slots: shared_slots.clone(),
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

impl<P: Pattern> Worker for CustomWorker<P> {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let mut live = LiveSet { heap, slots: &mut self.slots, shared_slots: &self.shared_slots };
        self.pattern.run(&mut live, slice.share_of(self.ops))?;
        if slice.is_last() {
            heap.clear_all(&mut self.slots)?;
            heap.clear_all(&mut lock(&self.shared_slots))?;
        }
        Ok(())
    }
}
