//! The `false-sharing` pattern: threads write to small blocks that may share a cache line.
//!
//! The first thread allocates the initial blocks of all threads, one for each in turn, so that
//! blocks of different threads lie side by side. Each thread then keeps freeing a block, allocating
//! another and writing to it. An allocator that hands a freed block straight back to the thread
//! that freed it keeps the cache line shared, and the writes are slow.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use super::{PreparedPattern, one_per_thread, size_sequence};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, Sequence, Slice, Slot, Step, ThreadPool,
    Worker,
};
use crate::error::Failure;
use crate::heap::{Heap, ThreadHeap};
use crate::job::{Job, Shape};
use crate::spec::{Key, KeyKind, PatternInfo, Sizes};

const WRITES: Key = Key::new(
    "writes",
    "Writes to each new block",
    KeyKind::Count { min: 1, max: 1_000_000, default: 20 },
);

pub(super) struct FalseSharing {
    workers: Vec<Writer>,
}

/// One thread's slots, for the first thread to fill and send to it.
struct Handover {
    slots: MappedArray<Slot>,
    sender: SyncSender<MappedArray<Slot>>,
}

struct Writer {
    /// The allocations of the whole run, the initial blocks included.
    ops: u64,
    writes_per_block: u64,
    sizes: Sequence<u32>,
    /// Only the first thread has any, and only until its first slice: one for each thread, itself
    /// included.
    handovers: Vec<Handover>,
    /// Where this thread's filled slots arrive.
    receiver: Receiver<MappedArray<Slot>>,
    /// `None` until they have arrived.
    slots: Option<MappedArray<Slot>>,
}

impl PreparedPattern for FalseSharing {
    fn info() -> PatternInfo {
        let summary = "Threads write to small blocks that may share a cache line";
        PatternInfo {
            keys: &[WRITES],
            threads: 2,
            live: 8,
            sizes: Sizes::Uniform { min: 8, max: 32 },
            ..PatternInfo::new("false-sharing", summary)
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        shape.needs.cross_thread_frees = shape.threads > 1;
        // The initial blocks are handed out before the first step.
        shape.warm_from = Some(Step { index: 0, count: job.workload.ops - job.live() as u64 });
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let mut handovers = Vec::new();
        let mut workers = one_per_thread(job, |thread| {
            let (sender, receiver) = sync_channel(1);
            handovers.push(Handover { slots: MappedArray::new(job.live())?, sender });
            Ok(Writer {
                ops: job.workload.ops,
                writes_per_block: job.number(WRITES.name),
                sizes: size_sequence(job, thread)?,
                handovers: Vec::new(),
                receiver,
                slots: None,
            })
        })?;
        workers[0].handovers = handovers;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

impl Writer {
    /// Allocates the initial blocks of all threads, interleaved, and sends them off. Only the first
    /// thread's first call does anything, since no other finds any handovers.
    #[inline(always)]
    fn hand_out_initial_blocks<T: ThreadHeap>(
        &mut self,
        heap: &mut CheckedThreadHeap<T>,
    ) -> Result<(), Failure> {
        // On a failure the senders are dropped, which wakes the threads that wait for their slots.
        let mut handovers = std::mem::take(&mut self.handovers);
        let slot_count = handovers.first().map_or(0, |handover| handover.slots.len());
        for (slot, &size) in self.sizes.chunks(0..slot_count as u64).flatten().enumerate() {
            for handover in &mut handovers {
                heap.replace(&mut handover.slots[slot], size)?;
            }
        }
        for Handover { slots, sender } in handovers {
            // Sending fails only if the receiving thread has failed, which that thread reports.
            let _ = sender.send(slots);
        }
        Ok(())
    }
}

impl Worker for Writer {
    fn run_slice<H: Heap>(
        &mut self,
        _: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        self.hand_out_initial_blocks(heap)?;
        if self.slots.is_none() {
            self.slots = self.receiver.recv().ok();
        }
        let Some(slots) = self.slots.as_deref_mut() else {
            // The first thread has failed, and reports that itself.
            return Ok(());
        };

        // The initial blocks count among this thread's `ops`, so that many fewer are left.
        let positions = slice.share_of(self.ops - slots.len() as u64);
        let mut slot = (positions.start % slots.len() as u64) as usize;
        for &size in self.sizes.chunks(positions).flatten() {
            heap.clear(&mut slots[slot])?;
            let block = slots[slot].insert(heap.alloc(size)?);
            (0..self.writes_per_block).for_each(|_| block.touch());
            slot = if slot + 1 == slots.len() { 0 } else { slot + 1 };
        }
        if slice.is_last() {
            heap.clear_all(slots)?;
        }
        Ok(())
    }
}
