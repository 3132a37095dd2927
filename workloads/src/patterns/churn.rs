//! The `churn` pattern: each thread keeps `live` blocks, and replaces one of them at a time.
//!
//! This is the steady state of a long-running program. The block to replace is chosen at random,
//! unless the sizes come from a profile, which also says how long each size lives. The patterns
//! `server` and `phases` reuse the functions here.

use std::ops::Range;

use super::{PreparedPattern, one_per_thread};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Replacement, Sequence, Slice, Slot,
    ThreadPool, Worker,
};
use crate::error::Failure;
use crate::heap::{Heap, ThreadHeap};
use crate::job::{Job, Shape};
use crate::sizes::{SizeMix, SizeTable};
use crate::spec::PatternInfo;

pub(super) struct Churn {
    workers: Vec<ChurnWorker>,
}

struct ChurnWorker {
    /// The allocations to make in the whole run.
    ops: u64,
    replacements: Sequence<Replacement>,
    slots: MappedArray<Slot>,
}

impl PreparedPattern for Churn {
    fn info() -> PatternInfo {
        PatternInfo::new("churn", "Each thread replaces random blocks of its live set")
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        let live_blocks = shape.threads * job.live();
        shape.live_bytes = (live_blocks as f64 * job.mix.mean_live()) as u64;
        shape.warm_from = Some(job.step_after(job.workload.live, 1));
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let workers = one_per_thread(job, |thread| {
            Ok(ChurnWorker {
                ops: job.workload.ops,
                replacements: replacements(job, thread)?,
                slots: MappedArray::new(job.live())?,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

impl Worker for ChurnWorker {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        replace_blocks(heap, &mut self.slots, &self.replacements, slice.share_of(self.ops))?;
        if slice.is_last() {
            heap.clear_all(&mut self.slots)?;
        }
        Ok(())
    }
}

/// The timed loop: carries out the replacements at these positions of the sequence.
#[inline(never)]
pub(super) fn replace_blocks<T: ThreadHeap>(
    heap: &mut CheckedThreadHeap<T>,
    slots: &mut [Slot],
    replacements: &Sequence<Replacement>,
    positions: Range<u64>,
) -> Result<(), Failure> {
    for chunk in replacements.chunks(positions) {
        for replacement in chunk {
            heap.replace(&mut slots[replacement.slot as usize], replacement.size)?;
        }
    }
    Ok(())
}

/// One thread's operations: they fill each slot in turn, and then replace blocks.
pub(super) fn replacements(job: &Job, thread: usize) -> Result<Sequence<Replacement>, Failure> {
    let len = job.sequence_len();
    let mut rng = job.rng(thread);
    match &job.mix {
        SizeMix::Profile { allocated, live } => {
            replacements_by_lifetime(len, job.live(), allocated, live, &mut rng)
        }
        mix => random_replacements(len, job.live(), &mut rng, |rng| mix.draw(rng)),
    }
}

/// `len` operations that fill each slot in turn, and then replace the blocks of random slots.
pub(super) fn random_replacements(
    len: usize,
    slot_count: usize,
    rng: &mut fastrand::Rng,
    draw_size: impl Fn(&mut fastrand::Rng) -> u32,
) -> Result<Sequence<Replacement>, Failure> {
    Sequence::new(len, slot_count, |index| {
        let slot = if index < slot_count { index as u32 } else { rng.u32(..slot_count as u32) };
        Replacement { slot, size: draw_size(rng) }
    })
}

/// When the block in a slot is due to be freed, in simulated time.
#[derive(Clone, Copy, Default)]
struct Expiry {
    time: f64,
    slot: u32,
}

/// `len` operations that give each size the lifetime that a profile implies.
///
/// The tables list the same sizes, weighted by allocation rate and by live count. Each block gets
/// an exponential lifetime, whose mean is its size's live count over its rate, and each operation
/// replaces the block that expires first. By Little's law (live count = rate × lifetime) the live
/// set then has the profile's live counts, scaled to `slot_count`. It is first filled by those
/// counts, and so starts in that state.
fn replacements_by_lifetime(
    len: usize,
    slot_count: usize,
    allocated: &SizeTable,
    live: &SizeTable,
    rng: &mut fastrand::Rng,
) -> Result<Sequence<Replacement>, Failure> {
    // Once all slots are filled, this is a binary min-heap by time.
    let mut expiries = MappedArray::<Expiry>::new(slot_count)?;
    Sequence::new(len, slot_count, |index| {
        let is_filling = index < slot_count;
        let table = if is_filling { live } else { allocated };
        let row = table.row_at(rng.f64());
        let mean_lifetime = live.share(row) / allocated.share(row);
        let lifetime = draw_exponential(rng) * mean_lifetime;

        let slot = if is_filling {
            let slot = index as u32;
            expiries[index] = Expiry { time: lifetime, slot };
            if index + 1 == slot_count {
                // A sorted array is a valid min-heap.
                expiries.sort_unstable_by(|left, right| left.time.total_cmp(&right.time));
            }
            slot
        } else {
            let Expiry { time: now, slot } = expiries[0];
            replace_earliest(&mut expiries, Expiry { time: now + lifetime, slot });
            slot
        };
        Replacement { slot, size: live.size(row) }
    })
}

/// An exponential variate with a mean of 1. It is never 0, because a size that is live but never
/// allocated has an infinite mean lifetime, and 0 times that is not a number.
fn draw_exponential(rng: &mut fastrand::Rng) -> f64 {
    let logarithm = (1.0 - rng.f64()).ln();
    -logarithm.min(-f64::MIN_POSITIVE)
}

/// Replaces the top of a binary min-heap. `BinaryHeap` would take its memory from `malloc`.
fn replace_earliest(queue: &mut [Expiry], new: Expiry) {
    let mut hole = 0;
    loop {
        let left = 2 * hole + 1;
        let right = left + 1;
        let is_right_earlier = right < queue.len() && queue[right].time < queue[left].time;
        let child = if is_right_earlier { right } else { left };
        if child >= queue.len() || new.time <= queue[child].time {
            break;
        }
        queue[hole] = queue[child];
        hole = child;
    }
    queue[hole] = new;
}
