//! The `batch` pattern: each thread allocates `live` blocks, frees them all, and starts again.
//!
//! A batch can be far larger than an allocator's thread cache, so this stresses refilling and
//! flushing that cache. The key `order` decides in which order a batch is freed.

use super::{PreparedPattern, one_per_thread, size_sequence};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Sequence, Slice, Slot, Step, ThreadPool,
    Worker,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::{Key, KeyKind, PatternInfo};

const ORDER: Key =
    Key::new("order", "The order of the frees", KeyKind::Choice(&["lifo", "fifo", "random"]));

pub(super) struct Batch {
    workers: Vec<BatchWorker>,
}

struct BatchWorker {
    /// The allocations to make in the whole run.
    ops: u64,
    sizes: Sequence<u32>,
    /// The blocks of the current batch, in the order of their allocation.
    slots: MappedArray<Slot>,
    /// The indices of the slots, in the order in which they are freed.
    free_order: MappedArray<u32>,
}

impl PreparedPattern for Batch {
    fn info() -> PatternInfo {
        PatternInfo {
            keys: &[ORDER],
            ..PatternInfo::new("batch", "Allocate `live` blocks, then free them all")
        }
    }

    /// Frees are steps of the run too. Its first `live` steps fill the heap.
    fn adjust_shape(job: &Job, shape: &mut Shape) {
        let live = job.live() as u64;
        shape.warm_from =
            Some(Step { index: live, count: 2 * job.workload.ops.next_multiple_of(live) });
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let workers = one_per_thread(job, |thread| {
            Ok(BatchWorker {
                ops: job.workload.ops,
                free_order: free_order(job, thread)?,
                sizes: size_sequence(job, thread)?,
                slots: MappedArray::new(job.live())?,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

fn free_order(job: &Job, thread: usize) -> Result<MappedArray<u32>, Failure> {
    let mut order = MappedArray::from_fn(job.live(), |slot| slot as u32)?;
    match job.word(ORDER.name) {
        "lifo" => order.reverse(),
        // `rng(thread)` draws the sizes. `!thread` gives the shuffle unrelated numbers.
        "random" => job.rng(!thread).shuffle(&mut order),
        // For "fifo" the slots are in order already.
        _ => {}
    }
    Ok(order)
}

impl Worker for BatchWorker {
    /// The run is a series of passes over the slots: even passes allocate, and odd ones free. It
    /// is divided into steps of one slot each, so that a slice can end within a long pass.
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let live = self.slots.len() as u64;
        // Each batch takes two whole passes, even a last one that fills only some slots.
        let total_steps = 2 * self.ops.next_multiple_of(live);
        let mut steps = slice.share_of(total_steps);
        while !steps.is_empty() {
            // This slice does the steps `first..end` of this pass.
            let pass = steps.start / live;
            let first = steps.start % live;
            let end = live.min(first + steps.end - steps.start);
            if pass.is_multiple_of(2) {
                let earlier_ops = pass / 2 * live;
                let positions = earlier_ops + first..self.ops.min(earlier_ops + end);
                heap.fill(&mut self.slots[first as usize..], &self.sizes, positions)?;
            } else {
                let slots = &mut *self.slots;
                for &slot in &self.free_order[first as usize..end as usize] {
                    heap.clear(&mut slots[slot as usize])?;
                }
            }
            steps.start += end - first;
        }
        Ok(())
    }
}
