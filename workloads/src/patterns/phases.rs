//! `phases`: the size mix shifts while some blocks survive.
//!
//! `sizes` is cut into as many equally likely bands as there are phases. Each phase fills the live
//! set from one band, churns it, and frees all but the survivors, which stay to the end.

use super::{Recipe, churn, members};
use crate::engine::{Block, Crew, Engine, Hand, Member, Op, Region, Slice, Stage, Tape, tape_len};
use crate::job::Shape;
use crate::{Failure, Heap, Job, Key, KeyKind, PatternInfo, Sizes};

const PHASES: Key = Key::new(
    "phases",
    "How many size mixes there are in turn",
    KeyKind::Count { min: 1, max: 64, default: 6 },
);
const SURVIVORS: Key = Key::new(
    "survivors",
    "Blocks in a hundred that outlive their phase",
    KeyKind::Count { min: 0, max: 100, default: 5 },
);

pub(super) struct Phases(Vec<Shifter>);

struct Shifter {
    ops: u64,
    tapes: Vec<Tape<Op>>,
    slots: Region<Option<Block>>,
    survivors: Region<Option<Block>>,
}

fn survivors_of_each(job: &Job) -> usize {
    job.live() * job.number(SURVIVORS.name) as usize / 100
}

impl Recipe for Phases {
    fn info() -> PatternInfo {
        let (summary, sizes) =
            ("The size mix shifts while some blocks survive", Sizes::Log { min: 16, max: 2048 });
        PatternInfo {
            keys: &[PHASES, SURVIVORS],
            live: 50_000,
            sizes,
            ..PatternInfo::new("phases", summary)
        }
    }

    fn reshape(job: &Job, shape: &mut Shape) {
        let phases = job.number(PHASES.name);
        let largest_band = f64::from(job.mix.at(1.0 - 0.5 / phases as f64)) * job.live() as f64;
        let survivors = (survivors_of_each(job) as u64 * phases) as f64 * job.mix.mean();
        shape.live_bytes = ((largest_band + survivors) * shape.threads as f64) as u64;
        shape.own_bytes = shape.own_bytes.saturating_mul(phases);
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let (count, ops) = (job.number(PHASES.name), job.workload.ops);
        let shifter = |thread| {
            let mut rng = job.rng(thread);
            let tape = |phase: u64| {
                // From the two ends in turn, so that no phase can reuse the blocks of the last.
                let band = if phase.is_multiple_of(2) { phase / 2 } else { count - 1 - phase / 2 };
                let size =
                    |rng: &mut fastrand::Rng| job.mix.at((band as f64 + rng.f64()) / count as f64);
                churn::random_tape(
                    tape_len(ops.div_ceil(count), job.live()),
                    job.live(),
                    &mut rng,
                    size,
                )
            };
            let tapes = (0..count).map(tape).collect::<Result<_, _>>()?;
            let survivors = Region::new(survivors_of_each(job) * count as usize)?;
            Ok(Shifter { ops, tapes, slots: Region::new(job.live())?, survivors })
        };
        members(job, shifter).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Shifter {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let (mut ops, length) = (slice.of(self.ops), self.ops.div_ceil(self.tapes.len() as u64));
        let kept = self.survivors.len() / self.tapes.len();
        while !ops.is_empty() {
            let (phase, first) = ((ops.start / length) as usize, ops.start % length);
            let end = length.min(first + ops.end - ops.start);
            churn::play(hand, &mut self.slots, &self.tapes[phase], first..end)?;
            if end == length {
                let (live, survivors) =
                    (self.slots.len(), &mut self.survivors[phase * kept..][..kept]);
                for (index, survivor) in survivors.iter_mut().enumerate() {
                    *survivor = self.slots[index * live / kept].take();
                }
                hand.clear_all(&mut self.slots)?;
            }
            ops.start += end - first;
        }
        if slice.is_last() {
            hand.clear_all(&mut self.slots)?;
            hand.clear_all(&mut self.survivors)?;
        }
        Ok(())
    }
}
