//! `grow`: buffers grow by `realloc`, in turns, each to a size from `sizes`.

use super::{Recipe, members};
use crate::engine::{Block, Crew, Engine, Hand, Member, Op, Region, Slice, Stage, Tape, tape_len};
use crate::job::Shape;
use crate::{Failure, Heap, Job, PatternInfo, Sizes};

const FIRST_SIZE: u32 = 16;

pub(super) struct Grow(Vec<Grower>);

struct Grower {
    ops: u64,
    tape: Tape<Op>,
    slots: Region<Option<Block>>,
}

impl Recipe for Grow {
    fn info() -> PatternInfo {
        let sizes = Sizes::Log { min: 64, max: 256 << 10 };
        PatternInfo {
            ops: 500_000,
            live: 100,
            sizes,
            ..PatternInfo::new("grow", "Buffers grow by realloc, to a size from `sizes`")
        }
    }

    fn reshape(_: &Job, shape: &mut Shape) {
        shape.needs.min_size = shape.needs.min_size.min(FIRST_SIZE.into());
        shape.needs.realloc = true;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let grower = |thread| {
            let (mut rng, mut plans) = (job.rng(thread), Region::<(u32, u32)>::new(job.live())?);
            let tape = Tape::new(tape_len(job.workload.ops, job.live()), 0, |_| {
                let slot = rng.usize(..plans.len());
                let (size, target) = &mut plans[slot];
                if size == target {
                    *target = job.mix.draw(&mut rng);
                    *size = FIRST_SIZE.min(*target);
                } else {
                    // Containers grow by a half, or double.
                    *size = size.saturating_add(*size >> rng.u32(..2)).min(*target);
                }
                Op { slot: slot as u32, size: *size }
            })?;
            Ok(Grower { ops: job.workload.ops, tape, slots: Region::new(job.live())? })
        };
        members(job, grower).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Grower {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        for op in self.tape.play(slice.of(self.ops)).flatten() {
            let slot = &mut self.slots[op.slot as usize];
            match slot.take_if(|block| block.size() < op.size) {
                Some(block) => *slot = Some(hand.resize(block, op.size)?),
                None => hand.replace(slot, op.size)?,
            }
        }
        if slice.is_last() { hand.clear_all(&mut self.slots) } else { Ok(()) }
    }
}
