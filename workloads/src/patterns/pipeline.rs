//! `pipeline`: producers allocate and consumers free.
//!
//! Threads work in pairs, and an odd one out is both. Blocks travel in crates, so that the queue's
//! lock is a small part of the time. A consumer keeps the last `live` blocks, and up to as many are
//! in the queue.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::{Recipe, members, size_tape};
use crate::engine::{Block, Crew, Engine, Hand, Member, Region, Slice, Stage, Tape, lock};
use crate::job::Shape;
use crate::{Failure, Heap, Job, PatternInfo};

const MAX_CRATES: usize = 32;

type Crate = Region<Option<Block>>;

pub(super) struct Pipeline(Vec<Worker>);

/// Crates that go one way. A thread that finds none sleeps until half of all have come, or until
/// the other has ended its slice, so that the two do not wake each other for every crate.
struct Belt {
    state: Mutex<BeltState>,
    arrived: Condvar,
    enough: usize,
}

#[derive(Default)]
struct BeltState {
    crates: VecDeque<Crate>,
    is_awaited: bool,
    is_broken: bool,
}

impl Belt {
    fn new(capacity: usize) -> Self {
        let state = BeltState { crates: VecDeque::with_capacity(capacity), ..BeltState::default() };
        Self { state: Mutex::new(state), arrived: Condvar::new(), enough: capacity / 2 }
    }

    fn put(&self, item: Crate, is_last: bool) {
        let mut state = lock(&self.state);
        state.crates.push_back(item);
        if state.is_awaited && (is_last || state.crates.len() >= self.enough) {
            state.is_awaited = false;
            drop(state);
            self.arrived.notify_one();
        }
    }

    /// `None` if the other thread has failed.
    fn take(&self) -> Option<Crate> {
        let is_bare = |state: &mut BeltState| {
            state.is_awaited = state.crates.is_empty() && !state.is_broken;
            state.is_awaited
        };
        self.arrived
            .wait_while(lock(&self.state), is_bare)
            .unwrap_or_else(PoisonError::into_inner)
            .crates
            .pop_front()
    }
}

struct Worker {
    ops: u64,
    crate_size: u64,
    /// The empty crates, and the full ones.
    belts: Arc<[Belt; 2]>,
    produces: Option<Tape<u32>>,
    consumes: Option<Region<Option<Block>>>,
    oldest: usize,
}

impl Recipe for Pipeline {
    fn info() -> PatternInfo {
        PatternInfo {
            threads: 2,
            ..PatternInfo::new("pipeline", "Producers allocate and consumers free")
        }
    }

    fn reshape(job: &Job, shape: &mut Shape) {
        shape.ops = Some(shape.threads.div_ceil(2) as u64 * job.workload.ops);
        shape.needs.cross_thread_frees = shape.threads > 1;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let (crate_size, threads) = (job.live().div_ceil(MAX_CRATES), job.workload.threads);
        let count = job.live() / crate_size;
        let mut belts = None;
        let worker = |thread: usize| {
            let is_first = thread.is_multiple_of(2);
            let shared = match belts.take() {
                Some(shared) => shared,
                None => {
                    let new = Arc::new([Belt::new(count), Belt::new(count)]);
                    (0..count).try_for_each(|_| {
                        Region::new(crate_size).map(|it| new[0].put(it, false))
                    })?;
                    belts.insert(new).clone()
                }
            };
            Ok(Worker {
                ops: job.workload.ops,
                crate_size: crate_size as u64,
                belts: shared,
                produces: is_first.then(|| size_tape(job, thread)).transpose()?,
                consumes: (!is_first || thread + 1 == threads)
                    .then(|| Region::new(job.live()))
                    .transpose()?,
                oldest: 0,
            })
        };
        members(job, worker).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Worker {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let ([empty, full], loads) = (&*self.belts, slice.of(self.ops.div_ceil(self.crate_size)));
        for load in loads.clone() {
            let is_last = load + 1 == loads.end;
            if let Some(sizes) = &self.produces {
                let Some(mut item) = empty.take() else { return Ok(()) };
                hand.fill(
                    &mut item,
                    sizes,
                    load * self.crate_size..self.ops.min((load + 1) * self.crate_size),
                )?;
                full.put(item, is_last);
            }
            if let Some(kept) = self.consumes.as_deref_mut() {
                let Some(mut item) = full.take() else { return Ok(()) };
                let mut oldest = self.oldest;
                for block in item.iter_mut() {
                    hand.clear(&mut kept[oldest])?;
                    kept[oldest] = block.take();
                    oldest = if oldest + 1 == kept.len() { 0 } else { oldest + 1 };
                }
                self.oldest = oldest;
                empty.put(item, is_last);
            }
        }
        self.consumes
            .as_deref_mut()
            .filter(|_| slice.is_last())
            .map_or(Ok(()), |kept| hand.clear_all(kept))
    }

    fn abandon(&mut self) {
        for belt in &*self.belts {
            lock(&belt.state).is_broken = true;
            belt.arrived.notify_all();
        }
    }
}
