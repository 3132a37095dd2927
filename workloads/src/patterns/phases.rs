//! The `phases` pattern: the size mix shifts while some blocks survive, which causes fragmentation.
//!
//! `sizes` is cut into *bands*: equally likely ranges of sizes, one for each phase. Each phase
//! fills the live set from one band, replaces random blocks as `churn` does, and frees all but a
//! few survivors. Those stay to the end of the run, and pin memory that later phases would like to
//! reuse.

use super::{PreparedPattern, churn, one_per_thread};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Replacement, Sequence, Slice, Slot,
    ThreadPool, Worker, sequence_len,
};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::{Key, KeyKind, PatternInfo, Sizes};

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

pub(super) struct Phases {
    workers: Vec<PhasesWorker>,
}

struct PhasesWorker {
    /// The allocations to make in all phases together.
    ops: u64,
    /// The operations of each phase.
    phases: Vec<Sequence<Replacement>>,
    /// The current phase's blocks.
    slots: MappedArray<Slot>,
    /// An equal share of these belongs to each phase.
    survivors: MappedArray<Slot>,
}

fn survivors_per_phase(job: &Job) -> usize {
    job.live() * job.number(SURVIVORS.name) as usize / 100
}

/// The operations of one phase, with sizes from that phase's band.
fn phase_replacements(
    job: &Job,
    phase: u64,
    rng: &mut fastrand::Rng,
) -> Result<Sequence<Replacement>, Failure> {
    let phase_count = job.number(PHASES.name);
    // Bands are taken from the small and the large end in turn, so that a phase cannot simply
    // reuse the blocks of the one before.
    let band = if phase.is_multiple_of(2) { phase / 2 } else { phase_count - 1 - phase / 2 };
    // A sequence has a bounded length, and repeats if the phase has more operations.
    let len = sequence_len(job.workload.ops.div_ceil(phase_count), job.live());
    churn::random_replacements(len, job.live(), rng, |rng| {
        let quantile = (band as f64 + rng.f64()) / phase_count as f64;
        job.mix.size_at(quantile)
    })
}

impl PreparedPattern for Phases {
    fn info() -> PatternInfo {
        PatternInfo {
            keys: &[PHASES, SURVIVORS],
            live: 50_000,
            sizes: Sizes::Log { min: 16, max: 2048 },
            ..PatternInfo::new("phases", "The size mix shifts while some blocks survive")
        }
    }

    /// The peak is estimated as a live set from the largest band, plus all the survivors.
    fn adjust_shape(job: &Job, shape: &mut Shape) {
        let phase_count = job.number(PHASES.name);
        let largest_band_median = job.mix.size_at(1.0 - 0.5 / phase_count as f64);
        let largest_phase_bytes = f64::from(largest_band_median) * job.live() as f64;
        let survivor_count = survivors_per_phase(job) as u64 * phase_count;
        let survivor_bytes = survivor_count as f64 * job.mix.mean();
        shape.live_bytes = ((largest_phase_bytes + survivor_bytes) * shape.threads as f64) as u64;
        // The pattern's own data grows too, since each phase has a sequence of operations.
        shape.own_bytes = shape.own_bytes.saturating_mul(phase_count);
        // The second phase has the largest blocks, unless there is only one.
        let earlier_ops = if phase_count > 1 { job.workload.ops.div_ceil(phase_count) } else { 0 };
        shape.warm_from = Some(job.step_after(earlier_ops + job.workload.live, 1));
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let phase_count = job.number(PHASES.name);
        let workers = one_per_thread(job, |thread| {
            let mut rng = job.rng(thread);
            let phases = (0..phase_count).map(|phase| phase_replacements(job, phase, &mut rng));
            Ok(PhasesWorker {
                ops: job.workload.ops,
                phases: phases.collect::<Result<_, _>>()?,
                survivors: MappedArray::new(survivors_per_phase(job) * phase_count as usize)?,
                slots: MappedArray::new(job.live())?,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

impl Worker for PhasesWorker {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let mut ops = slice.share_of(self.ops);
        let ops_per_phase = self.ops.div_ceil(self.phases.len() as u64);
        let survivors_per_phase = self.survivors.len() / self.phases.len();
        while !ops.is_empty() {
            // This slice does the operations `first..end` of this phase.
            let phase = (ops.start / ops_per_phase) as usize;
            let first = ops.start % ops_per_phase;
            let end = ops_per_phase.min(first + ops.end - ops.start);
            churn::replace_blocks(heap, &mut self.slots, &self.phases[phase], first..end)?;
            if end == ops_per_phase {
                let unused = &mut self.survivors[phase * survivors_per_phase..];
                take_survivors(&mut self.slots, &mut unused[..survivors_per_phase]);
                heap.clear_all(&mut self.slots)?;
            }
            ops.start += end - first;
        }
        if slice.is_last() {
            heap.clear_all(&mut self.slots)?;
            heap.clear_all(&mut self.survivors)?;
        }
        Ok(())
    }
}

/// Fills `survivors` with the blocks of evenly spaced slots.
#[inline(always)]
fn take_survivors(slots: &mut [Slot], survivors: &mut [Slot]) {
    let survivor_count = survivors.len();
    for (index, survivor) in survivors.iter_mut().enumerate() {
        *survivor = slots[index * slots.len() / survivor_count].take();
    }
}
