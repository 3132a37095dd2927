//! One thread of a replay, and what the threads share.

use std::alloc::Layout;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, fence};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockWriteGuard};
use std::thread::Thread;

use super::script::{ALLOC, ALLOC_ZEROED, FREE, Op, Part, Script, segment_buffer};
use crate::engine::{Region, Stage, Tally, catching, lock, stamp};
use crate::{Failure, Heap, ThreadHeap};

/// The generation 0 means that a slot is empty.
pub(super) fn next_generation(generation: u32) -> u32 {
    generation.wrapping_add(1).max(1)
}

#[derive(Default)]
struct Slot {
    block: AtomicPtr<u8>,
    size: AtomicU32,
    generation: AtomicU32,
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Lane {
    pub thread: Mutex<Option<Thread>>,
    order: Mutex<Option<Part>>,
    /// The slot that its thread sleeps on, plus one; or 0.
    awaited: AtomicU32,
}

impl Lane {
    fn wake(&self) {
        lock(&self.thread).iter().for_each(Thread::unpark);
    }
}

pub(super) struct Board {
    pub lanes: Vec<Lane>,
    slots: Region<Slot>,
    ops: RwLock<Region<Op>>,
    /// Threads but the first that have yet to finish the segment.
    pub busy: AtomicUsize,
    pub is_over: AtomicBool,
    pub failure: Mutex<Option<Failure>>,
}

impl Board {
    pub fn new(script: &Script) -> Result<Self, Failure> {
        Ok(Self {
            lanes: (0..script.lanes).map(|_| Lane::default()).collect(),
            slots: Region::new(script.slots)?,
            ops: RwLock::new(segment_buffer()?),
            busy: AtomicUsize::new(0),
            is_over: AtomicBool::new(false),
            failure: Mutex::new(None),
        })
    }

    pub fn ops_mut(&self) -> RwLockWriteGuard<'_, Region<Op>> {
        self.ops.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn order(&self, part: Part) {
        let lane = &self.lanes[part.lane];
        *lock(&lane.order) = Some(part);
        lane.wake();
    }

    /// Sleeps until the slot has this generation. False if another thread has failed.
    #[cold]
    fn await_block(&self, lane: usize, op: Op) -> bool {
        let is_there = || self.slots[op.slot as usize].generation.load(SeqCst) == op.generation;
        self.lanes[lane].awaited.store(op.slot + 1, SeqCst);
        while !is_there() && lock(&self.failure).is_none() {
            std::thread::park();
        }
        self.lanes[lane].awaited.store(0, Relaxed);
        is_there()
    }

    fn announce(&self, op: Op) {
        let lane = &self.lanes[usize::from(op.wakes) - 1];
        fence(SeqCst);
        if lane.awaited.load(Relaxed) == op.slot + 1 {
            lane.wake();
        }
    }
}

pub(super) struct Player<H: Heap> {
    heap: H::Thread,
    board: Arc<Board>,
    lane: usize,
    seed: u32,
    pub tally: Tally,
}

impl<H: Heap> Player<H> {
    pub fn new(stage: &Stage<H>, board: Arc<Board>, lane: usize) -> Self {
        Self {
            heap: stage.heap.thread(),
            board,
            lane,
            seed: stage.seed as u32,
            tally: Tally::default(),
        }
    }

    /// Plays each part that it is given, until its last.
    pub fn serve(mut self) -> Tally {
        let board = self.board.clone();
        while !board.is_over.load(Relaxed) {
            let Some(part) = lock(&board.lanes[self.lane].order).take() else {
                std::thread::park();
                continue;
            };
            self.play(&part);
            if board.busy.fetch_sub(1, AcqRel) == 1 {
                board.lanes[0].wake();
            }
            if part.is_last {
                break;
            }
        }
        self.tally
    }

    pub fn play(&mut self, part: &Part) {
        let board = self.board.clone();
        let ops = board.ops.read().unwrap_or_else(PoisonError::into_inner);
        if let Err(failure) = catching(|| self.run(&board, &ops[part.ops.clone()])) {
            lock(&board.failure).get_or_insert(failure);
            board.lanes.iter().for_each(Lane::wake);
        }
    }

    #[inline(always)]
    fn tag(&self, slot: u32, generation: u32) -> u32 {
        slot.wrapping_mul(0x9e37_79b9).wrapping_add(generation) ^ self.seed
    }

    fn run(&mut self, board: &Board, ops: &[Op]) -> Result<(), Failure> {
        for &op in ops {
            let (slot, size) = (&board.slots[op.slot as usize], op.size as usize);
            // SAFETY: the translation gives sizes from 1 to 2 GiB and alignments up to 1 GiB. Once a
            // slot has the generation that an operation names, that operation alone owns its block,
            // which is live and stamped.
            let (block, generation) = unsafe {
                let layout = |size| Layout::from_size_align_unchecked(size, 1 << op.align_bits);
                match op.kind {
                    ALLOC => (self.heap.alloc(layout(size)), op.generation),
                    ALLOC_ZEROED => (self.heap.alloc_zeroed(layout(size)), op.generation),
                    _ => {
                        if slot.generation.load(Acquire) != op.generation
                            && !board.await_block(self.lane, op)
                        {
                            return Ok(());
                        }
                        let (old, old_size) =
                            (slot.block.load(Relaxed), slot.size.load(Relaxed) as usize);
                        let tag = self.tag(op.slot, op.generation);
                        if !H::IS_NULL && !stamp::holds(old, old_size, tag) {
                            return Err(Failure::overwritten(old, old_size));
                        }
                        self.tally.checksum =
                            self.tally.checksum.wrapping_add(u64::from(tag) * old_size as u64);
                        if op.kind == FREE {
                            slot.generation.store(0, Relaxed);
                            self.heap.free(old, layout(old_size));
                            continue;
                        }
                        let new = self.heap.realloc(old, layout(old_size), size);
                        if !H::IS_NULL
                            && !new.is_null()
                            && !stamp::survived(new, old_size, size, tag)
                        {
                            return Err(Failure::overwritten(new, size));
                        }
                        (new, next_generation(op.generation))
                    }
                }
            };
            if block.is_null() {
                return Err(Failure::OutOfMemory { size });
            }
            if !H::IS_NULL {
                // SAFETY: the block is new, and has this size.
                unsafe { stamp::write(block, size, self.tag(op.slot, generation)) };
            }
            self.tally.ops += 1;
            slot.block.store(block, Relaxed);
            slot.size.store(op.size, Relaxed);
            slot.generation.store(generation, Release);
            if op.wakes != 0 {
                board.announce(op);
            }
        }
        Ok(())
    }
}
