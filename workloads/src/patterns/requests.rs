//! The `requests` pattern: a request allocates `live` blocks, and all of them die when it ends.
//!
//! Each request runs in a frame, so a heap that frees only in bulk, such as a bump allocator, can
//! run this pattern too. Other heaps ignore the frame, and free the blocks one by one.

use super::{PreparedPattern, one_per_thread, size_sequence};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Sequence, Slice, Slot, ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::PatternInfo;

pub(super) struct Requests {
    workers: Vec<RequestWorker>,
}

struct RequestWorker {
    /// The allocations to make in all requests together.
    ops: u64,
    sizes: Sequence<u32>,
    /// The blocks of the current request.
    slots: MappedArray<Slot>,
}

impl PreparedPattern for Requests {
    fn info() -> PatternInfo {
        PatternInfo {
            live: 500,
            ..PatternInfo::new("requests", "The `live` blocks of a request die together")
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        shape.needs.frames = true;
        let live = job.live() as u64;
        shape.warm_from = Some(job.step_after(live, live));
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let workers = one_per_thread(job, |thread| {
            Ok(RequestWorker {
                ops: job.workload.ops,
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

impl Worker for RequestWorker {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let blocks_per_request = self.slots.len() as u64;
        let request_count = self.ops.div_ceil(blocks_per_request);
        for request in slice.share_of(request_count) {
            let first = request * blocks_per_request;
            let end = self.ops.min(first + blocks_per_request);
            heap.fill_and_clear_in_frame(&mut self.slots, &self.sizes, first..end)?;
        }
        Ok(())
    }
}
