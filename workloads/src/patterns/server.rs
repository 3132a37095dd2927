//! `server`: threads come and go, and inherit each other's blocks.

use super::{Recipe, churn, members};
use crate::engine::{
    Block, Crew, Engine, Hand, Member, Op, Region, Slice, Stage, Tape, catching, thread_builder,
};
use crate::job::Shape;
use crate::{Failure, Heap, Job, Key, KeyKind, MAX_OPS, PatternInfo};

const LIFETIME: Key = Key::new(
    "lifetime",
    "Allocations by each thread before it exits",
    KeyKind::Count { min: 1, max: MAX_OPS, default: 20_000 },
);

pub(super) struct Server(Vec<Lineage>);

/// A live set, and the threads that have it one after the other.
struct Lineage {
    index: u64,
    ops: u64,
    lifetime: u64,
    tape: Tape<Op>,
    slots: Region<Option<Block>>,
}

impl Recipe for Server {
    fn info() -> PatternInfo {
        let summary = "Threads come and go, and inherit each other's blocks";
        PatternInfo {
            keys: &[LIFETIME],
            threads: 2,
            live: 5000,
            ..PatternInfo::new("server", summary)
        }
    }

    fn reshape(job: &Job, shape: &mut Shape) {
        churn::Churn::reshape(job, shape);
        shape.needs.cross_thread_frees = true;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let lineage = |thread| {
            let (tape, slots) = (churn::tape(job, thread)?, Region::new(job.live())?);
            Ok(Lineage {
                index: thread as u64,
                ops: job.workload.ops,
                lifetime: job.number(LIFETIME.name),
                tape,
                slots,
            })
        };
        members(job, lineage).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Lineage {
    fn slice<H: Heap>(
        &mut self,
        stage: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let generations = self.ops.div_ceil(self.lifetime);
        for generation in slice.of(generations) {
            let life = || {
                let mut heir =
                    Hand::new(stage.heap.thread(), stage.seed, (generation + 1) << 16 | self.index);
                let ops =
                    generation * self.lifetime..self.ops.min((generation + 1) * self.lifetime);
                churn::play(&mut heir, &mut self.slots, &self.tape, ops)?;
                if generation + 1 == generations {
                    heir.clear_all(&mut self.slots)?;
                }
                Ok(heir.tally())
            };
            let tally = std::thread::scope(|scope| {
                let thread = thread_builder().spawn_scoped(scope, || catching(life));
                let thread = thread.map_err(|cause| Failure::system("start a thread", cause))?;
                // A join also waits for the allocator's own clean-up.
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })?;
            hand.absorb(tally);
        }
        Ok(())
    }
}
