//! Drives a replay, one segment of its script at a time.
//!
//! A *segment* is some thousands of operations of the script, and a *task* is one worker's share of
//! them. For each segment the coordinator reads the operations, starts any new threads and waits
//! until they are ready, none of which is timed. It then gives each worker its task, and times them
//! until all have finished.
//!
//! The caller's thread is both the coordinator and the first worker, so that a trace of one thread
//! is replayed in a process of one thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::script::{FIRST_WORKER, Script, SegmentReader, Task};
use super::shared::SharedState;
use super::worker::Worker;
use crate::engine::{
    Context, Executor, Outcome, Slice, Totals, cannot_start_thread, thread_builder,
};
use crate::error::Failure;
use crate::heap::Heap;

/// A replay that is prepared, and has not yet seen a heap.
pub(crate) struct Replay {
    reader: SegmentReader,
    shared: Arc<SharedState>,
    /// The segments to run, over all repetitions of the script.
    total_segments: u64,
}

impl Replay {
    /// Opens the script, to be run `repeat` times.
    pub fn prepare(script: Script, repeat: u64) -> Result<Self, Failure> {
        Ok(Self {
            total_segments: script.segments * repeat,
            shared: Arc::new(SharedState::new(&script)?),
            reader: SegmentReader::open(script)?,
        })
    }

    /// Makes the calling thread the first worker. The others start when the script needs them.
    pub fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        self.shared.set_thread(FIRST_WORKER, std::thread::current());
        let threads = (0..self.shared.worker_count()).map(|_| None).collect();
        let first_worker = Worker::new(&context, self.shared.clone(), FIRST_WORKER);
        Ok(Box::new(Coordinator {
            replay: self,
            first_worker,
            threads,
            tasks: Vec::new(),
            exited_totals: Totals::default(),
            context,
        }))
    }
}

/// A replay that has started.
struct Coordinator<H: Heap> {
    replay: Replay,
    first_worker: Worker<H>,
    /// The spawned thread that each worker has at present, if any.
    threads: Vec<Option<JoinHandle<Totals>>>,
    /// The tasks of the current segment, in the order of their workers.
    tasks: Vec<Task>,
    /// What the threads that have exited did.
    exited_totals: Totals,
    context: Context<H>,
}

impl<H: Heap> Coordinator<H> {
    /// Reads the next segment, starts the threads that first appear in it, and waits for them.
    fn load_segment(&mut self) -> Result<(), Failure> {
        let shared = &self.replay.shared;
        self.replay.reader.read_next(&mut self.tasks, &mut shared.segment_mut())?;
        for &Task { worker, .. } in &self.tasks {
            if worker == FIRST_WORKER || self.threads[worker].is_some() {
                continue;
            }
            let context = self.context.clone();
            let worker_shared = shared.clone();
            shared.busy_workers.fetch_add(1, Relaxed);
            let handle = thread_builder()
                .spawn(move || Worker::run_thread(&context, worker_shared, worker))
                .map_err(cannot_start_thread)?;
            shared.set_thread(worker, handle.thread().clone());
            self.threads[worker] = Some(handle);
        }
        shared.wait_for_workers();
        shared.result()
    }

    /// Runs the segment that was loaded, and joins the threads that end in it. Their exits are
    /// timed too, since the allocator has work to do in them.
    fn run_segment(&mut self) {
        let shared = self.replay.shared.clone();
        let (own_task, other_tasks) = match self.tasks.split_first() {
            Some((first, rest)) if first.worker == FIRST_WORKER => (Some(first), rest),
            _ => (None, &self.tasks[..]),
        };

        shared.busy_workers.store(other_tasks.len(), Release);
        for task in other_tasks {
            shared.assign(task.clone());
        }
        if let Some(task) = own_task {
            self.first_worker.run_task(task);
        }
        shared.wait_for_workers();

        for task in other_tasks.iter().filter(|task| task.ends_thread) {
            if let Some(handle) = self.threads[task.worker].take() {
                let totals = handle.join().unwrap_or_default();
                self.exited_totals = self.exited_totals.plus(totals);
            }
        }
    }

    /// Ends and joins any threads that are left, as when a replay stops before its script ends.
    fn shut_down(&mut self) {
        self.replay.shared.is_shutting_down.store(true, Relaxed);
        for thread in &mut self.threads {
            if let Some(handle) = thread.take() {
                handle.thread().unpark();
                let totals = handle.join().unwrap_or_default();
                self.exited_totals = self.exited_totals.plus(totals);
            }
        }
    }
}

impl<H: Heap> Executor for Coordinator<H> {
    fn run_slice(&mut self, slice: Slice) -> Result<Duration, Failure> {
        let mut time = Duration::ZERO;
        for _ in slice.share_of(self.replay.total_segments) {
            self.load_segment()?;
            self.context.hooks.timing_starts();
            let start = Instant::now();
            self.run_segment();
            time += start.elapsed();
            self.context.hooks.timing_ended();
            self.replay.shared.result()?;
        }
        Ok(time)
    }

    fn finish(mut self: Box<Self>) -> Result<Outcome, Failure> {
        self.shut_down();
        Ok(self.exited_totals.plus(self.first_worker.totals).into())
    }
}

impl<H: Heap> Drop for Coordinator<H> {
    fn drop(&mut self) {
        self.shut_down();
    }
}
