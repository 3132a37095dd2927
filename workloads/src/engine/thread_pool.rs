//! A fixed set of threads that run each slice of a pattern together, and sleep between slices.
//!
//! A pattern gives the pool one [`Worker`] for each thread. The pool wakes them for a slice, and
//! times it from the first one's start to the last one's finish.
//!
//! The caller's thread runs the first worker, so that a workload of one thread is a
//! single-threaded process: glibc, for one, takes no locks in such a process.

use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Affinity, CheckedThreadHeap, Context, Executor, Outcome, Slice, Totals};
use super::{cannot_start_thread, catch_panic, thread_builder};
use crate::error::Failure;
use crate::heap::Heap;
use crate::sync::{lock, wait_while};

/// One thread's part in a pattern.
pub(crate) trait Worker: Send + 'static {
    /// Does this thread's work for the slice. By the end of the last, it must hold no block.
    fn run_slice<H: Heap>(
        &mut self,
        context: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure>;

    /// Called after this worker has failed, to wake any other that waits for it.
    fn on_failure(&mut self) {}
}

/// What the pool asks of its threads, and what they have reported back.
#[derive(Default)]
struct Progress {
    /// The slice that is being run, or was run last.
    slice: Option<Slice>,
    /// How many slices have been requested. Each piece of one counts.
    requests: u64,
    is_shutting_down: bool,
    /// Threads that have yet to report that they have started up, or finished the slice.
    busy_threads: usize,
    /// From the earliest start to the latest finish of the threads that have reported.
    interval: Option<Range<Instant>>,
    totals: Totals,
    /// The first failure of any thread.
    failure: Option<Failure>,
}

impl Progress {
    /// Widens the slice's interval to cover one more thread's.
    fn cover(&mut self, thread: Range<Instant>) {
        self.interval = Some(match self.interval.take() {
            Some(others) => others.start.min(thread.start)..others.end.max(thread.end),
            None => thread,
        });
    }
}

/// What all the pool's threads share.
#[derive(Default)]
struct SharedState {
    progress: Mutex<Progress>,
    /// Signalled when there is a new slice to run, or the pool shuts down.
    slice_requested: Condvar,
    /// Signalled when the last busy thread has reported.
    all_reported: Condvar,
}

impl SharedState {
    /// Wakes the pool's `threads` threads to run `slice`.
    fn request_slice(&self, slice: Slice, threads: usize) {
        let mut progress = lock(&self.progress);
        progress.slice = Some(slice);
        progress.requests += 1;
        progress.busy_threads = threads;
        drop(progress);
        self.slice_requested.notify_all();
    }

    /// Sleeps until there are more requests than the `served` ones. `None` if the pool shuts down
    /// instead.
    fn wait_for_slice(&self, served: u64) -> Option<Slice> {
        let progress = wait_while(&self.slice_requested, &self.progress, |progress| {
            progress.requests == served && !progress.is_shutting_down
        });
        if progress.is_shutting_down { None } else { progress.slice }
    }

    /// Reports that the calling thread is done, with this result, and releases the lock.
    fn report(&self, mut progress: MutexGuard<'_, Progress>, result: Result<(), Failure>) {
        if let Err(failure) = result {
            progress.failure.get_or_insert(failure);
        }
        progress.busy_threads -= 1;
        if progress.busy_threads == 0 {
            self.all_reported.notify_one();
        }
    }

    /// Sleeps until every thread has reported. Returns the time that they took together.
    fn wait_for_reports(&self) -> Result<Duration, Failure> {
        let mut progress =
            wait_while(&self.all_reported, &self.progress, |progress| progress.busy_threads > 0);
        let interval = progress.interval.take();
        if let Some(failure) = &progress.failure {
            return Err(failure.clone());
        }
        Ok(interval.map_or(Duration::ZERO, |interval| interval.end - interval.start))
    }
}

/// A worker, with all that its thread keeps from one slice to the next.
struct WorkerState<H: Heap, W> {
    worker: W,
    heap: CheckedThreadHeap<H::Thread>,
    context: Context<H>,
    affinity: Affinity,
}

impl<H: Heap, W: Worker> WorkerState<H, W> {
    /// Must be called on the worker's own thread, since it makes that thread's handle on the heap.
    fn new(
        worker: W,
        context: Context<H>,
        index: usize,
        affinity: Affinity,
    ) -> Result<Self, Failure> {
        catch_panic(|| {
            let heap = CheckedThreadHeap::new(context.heap.thread(), context.seed, index as u64);
            Ok(Self { worker, heap, context, affinity })
        })
    }

