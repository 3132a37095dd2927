//! The `pipeline` pattern: producers allocate and consumers free, so each block is freed by another
//! thread than the one that allocated it.
//!
//! Threads work in pairs. With an odd number, the last thread is its own producer and consumer.
//! Blocks travel in batches, so that the channel's lock is a small part of the time. Full batches
//! go to the consumer, and empty ones come back. A consumer keeps the last `live` blocks, and up to
//! as many are on their way to it.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};

use super::{PreparedPattern, one_per_thread, size_sequence};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Sequence, Slice, Slot, ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::PatternInfo;
use crate::sync::{lock, wait_while};

/// A pair's `live` blocks in transit are divided among at most this many batches. More batches
/// would be smaller and take the lock more often; fewer would leave the threads less to overlap.
const MAX_BATCHES: usize = 32;

/// Slots that travel between two threads together.
type Batch = MappedArray<Slot>;

pub(super) struct Pipeline {
    workers: Vec<PipelineWorker>,
}

/// A queue of batches from one thread to another. It never allocates once it is made.
///
/// A receiver that finds it empty sleeps until half of all the batches have come, or until the
/// sender has ended its slice, so that the two do not wake each other for every batch.
struct Channel {
    state: Mutex<ChannelState>,
    batches_arrived: Condvar,
    /// How many queued batches wake the receiver.
    wake_threshold: usize,
}

#[derive(Default)]
struct ChannelState {
    batches: VecDeque<Batch>,
    is_receiver_waiting: bool,
    /// Whether one of the two threads has failed.
    is_closed: bool,
}

impl Channel {
    fn new(capacity: usize) -> Self {
        let batches = VecDeque::with_capacity(capacity);
        Self {
            state: Mutex::new(ChannelState { batches, ..ChannelState::default() }),
            batches_arrived: Condvar::new(),
            wake_threshold: capacity / 2,
        }
    }

    /// Queues a batch. The last of a slice wakes the receiver however few are queued.
    fn send(&self, batch: Batch, is_last_of_slice: bool) {
        let mut state = lock(&self.state);
        state.batches.push_back(batch);
        if state.is_receiver_waiting
            && (is_last_of_slice || state.batches.len() >= self.wake_threshold)
        {
            state.is_receiver_waiting = false;
            drop(state);
            self.batches_arrived.notify_one();
        }
    }

    /// Takes the oldest batch, and sleeps if there is none. `None` if the other thread has failed.
    fn receive(&self) -> Option<Batch> {
        let mut state = wait_while(&self.batches_arrived, &self.state, |state| {
            let must_wait = state.batches.is_empty() && !state.is_closed;
            state.is_receiver_waiting = must_wait;
            must_wait
        });
        state.batches.pop_front()
    }

    fn close(&self) {
        lock(&self.state).is_closed = true;
        self.batches_arrived.notify_all();
    }
}

/// The two channels between a producer and its consumer.
struct Channels {
    /// To the producer.
    empty: Channel,
    /// To the consumer.
    full: Channel,
}

impl Channels {
    /// At first all the batches are empty, and wait for the producer.
    fn new(batch_count: usize, batch_size: usize) -> Result<Arc<Self>, Failure> {
        let channels =
            Arc::new(Self { empty: Channel::new(batch_count), full: Channel::new(batch_count) });
        for _ in 0..batch_count {
            channels.empty.send(Batch::new(batch_size)?, false);
        }
        Ok(channels)
    }
}

/// A producer, a consumer, or both.
struct PipelineWorker {
    /// The blocks that pass through the pair in the whole run.
    ops: u64,
    batch_size: u64,
    channels: Arc<Channels>,
    /// The sizes to allocate. Only a producer has them.
    sizes: Option<Sequence<u32>>,
    /// A ring buffer of the blocks that arrived last. Only a consumer has it.
    kept: Option<MappedArray<Slot>>,
    /// The index in `kept` of the next block to free.
    oldest: usize,
}

fn batch_size(job: &Job) -> usize {
    job.live().div_ceil(MAX_BATCHES)
}

impl PreparedPattern for Pipeline {
    fn info() -> PatternInfo {
        PatternInfo {
            threads: 2,
            ..PatternInfo::new("pipeline", "Producers allocate and consumers free")
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        let producers = shape.threads.div_ceil(2) as u64;
        shape.ops = Some(producers * job.workload.ops);
        shape.needs.cross_thread_frees = shape.threads > 1;
        // A consumer keeps `live` blocks, and up to as many are on their way to it.
        shape.warm_from = Some(job.step_after(2 * job.workload.live, batch_size(job) as u64));
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let batch_size = batch_size(job);
        let batch_count = job.live() / batch_size;
        // Each producer makes the channels, and leaves them here for the next thread.
        let mut channels_for_consumer = None;
        let workers = one_per_thread(job, |thread| {
            let is_producer = thread.is_multiple_of(2);
            let is_consumer = !is_producer || thread + 1 == job.workload.threads;
            let channels = match channels_for_consumer.take() {
                Some(channels) => channels,
                None => {
                    let channels = Channels::new(batch_count, batch_size)?;
                    channels_for_consumer = Some(channels.clone());
                    channels
                }
            };
            Ok(PipelineWorker {
                ops: job.workload.ops,
                batch_size: batch_size as u64,
                channels,
                sizes: if is_producer { Some(size_sequence(job, thread)?) } else { None },
                kept: if is_consumer { Some(MappedArray::new(job.live())?) } else { None },
                oldest: 0,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

impl Worker for PipelineWorker {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let Channels { empty, full } = &*self.channels;
        let batch_numbers = slice.share_of(self.ops.div_ceil(self.batch_size));
        // If no batch comes, the other thread has failed, and reports that itself.
        for number in batch_numbers.clone() {
            let is_last_of_slice = number + 1 == batch_numbers.end;

            // As the producer: fill an empty batch.
            if let Some(sizes) = &self.sizes {
                let Some(mut batch) = empty.receive() else { return Ok(()) };
                let first = number * self.batch_size;
                let end = self.ops.min(first + self.batch_size);
                heap.fill(&mut batch, sizes, first..end)?;
                full.send(batch, is_last_of_slice);
            }

            // As the consumer: keep each block of a full batch in place of the oldest.
            if let Some(kept) = self.kept.as_deref_mut() {
                let Some(mut batch) = full.receive() else { return Ok(()) };
                let mut oldest = self.oldest;
                for slot in batch.iter_mut() {
                    heap.clear(&mut kept[oldest])?;
                    kept[oldest] = slot.take();
                    oldest = if oldest + 1 == kept.len() { 0 } else { oldest + 1 };
                }
                self.oldest = oldest;
                empty.send(batch, is_last_of_slice);
            }
        }
        if slice.is_last()
            && let Some(kept) = self.kept.as_deref_mut()
        {
            heap.clear_all(kept)?;
        }
        Ok(())
    }

    fn on_failure(&mut self) {
        self.channels.empty.close();
        self.channels.full.close();
    }
}
