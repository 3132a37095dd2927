//! `requests`: all the blocks of a request die together.

use super::{Recipe, members, size_tape};
use crate::engine::{Block, Crew, Engine, Hand, Member, Region, Slice, Stage, Tape};
use crate::job::Shape;
use crate::{Failure, Heap, Job, PatternInfo};

pub(super) struct Requests(Vec<Handler>);

struct Handler {
    ops: u64,
    sizes: Tape<u32>,
    slots: Region<Option<Block>>,
}

impl Recipe for Requests {
    fn info() -> PatternInfo {
        PatternInfo {
            live: 500,
            ..PatternInfo::new("requests", "The `live` blocks of a request die together")
        }
    }

    fn reshape(_: &Job, shape: &mut Shape) {
        shape.needs.frames = true;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let handler = |thread| {
            Ok(Handler {
                ops: job.workload.ops,
                sizes: size_tape(job, thread)?,
                slots: Region::new(job.live())?,
            })
        };
        members(job, handler).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Handler {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let live = self.slots.len() as u64;
        for request in slice.of(self.ops.div_ceil(live)) {
            hand.in_frame(
                &mut self.slots,
                &self.sizes,
                request * live..self.ops.min((request + 1) * live),
            )?;
        }
        Ok(())
    }
}
