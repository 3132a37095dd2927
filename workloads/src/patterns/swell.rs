//! The `swell` pattern: each thread's heap swells to a peak and shrinks to nothing, again and again.
//!
//! Whenever a heap grows or shrinks, an allocator gets memory from its back end, the shared layer
//! below its caches, or returns it there. The threads share no block, so if they slow each other
//! down, they do it in that layer.
//!
//! It differs from `batch` in two ways. The peak changes from round to round, so that no cache of
//! one size fits every round. And only the ends of a block are written, since the time to touch
//! each page of a large block would hide the allocator's.

use super::{PreparedPattern, one_per_thread, size_sequence};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Sequence, Slice, SparseBlock, Step,
    ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::PatternInfo;

/// The peaks repeat after this many rounds. It is a prime, so that they do not fall into step with
/// the sizes, which repeat too.
const PEAK_COUNT: usize = 1021;

pub(super) struct Swell {
    workers: Vec<SwellWorker>,
}

struct SwellWorker {
    /// The allocations to make in the whole run.
    ops: u64,
    sizes: Sequence<u32>,
    /// How many blocks each round allocates.
    peaks: MappedArray<u32>,
    /// The blocks of the current round, oldest first.
    slots: MappedArray<Option<SparseBlock>>,
    round: Round,
}

/// How far a thread is with one round.
#[derive(Default)]
struct Round {
    number: usize,
    /// The allocations of all earlier rounds.
    earlier_ops: u64,
    allocated: usize,
    freed: usize,
}

impl PreparedPattern for Swell {
    fn info() -> PatternInfo {
        PatternInfo::new("swell", "Grow the heap to a peak of up to `live` blocks, then empty it")
    }

    /// Frees are steps of the run too. Its first `live` steps fill the heap.
    fn adjust_shape(job: &Job, shape: &mut Shape) {
        let live = job.live() as u64;
        shape.warm_from = Some(Step { index: live, count: 2 * job.workload.ops });
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let workers = one_per_thread(job, |thread| {
            Ok(SwellWorker {
                ops: job.workload.ops,
                sizes: size_sequence(job, thread)?,
                peaks: peaks(job, thread)?,
                slots: MappedArray::new(job.live())?,
                round: Round::default(),
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

/// Random peaks from half of `live` to all of it. The first is `live`, so that every run gets there.
fn peaks(job: &Job, thread: usize) -> Result<MappedArray<u32>, Failure> {
    let live = job.live() as u32;
    // `rng(thread)` draws the sizes. `!thread` gives the peaks unrelated numbers.
    let mut rng = job.rng(!thread);
    MappedArray::from_fn(PEAK_COUNT, |round| match round {
        0 => live,
        _ => rng.u32(live.div_ceil(2)..=live),
    })
}

impl SwellWorker {
    /// The current round's peak. The last round stops short, when the run's allocations are made.
    fn peak(&self) -> usize {
        let planned = self.peaks[self.round.number % PEAK_COUNT];
        u64::from(planned).min(self.ops - self.round.earlier_ops) as usize
    }

    /// Allocates the round's next `count` blocks.
    fn grow<H: Heap>(
        &mut self,
        heap: &mut CheckedThreadHeap<H::Thread>,
        count: usize,
    ) -> Result<(), Failure> {
        let first = self.round.earlier_ops + self.round.allocated as u64;
        for sizes in self.sizes.chunks(first..first + count as u64) {
            for (slot, &size) in self.slots[self.round.allocated..].iter_mut().zip(sizes) {
                *slot = Some(heap.alloc_sparse(size)?);
            }
            self.round.allocated += sizes.len();
        }
        Ok(())
    }

    /// Frees the `count` oldest blocks.
    fn shrink<H: Heap>(
        &mut self,
        heap: &mut CheckedThreadHeap<H::Thread>,
        count: usize,
    ) -> Result<(), Failure> {
        for slot in &mut self.slots[self.round.freed..][..count] {
            if let Some(block) = slot.take() {
                heap.free_sparse(block)?;
            }
        }
        self.round.freed += count;
        Ok(())
    }
}

impl Worker for SwellWorker {
    /// Each allocation and each free is one step, so that a slice can end within a long round.
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let steps = slice.share_of(2 * self.ops);
        let mut steps_left = (steps.end - steps.start) as usize;
        while steps_left > 0 {
            let peak = self.peak();
            if self.round.allocated < peak {
                let count = steps_left.min(peak - self.round.allocated);
                self.grow::<H>(heap, count)?;
                steps_left -= count;
            } else if self.round.freed < peak {
                let count = steps_left.min(peak - self.round.freed);
                self.shrink::<H>(heap, count)?;
                steps_left -= count;
            } else {
                self.round = Round {
                    number: self.round.number + 1,
                    earlier_ops: self.round.earlier_ops + peak as u64,
                    ..Round::default()
                };
            }
        }
        Ok(())
    }
}
