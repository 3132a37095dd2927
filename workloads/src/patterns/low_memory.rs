//! The `low-memory` pattern: allocate until refused, then run a handler that must allocate.
//!
//! It measures whether a program could still save its work when memory has run out, and how much
//! of a memory limit an allocator lets it use. The caller sets that limit. In each *episode* a
//! thread
//!
//! 1. allocates until the heap refuses;
//! 2. runs the handler, which *survives* if it gets all its blocks, and frees those;
//! 3. frees a random quarter of its blocks, which fragments the heap.
//!
//! Nothing here allocates for itself once it has started, since the whole process may be at its
//! limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{PreparedPattern, one_per_thread};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Slice, Slot, ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::{Heap, ThreadHeap};
use crate::job::{Job, Shape};
use crate::sizes::SizeMix;
use crate::spec::{Key, KeyKind, MAX_BLOCK_SIZE, PatternInfo, Sizes};

const LIMIT: Key = Key::new(
    "limit",
    "The memory there is",
    KeyKind::Bytes { min: 1 << 20, max: 1 << 40, default: 64 << 20 },
);
const HANDLER: Key = Key::new(
    "handler",
    "What the handler allocates once memory has run out",
    KeyKind::Bytes { min: 1, max: MAX_BLOCK_SIZE, default: 256 << 10 },
);
const HANDLER_BLOCKS: Key = Key::new(
    "handler_blocks",
    "Whether that is many blocks from `sizes`, or one",
    KeyKind::Choice(&["many", "one"]),
);
const EPISODES: Key = Key::new(
    "episodes",
    "How often memory runs out",
    KeyKind::Count { min: 1, max: 1_000_000, default: 20 },
);

pub(super) struct LowMemory {
    workers: Vec<LowMemoryWorker>,
    score: Arc<Score>,
}

/// The results, to which all threads add.
#[derive(Default)]
struct Score {
    episodes: AtomicU64,
    /// The episodes in which the handler got all its blocks.
    survived: AtomicU64,
    /// What all threads held at the first refusal.
    usable_bytes: AtomicU64,
    /// Whether any thread has been refused yet.
    was_refused: AtomicBool,
}

/// One of the blocks that the handler allocates.
struct HandlerBlock {
    size: u32,
    slot: Slot,
}

struct LowMemoryWorker {
    /// Sizes are drawn during the run, since their number depends on the heap.
    mix: SizeMix,
    rng: fastrand::Rng,
    limit: u64,
    episodes: u64,
    /// The first `held_blocks` have a block, and the rest are empty.
    slots: MappedArray<Slot>,
    held_blocks: usize,
    held_bytes: u64,
    handler_blocks: MappedArray<HandlerBlock>,
    score: Arc<Score>,
}

/// Enough slots for any one thread to hold twice the limit, in blocks of the mean size.
fn slot_count(job: &Job) -> usize {
    /// If only a few blocks fit the limit, they may all be far below the mean size. These extra
    /// slots cover that.
    const SPARE_SLOTS: usize = 1024;
    let limit = job.number(LIMIT.name) as f64;
    (2.0 * limit / job.mix.mean()) as usize + SPARE_SLOTS
}

/// The sizes that one thread's handler allocates. They add up to at least the key `handler`.
fn handler_sizes(job: &Job, thread: usize) -> Vec<u32> {
    let handler_bytes = job.number(HANDLER.name);
    if job.word(HANDLER_BLOCKS.name) == "one" {
        return vec![handler_bytes as u32];
    }
    let mut sizes = Vec::new();
    let mut total_bytes = 0;
    // `rng(thread)` draws the sizes that fill the heap. `!thread` gives unrelated ones.
    for size in job.sizes(!thread) {
        if total_bytes >= handler_bytes {
            break;
        }
        sizes.push(size);
        total_bytes += u64::from(size);
    }
    sizes
}