    /// Runs and times the worker's part of a slice, and reports it.
    fn run_slice(&mut self, shared: &SharedState, slice: Slice) {
        self.affinity.unpin();
        let start = Instant::now();
        let result = catch_panic(|| self.worker.run_slice(&self.context, &mut self.heap, slice));
        let end = Instant::now();
        if result.is_err() {
            self.worker.on_failure();
        }
        // Sleep on a core of its own, so that no two threads wake on one for the next slice.
        if !slice.is_last() {
            self.affinity.pin();
        }

        let mut progress = lock(&shared.progress);
        progress.cover(start..end);
        if slice.is_last() {
            progress.totals = progress.totals.plus(self.heap.totals());
        }
        shared.report(progress, result);
    }

    /// The life of a spawned thread: it reports that it has started up, and then runs each slice
    /// that is requested until the pool shuts down.
    fn thread_main(
        worker: W,
        context: Context<H>,
        index: usize,
        affinity: Affinity,
        shared: &SharedState,
    ) {
        let mut state = match Self::new(worker, context, index, affinity) {
            Ok(state) => state,
            Err(failure) => {
                shared.report(lock(&shared.progress), Err(failure));
                return;
            }
        };
        affinity.pin();
        shared.report(lock(&shared.progress), Ok(()));

        let mut served = 0;
        while let Some(slice) = shared.wait_for_slice(served) {
            state.run_slice(shared, slice);
            served += 1;
        }
    }
}

/// The threads of a pattern. Dropping the pool ends them.
pub(crate) struct ThreadPool<H: Heap, W> {
    /// The worker that runs on the caller's thread.
    first: WorkerState<H, W>,
    spawned: Vec<JoinHandle<()>>,
    shared: Arc<SharedState>,
    amend_outcome: Box<dyn Fn(&mut Outcome)>,
}

impl<H: Heap, W: Worker> ThreadPool<H, W> {
    /// Starts a thread for each worker but the first, and waits until all are ready.
    pub fn start(workers: Vec<W>, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        Self::start_with(workers, context, |_| ())
    }

    /// As [`start`](Self::start). `amend_outcome` is called after the run, to add the pattern's
    /// own metrics.
    pub fn start_with(
        workers: Vec<W>,
        context: Context<H>,
        amend_outcome: impl Fn(&mut Outcome) + 'static,
    ) -> Result<Box<dyn Executor>, Failure> {
        // With `only_thread`, other processes run the job's other threads. This one keeps the index
        // and the core that it would have among them.
        let first_index = context.only_thread.map_or(0, |only| only.index);
        let job_threads = context.only_thread.map_or(workers.len(), |only| only.count);
        let affinities = Affinity::assign(job_threads);
        let mut workers = workers.into_iter();
        let first = workers.next().ok_or_else(|| Failure::Other("no threads".into()))?;
        let mut pool = Self {
            first: WorkerState::new(first, context.clone(), first_index, affinities[first_index])?,
            spawned: Vec::new(),
            shared: Arc::default(),
            amend_outcome: Box::new(amend_outcome),
        };

        lock(&pool.shared.progress).busy_threads = workers.len();
        for (worker, index) in workers.zip(first_index + 1..) {
            let context = context.clone();
            let affinity = affinities[index];
            let shared = pool.shared.clone();
            let thread = thread_builder()
                .spawn(move || WorkerState::thread_main(worker, context, index, affinity, &shared))
                .map_err(cannot_start_thread)?;
            pool.spawned.push(thread);
        }
        pool.shared.wait_for_reports()?;
        pool.first.affinity.pin();
        Ok(Box::new(pool))
    }
}

impl<H: Heap, W: Worker> Executor for ThreadPool<H, W> {
    fn run_slice(&mut self, slice: Slice) -> Result<Duration, Failure> {
        self.first.context.hooks.timing_starts();
        self.shared.request_slice(slice, self.spawned.len() + 1);
        self.first.run_slice(&self.shared, slice);
        let time = self.shared.wait_for_reports();
        self.first.context.hooks.timing_ended();
        time
    }

    fn finish(self: Box<Self>) -> Result<Outcome, Failure> {
        let totals = lock(&self.shared.progress).totals;
        let mut outcome = Outcome::from(totals);
        (self.amend_outcome)(&mut outcome);
        Ok(outcome)
    }
}

impl<H: Heap, W> Drop for ThreadPool<H, W> {
    fn drop(&mut self) {
        self.first.affinity.unpin();
        lock(&self.shared.progress).is_shutting_down = true;
        self.shared.slice_requested.notify_all();
        for thread in self.spawned.drain(..) {
            // A panic in a slice has been reported already, and a later one changes no figure.
            let _ = thread.join();
        }
    }
}
