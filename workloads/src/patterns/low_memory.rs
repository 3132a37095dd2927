//! `low-memory`: allocate until refused, then run a handler that must allocate.
//!
//! After each episode a random quarter of the blocks is freed, which fragments the heap. Nothing
//! here allocates for itself once it has started, since the whole process may be at its limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{Recipe, members};
use crate::engine::{Block, Crew, Engine, Hand, Member, Region, Slice, Stage};
use crate::job::Shape;
use crate::sizes::Mix;
use crate::{Failure, Heap, Job, Key, KeyKind, MAX_BLOCK_SIZE, PatternInfo, Sizes, ThreadHeap};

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

pub(super) struct LowMemory(Vec<Filler>, Arc<Score>);

#[derive(Default)]
struct Score {
    episodes: AtomicU64,
    survived: AtomicU64,
    /// What all threads held at the first refusal.
    usable_bytes: AtomicU64,
    was_refused: AtomicBool,
}

struct Filler {
    mix: Mix,
    rng: fastrand::Rng,
    limit: u64,
    episodes: u64,
    slots: Region<Option<Block>>,
    held: usize,
    held_bytes: u64,
    /// The sizes of the handler's blocks, each with its slot.
    handler: Region<(u32, Option<Block>)>,
    score: Arc<Score>,
}

/// Enough for any one thread to hold twice the limit.
fn slot_count(job: &Job) -> usize {
    (2.0 * job.number(LIMIT.name) as f64 / job.mix.mean()) as usize + 1024
}

impl Recipe for LowMemory {
    fn info() -> PatternInfo {
        let (summary, sizes) = (
            "Allocate until refused, then run a handler that must allocate",
            Sizes::Uniform { min: 64, max: 4096 },
        );
        PatternInfo {
            keys: &[LIMIT, HANDLER, HANDLER_BLOCKS, EPISODES],
            sizes,
            ..PatternInfo::new("low-memory", summary)
        }
    }

    fn reshape(job: &Job, shape: &mut Shape) {
        let (limit, handler) = (job.number(LIMIT.name), job.number(HANDLER.name));
        (shape.ops, shape.memory_limit, shape.live_bytes) = (None, Some(limit), limit);
        shape.own_bytes = (shape.threads
            * (16 * slot_count(job) + (24.0 * handler as f64 / job.mix.mean()) as usize))
            as u64;
        if job.word(HANDLER_BLOCKS.name) == "one" {
            let needs = &mut shape.needs;
            (needs.min_size, needs.max_size) =
                (needs.min_size.min(handler), needs.max_size.max(handler));
        }
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let (score, handler) = (Arc::<Score>::default(), job.number(HANDLER.name));
        let filler = |thread: usize| {
            let mut total = 0;
            let sizes: Vec<u32> = match job.word(HANDLER_BLOCKS.name) {
                "one" => vec![handler as u32],
                _ => job
                    .sizes(!thread)
                    .take_while(|&size| {
                        total += u64::from(size);
                        total - u64::from(size) < handler
                    })
                    .collect(),
            };
            Ok(Filler {
                mix: job.mix.clone(),
                rng: job.rng(thread),
                limit: job.number(LIMIT.name),
                episodes: job.number(EPISODES.name),
                slots: Region::new(slot_count(job))?,
                held: 0,
                held_bytes: 0,
                handler: Region::from_fn(sizes.len(), |index| (sizes[index], None))?,
                score: score.clone(),
            })
        };
        Ok(Self(members(job, filler)?, score))
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        let Self(fillers, score) = self;
        Crew::start_with(fillers, stage, move |outcome| {
            let [episodes, survived, usable] =
                [&score.episodes, &score.survived, &score.usable_bytes]
                    .map(|it| it.load(Relaxed) as f64);
            outcome.checksum = None;
            outcome.metrics = vec![("survived", survived / episodes), ("usable_bytes", usable)];
        })
    }
}

impl Filler {
    fn fill<T: ThreadHeap>(&mut self, hand: &mut Hand<T>, is_first: bool) -> Result<(), Failure> {
        while let Ok(block) = hand.alloc(self.mix.draw(&mut self.rng)) {
            self.held_bytes += u64::from(block.size());
            if is_first && !self.score.was_refused.load(Relaxed) {
                self.score.usable_bytes.fetch_add(block.size().into(), Relaxed);
            }
            if self.held_bytes > self.limit + self.limit / 4 || self.held == self.slots.len() {
                return Err(Failure::Unsupported(
                    "the allocator had mapped more than the limit before it was set",
                ));
            }
            self.slots[self.held] = Some(block);
            self.held += 1;
        }
        self.score.was_refused.store(true, Relaxed);
        Ok(())
    }

    fn thin<T: ThreadHeap>(&mut self, hand: &mut Hand<T>) -> Result<(), Failure> {
        for _ in 0..self.held.div_ceil(4) {
            self.slots.swap(self.rng.usize(..self.held), self.held - 1);
            self.held -= 1;
            self.held_bytes -=
                self.slots[self.held].as_ref().map_or(0, |block| block.size().into());
            hand.clear(&mut self.slots[self.held])?;
        }
        Ok(())
    }
}

impl Member for Filler {
    fn slice<H: Heap>(
        &mut self,
        stage: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        for episode in slice.of(self.episodes) {
            self.fill(hand, episode == 0)?;
            let mut survived = false;
            stage.heap.with_permit(&mut || {
                survived =
                    self.handler.iter_mut().all(|(size, slot)| hand.replace(slot, *size).is_ok());
            });
            self.score.episodes.fetch_add(1, Relaxed);
            self.score.survived.fetch_add(survived.into(), Relaxed);
            self.handler.iter_mut().try_for_each(|(_, slot)| hand.clear(slot))?;
            self.thin(hand)?;
        }
        if slice.is_last() { hand.clear_all(&mut self.slots) } else { Ok(()) }
    }
}
