//! Patterns from other crates.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::{Recipe, members};
use crate::engine::{Block, Crew, Engine, Hand, Member, Region, Slice, Stage, lock};
use crate::job::Shape;
use crate::{Failure, Heap, Job, Needs, PatternInfo, ThreadHeap};

/// A pattern of your own. Each thread has one value of this type, and `live` slots for blocks.
///
/// ```
/// use std::ops::Range;
/// use weir_workloads::*;
///
/// /// The oldest block dies first.
/// struct Ring(Vec<u32>);
///
/// impl Pattern for Ring {
///     fn info() -> PatternInfo {
///         PatternInfo::new("ring", "The oldest block dies first")
///     }
///
///     fn new(job: &Job, thread: usize) -> Self {
///         Ring(job.sizes(thread).take(4096).collect())
///     }
///
///     fn run<T: ThreadHeap>(&mut self, live: &mut LiveSet<T>, ops: Range<u64>) -> Result<(), Failure> {
///         for op in ops.map(|op| op as usize) {
///             live.replace(op % live.slots(), self.0[op % 4096])?;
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

/// One thread's blocks, in numbered slots. They are stamped and checked as in any other pattern.
///
/// Every method panics if it is given a slot that does not exist.
pub struct LiveSet<'a, T> {
    hand: &'a mut Hand<T>,
    slots: &'a mut [Option<Block>],
    common: &'a Mutex<Region<Option<Block>>>,
}

impl<T: ThreadHeap> LiveSet<'_, T> {
    /// The number of slots: the workload's `live`.
    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    /// Frees the slot's block, if it has one, and allocates another of `size` bytes.
    #[inline(always)]
    pub fn replace(&mut self, slot: usize, size: u32) -> Result<(), Failure> {
        self.hand.replace(&mut self.slots[slot], size)
    }

    /// Frees the slot's block, if it has one.
    #[inline(always)]
    pub fn free(&mut self, slot: usize) -> Result<(), Failure> {
        self.hand.clear(&mut self.slots[slot])
    }

    /// Resizes the slot's block by `realloc`, or allocates one if it has none.
    #[inline]
    pub fn resize(&mut self, slot: usize, size: u32) -> Result<(), Failure> {
        self.slots[slot] = Some(match self.slots[slot].take() {
            Some(block) => self.hand.resize(block, size)?,
            None => self.hand.alloc(size)?,
        });
        Ok(())
    }

    /// Swaps these slots with the same ones of a set that all threads share, under a lock. That
    /// is how blocks pass between threads.
    pub fn exchange(&mut self, slots: Range<usize>) {
        self.slots[slots.clone()].swap_with_slice(&mut lock(self.common)[slots]);
    }
}

pub(super) struct Custom<P>(Vec<Part<P>>);

struct Part<P> {
    pattern: P,
    ops: u64,
    slots: Region<Option<Block>>,
    common: Arc<Mutex<Region<Option<Block>>>>,
}

impl<P: Pattern> Recipe for Custom<P> {
    fn info() -> PatternInfo {
        P::info()
    }

    fn reshape(job: &Job, shape: &mut Shape) {
        P::needs(job, &mut shape.needs);
        (shape.needs.frames, shape.needs.traceable) = (false, false);
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let (ops, live) = (job.workload.ops, job.workload.live as usize);
        let common = Arc::new(Mutex::new(Region::new(live)?));
        let part = |thread| {
            let (pattern, common) = (P::new(job, thread), common.clone());
            Ok(Part { pattern, ops, slots: Region::new(live)?, common })
        };
        members(job, part).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl<P: Pattern> Member for Part<P> {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let mut live = LiveSet { hand, slots: &mut self.slots, common: &self.common };
        self.pattern.run(&mut live, slice.of(self.ops))?;
        if slice.is_last() {
            hand.clear_all(&mut self.slots)?;
            hand.clear_all(&mut lock(&self.common))?;
        }
        Ok(())
    }
}
