//! `false-sharing`: threads write to small blocks that may share a cache line.
//!
//! The first thread allocates everyone's first blocks, in turns, so that they lie side by side. An
//! allocator that gives such a block back to the thread that freed it keeps the line shared.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use super::{Recipe, members, size_tape};
use crate::engine::{Block, Crew, Engine, Hand, Member, Region, Slice, Stage, Tape};
use crate::job::Shape;
use crate::{Failure, Heap, Job, Key, KeyKind, PatternInfo, Sizes};

const WRITES: Key = Key::new(
    "writes",
    "Writes to each new block",
    KeyKind::Count { min: 1, max: 1_000_000, default: 20 },
);

type Slots = Region<Option<Block>>;

pub(super) struct FalseSharing(Vec<Writer>);

struct Writer {
    ops: u64,
    writes: u64,
    sizes: Tape<u32>,
    /// The first thread's, until it has filled and sent them.
    gifts: Vec<(Slots, SyncSender<Slots>)>,
    inbox: Receiver<Slots>,
    slots: Option<Slots>,
}

impl Recipe for FalseSharing {
    fn info() -> PatternInfo {
        let (summary, sizes) = (
            "Threads write to small blocks that may share a cache line",
            Sizes::Uniform { min: 8, max: 32 },
        );
        PatternInfo {
            keys: &[WRITES],
            threads: 2,
            live: 8,
            sizes,
            ..PatternInfo::new("false-sharing", summary)
        }
    }

    fn reshape(_: &Job, shape: &mut Shape) {
        shape.needs.cross_thread_frees = shape.threads > 1;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let mut gifts = Vec::new();
        let mut writers = members(job, |thread| {
            let (sender, inbox) = sync_channel(1);
            gifts.push((Region::new(job.live())?, sender));
            let (ops, writes) = (job.workload.ops, job.number(WRITES.name));
            Ok(Writer {
                ops,
                writes,
                sizes: size_tape(job, thread)?,
                gifts: Vec::new(),
                inbox,
                slots: None,
            })
        })?;
        writers[0].gifts = gifts;
        Ok(Self(writers))
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Writer {
    fn slice<H: Heap>(
        &mut self,
        _: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let mut gifts = std::mem::take(&mut self.gifts);
        let count = gifts.first().map_or(0, |(slots, _)| slots.len());
        for (slot, &size) in self.sizes.play(0..count as u64).flatten().enumerate() {
            gifts.iter_mut().try_for_each(|(slots, _)| hand.replace(&mut slots[slot], size))?;
        }
        // A thread that has failed takes no gift, and one that gets none knows that the first has.
        gifts.into_iter().for_each(|(slots, sender)| _ = sender.send(slots));
        self.slots = self.slots.take().or_else(|| self.inbox.recv().ok());
        let Some(slots) = self.slots.as_deref_mut() else { return Ok(()) };

        let ops = slice.of(self.ops - slots.len() as u64);
        let mut slot = (ops.start % slots.len() as u64) as usize;
        for &size in self.sizes.play(ops).flatten() {
            hand.clear(&mut slots[slot])?;
            let block = slots[slot].insert(hand.alloc(size)?);
            (0..self.writes).for_each(|_| block.scribble());
            slot = if slot + 1 == slots.len() { 0 } else { slot + 1 };
        }
        if slice.is_last() { hand.clear_all(slots) } else { Ok(()) }
    }
}
