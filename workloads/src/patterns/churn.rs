//! `churn`: each thread replaces random blocks of its live set.

use std::ops::Range;

use super::{Recipe, members};
use crate::engine::{Block, Crew, Engine, Hand, Member, Op, Region, Slice, Stage, Tape, tape_len};
use crate::job::Shape;
use crate::sizes::{Mix, Table};
use crate::{Failure, Heap, Job, PatternInfo, ThreadHeap};

pub(super) struct Churn(Vec<Churner>);

struct Churner {
    ops: u64,
    tape: Tape<Op>,
    slots: Region<Option<Block>>,
}

impl Recipe for Churn {
    fn info() -> PatternInfo {
        PatternInfo::new("churn", "Each thread replaces random blocks of its live set")
    }

    fn reshape(job: &Job, shape: &mut Shape) {
        shape.live_bytes = ((shape.threads * job.live()) as f64 * job.mix.mean_live()) as u64;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let churner = |thread| {
            let (tape, slots) = (tape(job, thread)?, Region::new(job.live())?);
            Ok(Churner { ops: job.workload.ops, tape, slots })
        };
        members(job, churner).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Churner {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        play(hand, &mut self.slots, &self.tape, slice.of(self.ops))?;
        if slice.is_last() { hand.clear_all(&mut self.slots) } else { Ok(()) }
    }
}

/// Replaces the blocks that this part of the tape names.
#[inline(never)]
pub(super) fn play<T: ThreadHeap>(
    hand: &mut Hand<T>,
    slots: &mut [Option<Block>],
    tape: &Tape<Op>,
    positions: Range<u64>,
) -> Result<(), Failure> {
    for ops in tape.play(positions) {
        for op in ops {
            hand.replace(&mut slots[op.slot as usize], op.size)?;
        }
    }
    Ok(())
}

/// A tape that fills the live set and then replaces its blocks.
pub(super) fn tape(job: &Job, thread: usize) -> Result<Tape<Op>, Failure> {
    let (len, mut rng) = (tape_len(job.workload.ops, job.live()), job.rng(thread));
    match &job.mix {
        Mix::Profile { allocated, live } => aged_tape(len, job.live(), allocated, live, &mut rng),
        mix => random_tape(len, job.live(), &mut rng, |rng| mix.draw(rng)),
    }
}

/// Every block is as likely to die as any other.
pub(super) fn random_tape(
    len: usize,
    slots: usize,
    rng: &mut fastrand::Rng,
    size: impl Fn(&mut fastrand::Rng) -> u32,
) -> Result<Tape<Op>, Failure> {
    Tape::new(len, slots, |index| {
        let slot = if index < slots { index as u32 } else { rng.u32(..slots as u32) };
        Op { slot, size: size(rng) }
    })
}

/// Each block gets an exponential lifetime, whose mean is its size's live count over its rate,
/// and each operation replaces the block that is due first. By Little's law the live set then has
/// the profile's live counts, scaled to `slots`. It is filled by them, and so starts in that state.
fn aged_tape(
    len: usize,
    slots: usize,
    allocated: &Table,
    live: &Table,
    rng: &mut fastrand::Rng,
) -> Result<Tape<Op>, Failure> {
    let mut due = Region::<(f64, u32)>::new(slots)?;
    Tape::new(len, slots, |index| {
        let row = if index < slots { live } else { allocated }.row_at(rng.f64());
        let draw = -(1.0 - rng.f64()).ln().min(-f64::MIN_POSITIVE);
        let lifetime = draw * (live.share(row) / allocated.share(row));
        let slot = if index < slots {
            due[index] = (lifetime, index as u32);
            if index + 1 == slots {
                due.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            }
            index as u32
        } else {
            let (now, slot) = due[0];
            replace_earliest(&mut due, (now + lifetime, slot));
            slot
        };
        Op { slot, size: live.size(row) }
    })
}

/// Replaces the top of a binary heap. The standard one would take its memory from `malloc`.
fn replace_earliest(heap: &mut [(f64, u32)], entry: (f64, u32)) {
    let mut hole = 0;
    loop {
        let left = 2 * hole + 1;
        let child = left + usize::from(left + 1 < heap.len() && heap[left + 1].0 < heap[left].0);
        if child >= heap.len() || entry.0 <= heap[child].0 {
            break;
        }
        heap[hole] = heap[child];
        hole = child;
    }
    heap[hole] = entry;
}
