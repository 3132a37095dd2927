//! What the threads of a replay share: the current segment, the live blocks, and the means to wake
//! each other.
//!
//! A worker sleeps for one of two things: its next task from the coordinator, or a block that
//! another worker has yet to allocate. In both cases it parks its thread, and whoever provides the
//! thing unparks it.
//!
//! A *segment* is the part of the script that is in memory, and a *task* is one worker's share of
//! it. The *coordinator* reads each segment and hands out its tasks.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, fence};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::thread::Thread;

use super::script::{FIRST_WORKER, Op, Script, Task, segment_buffer};
use crate::engine::MappedArray;
use crate::error::Failure;
use crate::sync::lock;

/// The place of one live block. Operations name a block by its slot and its generation.
#[derive(Default)]
pub(super) struct SharedSlot {
    pub block: AtomicPtr<u8>,
    pub size: AtomicU32,
    /// Which of the slot's successive blocks this is, or 0 for none. It is stored last, and so
    /// publishes the other two fields.
    pub generation: AtomicU32,
}

/// How other threads reach one worker. The alignment keeps each on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Mailbox {
    /// The thread that now runs this worker. When it exits, a later one may take its place.
    thread: Mutex<Option<Thread>>,
    /// A task that it has not yet taken.
    task: Mutex<Option<Task>>,
    /// The slot whose block it is waiting for, plus one; or 0.
    awaited_slot: AtomicU32,
}

impl Mailbox {
    fn wake(&self) {
        if let Some(thread) = &*lock(&self.thread) {
            thread.unpark();
        }
    }
}

pub(super) struct SharedState {
    /// One for each worker.
    mailboxes: Vec<Mailbox>,
    pub slots: MappedArray<SharedSlot>,
    /// The operations of the current segment. They are written only while no worker runs.
    segment: RwLock<MappedArray<Op>>,
    /// The workers, other than the first, that have yet to get ready or to finish the segment.
    pub busy_workers: AtomicUsize,
    pub is_shutting_down: AtomicBool,
    /// The first failure of any worker.
    failure: Mutex<Option<Failure>>,
}

impl SharedState {
    pub fn new(script: &Script) -> Result<Self, Failure> {
        Ok(Self {
            mailboxes: (0..script.workers).map(|_| Mailbox::default()).collect(),
            slots: MappedArray::new(script.slots)?,
            segment: RwLock::new(segment_buffer()?),
            busy_workers: AtomicUsize::new(0),
            is_shutting_down: AtomicBool::new(false),
            failure: Mutex::new(None),
        })
    }

    pub fn worker_count(&self) -> usize {
        self.mailboxes.len()
    }

    #[inline]
    pub fn segment(&self) -> RwLockReadGuard<'_, MappedArray<Op>> {
        self.segment.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn segment_mut(&self) -> RwLockWriteGuard<'_, MappedArray<Op>> {
        self.segment.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records which thread to unpark in order to wake `worker`.
    pub fn set_thread(&self, worker: usize, thread: Thread) {
        *lock(&self.mailboxes[worker].thread) = Some(thread);
    }

    #[inline]
    pub fn wake(&self, worker: usize) {
        self.mailboxes[worker].wake();
    }

    /// Gives a task to the worker that it names, and wakes that worker.
    pub fn assign(&self, task: Task) {
        let mailbox = &self.mailboxes[task.worker];
        *lock(&mailbox.task) = Some(task);
        mailbox.wake();
    }

    /// Takes the task that was assigned to `worker`, if there is one.
    #[inline]
    pub fn take_task(&self, worker: usize) -> Option<Task> {
        lock(&self.mailboxes[worker].task).take()
    }

    /// Called by a spawned worker when it is ready, and each time that it has finished a task.
    #[inline]
    pub fn report_idle(&self) {
        let was_last_busy = self.busy_workers.fetch_sub(1, AcqRel) == 1;
        if was_last_busy {
            // The first worker's thread is also the coordinator, which waits for the rest.
            self.wake(FIRST_WORKER);
        }
    }

    /// Puts the coordinator to sleep until no other worker is busy.
    #[inline]
    pub fn wait_for_workers(&self) {
        while self.busy_workers.load(Acquire) != 0 {
            std::thread::park();
        }
    }

    /// The first failure of any worker, if there was one.
    pub fn result(&self) -> Result<(), Failure> {
        lock(&self.failure).clone().map_or(Ok(()), Err)
    }

    /// Records a failure, and wakes every worker, since it may wait for a block that will not come.
    pub fn fail(&self, failure: Failure) {
        lock(&self.failure).get_or_insert(failure);
        for mailbox in &self.mailboxes {
            mailbox.wake();
        }
    }

    /// Puts `worker` to sleep until the block that `op` frees or resizes has been allocated.
    /// Returns false if another worker has failed instead.
    #[cold]
    pub fn wait_for_block(&self, worker: usize, op: Op) -> bool {
        let has_arrived = || self.slots[op.slot as usize].generation.load(SeqCst) == op.generation;
        let mailbox = &self.mailboxes[worker];
        mailbox.awaited_slot.store(op.slot + 1, SeqCst);
        while !has_arrived() && lock(&self.failure).is_none() {
            std::thread::park();
        }
        mailbox.awaited_slot.store(0, Relaxed);
        has_arrived()
    }

    /// Wakes the worker that needs the block that `op` has just allocated, if it is waiting for it.
    pub fn announce_block(&self, op: Op) {
        // `next_user` is that worker's number plus one. The caller has checked that it is not 0.
        let mailbox = &self.mailboxes[usize::from(op.next_user) - 1];
        // Pairs with the `SeqCst` accesses in `wait_for_block`: either that worker sees the block,
        // or this one sees that it waits.
        fence(SeqCst);
        if mailbox.awaited_slot.load(Relaxed) == op.slot + 1 {
            mailbox.wake();
        }
    }
}
