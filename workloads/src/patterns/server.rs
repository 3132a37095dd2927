//! The `server` pattern: threads come and go, and inherit each other's blocks.
//!
//! The operations are those of `churn`. But each live set is worked on by a series of short-lived
//! threads, or *generations*, each of which frees what earlier ones allocated. This stresses how an
//! allocator sets up a thread, and what it does with the memory of one that has exited.

use super::churn::{self, Churn};
use super::{PreparedPattern, one_per_thread};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Replacement, Sequence, Slice, Slot,
    ThreadPool, Totals, Worker, cannot_start_thread, catch_panic, thread_builder,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::{Key, KeyKind, MAX_OPS, PatternInfo};

const LIFETIME: Key = Key::new(
    "lifetime",
    "Allocations by each thread before it exits",
    KeyKind::Count { min: 1, max: MAX_OPS, default: 20_000 },
);

pub(super) struct Server {
    workers: Vec<ServerWorker>,
}

/// Owns one live set. It allocates nothing itself, but starts and joins one generation at a time.
struct ServerWorker {
    /// Its place among the workers.
    index: u64,
    /// The allocations of all its generations together.
    ops: u64,
    ops_per_generation: u64,
    replacements: Sequence<Replacement>,
    slots: MappedArray<Slot>,
}

impl PreparedPattern for Server {
    fn info() -> PatternInfo {
        PatternInfo {
            keys: &[LIFETIME],
            threads: 2,
            live: 5000,
            ..PatternInfo::new("server", "Threads come and go, and inherit each other's blocks")
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        Churn::adjust_shape(job, shape);
        shape.needs.cross_thread_frees = true;
        shape.warm_from = Some(job.step_after(job.workload.live, job.number(LIFETIME.name)));
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let workers = one_per_thread(job, |thread| {
            Ok(ServerWorker {
                index: thread as u64,
                ops: job.workload.ops,
                ops_per_generation: job.number(LIFETIME.name),
                replacements: churn::replacements(job, thread)?,
                slots: MappedArray::new(job.live())?,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

impl ServerWorker {
    /// The work of one generation, on its own new thread. The last one frees what is left.
    fn run_generation<H: Heap>(
        &mut self,
        context: &Context<H>,
        generation: u64,
    ) -> Result<Totals, Failure> {
        // `stream` picks the numbers that this thread's canaries hold. No two threads of the run
        // get the same one, since an index fits in 16 bits.
        let stream = (generation + 1) << 16 | self.index;
        let mut heap = CheckedThreadHeap::new(context.heap.thread(), context.seed, stream);
        let first = generation * self.ops_per_generation;
        let end = self.ops.min(first + self.ops_per_generation);
        churn::replace_blocks(&mut heap, &mut self.slots, &self.replacements, first..end)?;
        if end == self.ops {
            heap.clear_all(&mut self.slots)?;
        }
        Ok(heap.totals())
    }
}

impl Worker for ServerWorker {
    fn run_slice<H: Heap>(
        &mut self,
        context: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let generation_count = self.ops.div_ceil(self.ops_per_generation);
        for generation in slice.share_of(generation_count) {
            let work = || catch_panic(|| self.run_generation(context, generation));
            let totals = std::thread::scope(|scope| {
                let thread =
                    thread_builder().spawn_scoped(scope, work).map_err(cannot_start_thread)?;
                // Unlike the end of the scope, a join also waits for the thread's destructors, in
                // which the allocator cleans up.
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })?;
            heap.add_totals(totals);
        }
        Ok(())
    }
}
