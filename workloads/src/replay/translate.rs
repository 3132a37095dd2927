//! Translates a trace into a script, which can be replayed with no look-ups.
//!
//! The translation gives each live block a numbered slot and each live thread a numbered worker,
//! and reuses both. It collects each worker's operations until a segment is full, and then writes
//! the segment. `script` describes the result.
//!
//! A *segment* is a part of the script that a replay reads at once. All workers finish one before
//! any starts the next. A slot's *generation* counts the blocks that it has held.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustc_hash::FxHashMap;

use super::script::{
    ALLOC, ALLOC_ZEROED, FIRST_WORKER, FREE, Op, REALLOC, SEGMENT_OPS, Script, TaskToWrite,
    malloc_align_log2, next_generation, write_segment,
};
use crate::error::Error;
use crate::spec::MAX_THREADS;
use crate::trace::tracker::{CallSink, FIRST_THREAD, track};
use crate::trace::{Summary, TraceReader};

/// A thread that has ended in the trace keeps its worker until the segment ends. A segment is cut
/// short once this many have, so that a replay never has many more threads at once than the program
/// had.
const MAX_ENDING_THREADS: usize = 64;
/// A fast level of zstd, since the file is only a scratch file.
const COMPRESSION_LEVEL: i32 = 1;

/// Translates a trace into a new file in the folder `scratch`. Also returns the trace's summary.
pub(crate) fn translate(reader: TraceReader, scratch: &Path) -> Result<(Script, Summary), Error> {
    let trace_path = reader.path.clone();
    let script_path = new_script_path(scratch);
    let unwritable = |cause| Error::file(&script_path, cause);

    let mut translator = Translator::create(&script_path).map_err(unwritable)?;
    let summary = track(reader, &mut translator)?;
    if summary.allocations == 0 {
        return Err(Error::file(&trace_path, "it has no allocation to replay"));
    }
    translator.finish().map_err(unwritable)?;

    let script = Script {
        path: script_path,
        segments: translator.segments_written.into(),
        slots: translator.generations.len(),
        workers: translator.workers.len(),
    };
    Ok((script, summary))
}

/// A file name that no other translation uses, in this process or in another.
fn new_script_path(scratch: &Path) -> PathBuf {
    static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
    let number = NEXT_NUMBER.fetch_add(1, Relaxed);
    scratch.join(format!("script-{}-{number}", std::process::id()))
}

/// One worker's part of the segment that is being collected.
#[derive(Default)]
struct WorkerState {
    ops: Vec<Op>,
    /// The slots that it has freed in this segment. Only it may reuse them before the next segment,
    /// since another worker could run ahead, and fill a slot before it is freed.
    freed_slots: Vec<u32>,
    has_thread: bool,
    /// Whether its thread exits at the end of this segment.
    is_ending: bool,
}

/// A live block: its slot, and where to find the operation that made it.
struct LiveBlock {
    slot: u32,
    align_log2: u8,
    worker: u16,
    /// The operation's index among those of its worker in its segment.
    op_index: u32,
    segment: u32,
}

struct Translator {
    file: BufWriter<File>,
    compressor: zstd::bulk::Compressor<'static>,
    workers: Vec<WorkerState>,
    /// The worker of each thread that has not ended.
    worker_of_thread: FxHashMap<u32, usize>,
    /// The generation of the latest block of each slot.
    generations: Vec<u32>,
    /// The slots that any worker may reuse.
    free_slots: Vec<u32>,
    ops_in_segment: usize,
    /// Also the number of the segment that is being collected.
    segments_written: u32,
}

