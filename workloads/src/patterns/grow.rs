//! The `grow` pattern: buffers grow by `realloc`, as vectors and strings do.
//!
//! Each thread has `live` buffers, and each operation grows a random one. A buffer starts small,
//! and has a final size that is drawn from `sizes`. Once it has reached that, a new buffer takes
//! its place. An allocator that can grow a block in place saves the copies.

use super::{PreparedPattern, one_per_thread};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Replacement, Sequence, Slice, Slot,
    ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::{PatternInfo, Sizes};

/// The size at which a buffer starts, unless its final size is smaller.
const FIRST_SIZE: u32 = 16;

pub(super) struct Grow {
    workers: Vec<GrowWorker>,
}

struct GrowWorker {
    /// The calls of `alloc` and `realloc` to make in the whole run.
    ops: u64,
    /// A size above that of the slot's block grows it. Any other starts a new buffer.
    new_sizes: Sequence<Replacement>,
    slots: MappedArray<Slot>,
}

/// The state of a buffer, while the operations are being generated.
#[derive(Default)]
struct Buffer {
    size: u32,
    final_size: u32,
}

impl PreparedPattern for Grow {
    fn info() -> PatternInfo {
        PatternInfo {
            ops: 500_000,
            live: 100,
            sizes: Sizes::Log { min: 64, max: 256 << 10 },
            ..PatternInfo::new("grow", "Buffers grow by realloc, to a size from `sizes`")
        }
    }

    fn adjust_shape(_: &Job, shape: &mut Shape) {
        shape.needs.min_size = shape.needs.min_size.min(FIRST_SIZE.into());
        shape.needs.realloc = true;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let workers = one_per_thread(job, |thread| {
            Ok(GrowWorker {
                ops: job.workload.ops,
                new_sizes: new_sizes(job, thread)?,
                slots: MappedArray::new(job.live())?,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

/// One thread's operations: each picks a random buffer, and gives its next size.
fn new_sizes(job: &Job, thread: usize) -> Result<Sequence<Replacement>, Failure> {
    let mut rng = job.rng(thread);
    let mut buffers = MappedArray::<Buffer>::new(job.live())?;
    Sequence::new(job.sequence_len(), 0, |_| {
        let slot = rng.usize(..buffers.len());
        let buffer = &mut buffers[slot];
        if buffer.size == buffer.final_size {
            buffer.final_size = job.mix.draw(&mut rng);
            buffer.size = FIRST_SIZE.min(buffer.final_size);
        } else {
            // Real containers either double or grow by a half.
            let doubles = rng.u32(..2) == 0;
            let growth = if doubles { buffer.size } else { buffer.size / 2 };
            buffer.size = buffer.size.saturating_add(growth).min(buffer.final_size);
        }
        Replacement { slot: slot as u32, size: buffer.size }
    })
}

impl Worker for GrowWorker {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        for next in self.new_sizes.chunks(slice.share_of(self.ops)).flatten() {
            let slot = &mut self.slots[next.slot as usize];
            match slot.take_if(|block| block.size() < next.size) {
                Some(smaller) => *slot = Some(heap.resize(smaller, next.size)?),
                None => heap.replace(slot, next.size)?,
            }
        }
        if slice.is_last() {
            heap.clear_all(&mut self.slots)?;
        }
        Ok(())
    }
}