impl PreparedPattern for LowMemory {
    fn info() -> PatternInfo {
        let summary = "Allocate until refused, then run a handler that must allocate";
        PatternInfo {
            keys: &[LIMIT, HANDLER, HANDLER_BLOCKS, EPISODES],
            sizes: Sizes::Uniform { min: 64, max: 4096 },
            ..PatternInfo::new("low-memory", summary)
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        let limit = job.number(LIMIT.name);
        let handler_bytes = job.number(HANDLER.name);
        shape.ops = None;
        shape.memory_limit = Some(limit);
        shape.live_bytes = limit;

        let slot_table = size_of::<Slot>() * slot_count(job);
        let handler_table =
            size_of::<HandlerBlock>() as f64 * handler_bytes as f64 / job.mix.mean();
        shape.own_bytes = (shape.threads * (slot_table + handler_table as usize)) as u64;

        if job.word(HANDLER_BLOCKS.name) == "one" {
            shape.needs.min_size = shape.needs.min_size.min(handler_bytes);
            shape.needs.max_size = shape.needs.max_size.max(handler_bytes);
        }
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let score = Arc::<Score>::default();
        let workers = one_per_thread(job, |thread| {
            let sizes = handler_sizes(job, thread);
            let handler_block = |index: usize| HandlerBlock { size: sizes[index], slot: None };
            Ok(LowMemoryWorker {
                mix: job.mix.clone(),
                rng: job.rng(thread),
                limit: job.number(LIMIT.name),
                episodes: job.number(EPISODES.name),
                slots: MappedArray::new(slot_count(job))?,
                held_blocks: 0,
                held_bytes: 0,
                handler_blocks: MappedArray::from_fn(sizes.len(), handler_block)?,
                score: score.clone(),
            })
        })?;
        Ok(Self { workers, score })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        let Self { workers, score } = self;
        ThreadPool::start_with(workers, context, move |outcome| {
            let episodes = score.episodes.load(Relaxed) as f64;
            let survived = score.survived.load(Relaxed) as f64;
            let usable_bytes = score.usable_bytes.load(Relaxed) as f64;
            // Each heap grants another number of blocks, so no two checksums are comparable.
            outcome.checksum = None;
            outcome.metrics =
                vec![("survived", survived / episodes), ("usable_bytes", usable_bytes)];
        })
    }
}

impl LowMemoryWorker {
    /// Allocates until the heap refuses. Fails if the limit evidently does not hold the heap back.
    fn fill_until_refused<T: ThreadHeap>(
        &mut self,
        heap: &mut CheckedThreadHeap<T>,
        episode: u64,
    ) -> Result<(), Failure> {
        while let Ok(block) = heap.alloc(self.mix.draw(&mut self.rng)) {
            self.held_bytes += u64::from(block.size());
            // Only what is granted before any thread's first refusal counts as usable. Later blocks
            // may reuse memory that was freed.
            if episode == 0 && !self.score.was_refused.load(Relaxed) {
                self.score.usable_bytes.fetch_add(block.size().into(), Relaxed);
            }
            // A heap that grants a quarter more than the limit is not bound by it, and its figures
            // would mean nothing.
            let is_far_over_limit = self.held_bytes > self.limit + self.limit / 4;
            if is_far_over_limit || self.held_blocks == self.slots.len() {
                return Err(Failure::Unsupported(
                    "the allocator had mapped more than the limit before it was set",
                ));
            }
            self.slots[self.held_blocks] = Some(block);
            self.held_blocks += 1;
        }
        self.score.was_refused.store(true, Relaxed);
        Ok(())
    }

    /// Allocates the handler's blocks, up to the first refusal. Returns whether it got them all.
    #[inline(always)]
    fn run_handler<T: ThreadHeap>(&mut self, heap: &mut CheckedThreadHeap<T>) -> bool {
        for block in self.handler_blocks.iter_mut() {
            if heap.replace(&mut block.slot, block.size).is_err() {
                return false;
            }
        }
        true
    }

    fn free_random_quarter<T: ThreadHeap>(
        &mut self,
        heap: &mut CheckedThreadHeap<T>,
    ) -> Result<(), Failure> {
        for _ in 0..self.held_blocks.div_ceil(4) {
            // Move the chosen block to the end, so that the held ones stay contiguous.
            let chosen = self.rng.usize(..self.held_blocks);
            self.held_blocks -= 1;
            self.slots.swap(chosen, self.held_blocks);
            let slot = &mut self.slots[self.held_blocks];
            self.held_bytes -= slot.as_ref().map_or(0, |block| block.size().into());
            heap.clear(slot)?;
        }
        Ok(())
    }
}

impl Worker for LowMemoryWorker {
    fn run_slice<H: Heap>(
        &mut self,
        context: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        for episode in slice.share_of(self.episodes) {
            self.fill_until_refused(heap, episode)?;

            // The permit lets the handler use any memory that the heap keeps for emergencies.
            let mut survived = false;
            context.heap.with_permit(&mut || survived = self.run_handler(heap));
            self.score.episodes.fetch_add(1, Relaxed);
            self.score.survived.fetch_add(survived.into(), Relaxed);
            for block in self.handler_blocks.iter_mut() {
                heap.clear(&mut block.slot)?;
            }

            self.free_random_quarter(heap)?;
        }
        if slice.is_last() {
            heap.clear_all(&mut self.slots)?;
        }
        Ok(())
    }
}
