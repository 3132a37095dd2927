//! `batch`: allocate many blocks, then free them all.

use super::{Recipe, members, size_tape};
use crate::engine::{Block, Crew, Engine, Hand, Member, Region, Slice, Stage, Tape};
use crate::{Failure, Heap, Job, Key, KeyKind, PatternInfo};

const ORDER: Key =
    Key::new("order", "The order of the frees", KeyKind::Choice(&["lifo", "fifo", "random"]));

pub(super) struct Batch(Vec<Batcher>);

struct Batcher {
    ops: u64,
    sizes: Tape<u32>,
    slots: Region<Option<Block>>,
    order: Region<u32>,
}

impl Recipe for Batch {
    fn info() -> PatternInfo {
        PatternInfo {
            keys: &[ORDER],
            ..PatternInfo::new("batch", "Allocate `live` blocks, then free them all")
        }
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let batcher = |thread: usize| {
            let mut order = Region::from_fn(job.live(), |slot| slot as u32)?;
            match job.word(ORDER.name) {
                "lifo" => order.reverse(),
                "random" => job.rng(!thread).shuffle(&mut order),
                _ => {}
            }
            Ok(Batcher {
                ops: job.workload.ops,
                sizes: size_tape(job, thread)?,
                slots: Region::new(job.live())?,
                order,
            })
        };
        members(job, batcher).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Batcher {
    /// A step is one allocation or one free, so that a slice can end within a long batch.
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let live = self.slots.len() as u64;
        let mut steps = slice.of(2 * self.ops.next_multiple_of(live));
        while !steps.is_empty() {
            let (half, first) = (steps.start / live, steps.start % live);
            let end = live.min(first + steps.end - steps.start);
            if half.is_multiple_of(2) {
                let done = half / 2 * live;
                hand.fill(
                    &mut self.slots[first as usize..],
                    &self.sizes,
                    done + first..self.ops.min(done + end),
                )?;
            } else {
                let slots = &mut *self.slots;
                for &slot in &self.order[first as usize..end as usize] {
                    hand.clear(&mut slots[slot as usize])?;
                }
            }
            steps.start += end - first;
        }
        Ok(())
    }
}
