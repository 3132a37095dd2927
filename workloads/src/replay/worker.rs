//! One thread of a replay, and its timed loop.
//!
//! For each segment of the script a worker gets a task: a range of operations. It makes those calls
//! to the heap, writes canaries into each new block, and checks them before a free or a resize.
//! Live blocks are kept in slots that all workers share, since any of them may free any block.
//!
//! A slot's *generation* counts the blocks that it has held, and is 0 while it is empty. A free or
//! a resize names the generation of its block, and waits until the slot has it. A block's *tag* is
//! the number that its canaries hold. A *segment* is a part of the script that is read at once.

use std::alloc::Layout;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::script::{ALLOC, ALLOC_ZEROED, FREE, Op, Task, next_generation};
use super::shared::{SharedSlot, SharedState};
use crate::engine::{Context, Totals, canary, catch_panic};
use crate::error::Failure;
use crate::heap::{Heap, ThreadHeap};

/// 2^32 divided by the golden ratio. Multiplying by it spreads slot numbers over all 32 bits.
const GOLDEN_RATIO: u32 = 0x9e37_79b9;

pub(super) struct Worker<H: Heap> {
    heap: H::Thread,
    shared: Arc<SharedState>,
    /// The number by which the script names this worker.
    index: usize,
    seed: u32,
    pub totals: Totals,
}

/// A block that is about to be freed or resized, and whose canaries were found intact.
struct OldBlock {
    start: *mut u8,
    size: usize,
    tag: u32,
}

impl<H: Heap> Worker<H> {
    /// Must be called on the worker's own thread, since it makes that thread's handle on the heap.
    pub fn new(context: &Context<H>, shared: Arc<SharedState>, index: usize) -> Self {
        Self {
            heap: context.heap.thread(),
            shared,
            index,
            seed: context.seed as u32,
            totals: Totals::default(),
        }
    }

    /// The life of a spawned thread: it makes its worker, reports that it is ready, and runs it.
    pub fn run_thread(context: &Context<H>, shared: Arc<SharedState>, index: usize) -> Totals {
        match catch_panic(|| Ok(Self::new(context, shared.clone(), index))) {
            Ok(worker) => {
                shared.report_idle();
                worker.run_until_exit()
            }
            Err(failure) => {
                shared.fail(failure);
                shared.report_idle();
                Totals::default()
            }
        }
    }

    /// Runs each task that it is given, until one ends the thread or the replay shuts down.
    fn run_until_exit(mut self) -> Totals {
        let shared = self.shared.clone();
        while !shared.is_shutting_down.load(Relaxed) {
            let Some(task) = shared.take_task(self.index) else {
                std::thread::park();
                continue;
            };
            self.run_task(&task);
            shared.report_idle();
            if task.ends_thread {
                break;
            }
        }
        self.totals
    }

    /// Runs a task of the current segment. A failure is recorded in the shared state.
    pub fn run_task(&mut self, task: &Task) {
        let shared = self.shared.clone();
        let segment = shared.segment();
        if let Err(failure) = catch_panic(|| self.run_ops(&shared, &segment[task.ops.clone()])) {
            shared.fail(failure);
        }
    }

    /// The timed loop. On the null heap, whose blocks have no memory, it skips the canaries.
    fn run_ops(&mut self, shared: &SharedState, ops: &[Op]) -> Result<(), Failure> {
        for &op in ops {
            let slot = &shared.slots[op.slot as usize];
            let size = op.size as usize;
            // SAFETY: the translation gives sizes from 1 to 2 GiB and alignments up to 1 GiB. Once
            // a slot has the generation that an operation names, that operation alone owns its
            // block, which is live and has its canaries.
            let (block, generation) = unsafe {
                let layout = |size| Layout::from_size_align_unchecked(size, 1 << op.align_log2);
                match op.kind {
                    ALLOC => (self.heap.alloc(layout(size)), op.generation),
                    ALLOC_ZEROED => (self.heap.alloc_zeroed(layout(size)), op.generation),
                    // A free or a resize, of a block that may come from another worker.
                    _ => {
                        if slot.generation.load(Acquire) != op.generation {
                            let has_arrived = shared.wait_for_block(self.index, op);
                            if !has_arrived {
                                // Another worker has failed, and has recorded that.
                                return Ok(());
                            }
                        }
                        let old = self.check_old_block(slot, op)?;
                        if op.kind == FREE {
                            slot.generation.store(0, Relaxed);
                            self.heap.free(old.start, layout(old.size));
                            continue;
                        }
                        let resized = self.heap.realloc(old.start, layout(old.size), size);
                        if !H::IS_NULL
                            && !resized.is_null()
                            && !canary::survived_resize(resized, old.size, size, old.tag)
                        {
                            return Err(Failure::overwritten(resized, size));
                        }
                        (resized, next_generation(op.generation))
                    }
                }
            };
            if block.is_null() {
                return Err(Failure::OutOfMemory { size });
            }
            if !H::IS_NULL {
                // SAFETY: the block is new, and has this size.
                unsafe { canary::write_all(block, size, self.tag(op.slot, generation)) };
            }
            self.totals.ops += 1;

            slot.block.store(block, Relaxed);
            slot.size.store(op.size, Relaxed);
            slot.generation.store(generation, Release);
            // Another worker will free or resize this block in this segment, and may be waiting.
            if op.next_user != 0 {
                shared.announce_block(op);
            }
        }
        Ok(())
    }

    /// Checks the canaries of the block that `op` frees or resizes, and adds it to the checksum.
    ///
    /// # Safety
    ///
    /// `slot` is the operation's, and has the generation that it names.
    #[inline(always)]
    unsafe fn check_old_block(&mut self, slot: &SharedSlot, op: Op) -> Result<OldBlock, Failure> {
        let start = slot.block.load(Relaxed);
        let size = slot.size.load(Relaxed);
        let tag = self.tag(op.slot, op.generation);
        // SAFETY: the slot holds a live block of this size, which no other operation uses.
        if !H::IS_NULL && !unsafe { canary::all_are_intact(start, size as usize, tag) } {
            return Err(Failure::overwritten(start, size as usize));
        }
        self.totals.add_to_checksum(tag, size);
        Ok(OldBlock { start, size: size as usize, tag })
    }

    /// What a block's canaries hold. Any worker can compute it, so it need not be stored.
    #[inline(always)]
    fn tag(&self, slot: u32, generation: u32) -> u32 {
        slot.wrapping_mul(GOLDEN_RATIO).wrapping_add(generation) ^ self.seed
    }
}