impl Translator {
    fn create(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: BufWriter::new(File::create_new(path)?),
            compressor: zstd::bulk::Compressor::new(COMPRESSION_LEVEL)?,
            workers: vec![WorkerState { has_thread: true, ..WorkerState::default() }],
            worker_of_thread: FxHashMap::from_iter([(FIRST_THREAD, FIRST_WORKER)]),
            generations: Vec::new(),
            free_slots: Vec::new(),
            ops_in_segment: 0,
            segments_written: 0,
        })
    }

    /// Writes the last segment, in which every thread but the first ends.
    fn finish(&mut self) -> io::Result<()> {
        for worker in &mut self.workers[FIRST_WORKER + 1..] {
            worker.is_ending = worker.has_thread;
        }
        self.end_segment()?;
        self.file.flush()
    }

    /// Writes the segment that has been collected, and starts the next.
    fn end_segment(&mut self) -> io::Result<()> {
        let mut tasks = Vec::new();
        for (worker, state) in self.workers.iter().enumerate() {
            if !state.ops.is_empty() || state.is_ending {
                tasks.push(TaskToWrite { worker, ops: &state.ops, ends_thread: state.is_ending });
            }
        }
        write_segment(&mut self.file, &mut self.compressor, &tasks)?;

        for worker in &mut self.workers {
            worker.ops.clear();
            self.free_slots.append(&mut worker.freed_slots);
            if worker.is_ending {
                worker.is_ending = false;
                worker.has_thread = false;
            }
        }
        self.ops_in_segment = 0;
        self.segments_written += 1;
        Ok(())
    }

    /// Makes room in the segment for one more operation of `thread`, and returns its worker.
    #[inline]
    fn begin_op(&mut self, thread: u32) -> Result<usize, String> {
        let known_worker = self.worker_of_thread.get(&thread).copied();
        let is_full = self.ops_in_segment == SEGMENT_OPS;
        if is_full || (known_worker.is_none() && self.is_short_of_workers()) {
            self.end_segment()
                .map_err(|cause| format!("its translation cannot be written: {cause}"))?;
        }
        self.ops_in_segment += 1;
        match known_worker {
            Some(worker) => Ok(worker),
            None => self.assign_worker(thread),
        }
    }

    /// Whether a new thread should wait for the next segment, when ended ones release their
    /// workers.
    fn is_short_of_workers(&self) -> bool {
        let ending_threads = self.workers.iter().filter(|worker| worker.is_ending).count();
        ending_threads >= MAX_ENDING_THREADS || self.workers.len() == MAX_THREADS
    }

    /// Gives a new thread the first idle worker, or a new worker if none is idle.
    fn assign_worker(&mut self, thread: u32) -> Result<usize, String> {
        let worker = match self.workers.iter().position(|worker| !worker.has_thread) {
            Some(idle) => idle,
            None if self.workers.len() == MAX_THREADS => {
                return Err(format!("more than {MAX_THREADS} threads are alive at once"));
            }
            None => {
                self.workers.push(WorkerState::default());
                self.workers.len() - 1
            }
        };
        self.workers[worker].has_thread = true;
        self.worker_of_thread.insert(thread, worker);
        Ok(worker)
    }

    /// As [`begin_op`](Self::begin_op), for an operation that frees or resizes `block`. If another
    /// worker allocates that block in this segment, its operation is marked to wake this worker.
    #[inline]
    fn begin_op_on(&mut self, thread: u32, block: &LiveBlock) -> Result<usize, String> {
        let worker = self.begin_op(thread)?;
        let allocating_worker = usize::from(block.worker);
        if block.segment == self.segments_written && allocating_worker != worker {
            let allocation = &mut self.workers[allocating_worker].ops[block.op_index as usize];
            // Plus one, since 0 means that there is nobody to wake.
            allocation.next_user = worker as u16 + 1;
        }
        Ok(worker)
    }

    /// An empty slot that `worker` may fill.
    #[inline]
    fn take_slot(&mut self, worker: usize) -> u32 {
        if let Some(slot) = self.workers[worker].freed_slots.pop() {
            return slot;
        }
        if let Some(slot) = self.free_slots.pop() {
            return slot;
        }
        self.generations.push(0);
        self.generations.len() as u32 - 1
    }

    /// Adds an operation to a worker's, and returns the block that it makes. For a free, the result
    /// means nothing.
    #[inline]
    fn push_op(
        &mut self,
        worker: usize,
        kind: u8,
        slot: u32,
        size: u32,
        align_log2: u8,
    ) -> LiveBlock {
        let old_generation = self.generations[slot as usize];
        let new_generation = next_generation(old_generation);
        if kind != FREE {
            self.generations[slot as usize] = new_generation;
        }
        // A free or a resize names the block that it must wait for, which is the old one.
        let generation = match kind {
            ALLOC | ALLOC_ZEROED => new_generation,
            _ => old_generation,
        };

        let ops = &mut self.workers[worker].ops;
        let op_index = ops.len() as u32;
        // `malloc(0)` is valid, but a heap is never asked for 0 bytes.
        ops.push(Op { kind, align_log2, next_user: 0, slot, size: size.max(1), generation });
        LiveBlock {
            slot,
            align_log2,
            worker: worker as u16,
            op_index,
            segment: self.segments_written,
        }
    }
}

impl CallSink for Translator {
    type Block = LiveBlock;

    fn alloc(
        &mut self,
        thread: u32,
        size: u32,
        align: u32,
        is_zeroed: bool,
    ) -> Result<LiveBlock, String> {
        let worker = self.begin_op(thread)?;
        let slot = self.take_slot(worker);
        let align_log2 = if align == 0 { malloc_align_log2(size) } else { align.ilog2() as u8 };
        let kind = if is_zeroed { ALLOC_ZEROED } else { ALLOC };
        Ok(self.push_op(worker, kind, slot, size, align_log2))
    }

    fn realloc(&mut self, thread: u32, block: LiveBlock, size: u32) -> Result<LiveBlock, String> {
        let worker = self.begin_op_on(thread, &block)?;
        Ok(self.push_op(worker, REALLOC, block.slot, size, block.align_log2))
    }

    fn free(&mut self, thread: u32, block: LiveBlock) -> Result<(), String> {
        let worker = self.begin_op_on(thread, &block)?;
        self.push_op(worker, FREE, block.slot, 0, block.align_log2);
        self.workers[worker].freed_slots.push(block.slot);
        Ok(())
    }

    fn end_thread(&mut self, thread: u32) {
        // The first thread stays, since it frees what is left at the end of the trace.
        if thread == FIRST_THREAD {
            return;
        }
        if let Some(worker) = self.worker_of_thread.remove(&thread) {
            self.workers[worker].is_ending = true;
        }
    }
}
