//! Running a job: [`Job::prepare`] gives a [`Prepared`], and starting that on a heap gives a
//! [`Run`].
//!
//! These types hide whether the job is a pattern or a trace. The threads and the timing are in
//! the executor that either one provides.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Context, Executor, Hooks, OnlyThread, Outcome, Slice, Step};
use crate::error::Failure;
use crate::heap::{Heap, Needs};
use crate::job::Job;
use crate::patterns::PatternSet;
use crate::replay::Replay;
use crate::spec::Source;

/// A job whose operations are generated, and which has not yet seen a heap.
pub struct Prepared<S> {
    /// A [`Replay`], or one of the patterns of `S`.
    operations: Box<dyn Any>,
    slices: u32,
    seed: u64,
    needs: Needs,
    only_thread: Option<OnlyThread>,
    warm_from: Option<Step>,
    patterns: PhantomData<S>,
}

/// A job under way. The thread that started it is one of its threads.
pub struct Run {
    executor: Box<dyn Executor>,
    next: Slice,
    /// Where the heap first reaches its size, if the job has such a point.
    warm_from: Option<Step>,
    /// The time since that point. `None` until the run gets there.
    warm_time: Option<Duration>,
    /// The first failure, which every later call returns again.
    failure: Option<Failure>,
}

impl Job {
    /// Generates the operations, to be run in `slices` parts. Neither the operations nor the
    /// checksum depend on that number. All the memory that this takes has been touched.
    pub fn prepare<S: PatternSet>(&self, slices: u32) -> Result<Prepared<S>, Failure> {
        let operations = match &self.workload.source {
            Source::Pattern { name, .. } => match S::prepare(name, self) {
                Some(prepared) => prepared?,
                None => return Err(Failure::Other(format!("there is no pattern `{name}`"))),
            },
            Source::Trace { repeat, .. } => match self.script.clone() {
                Some(script) => Box::new(Replay::prepare(script, *repeat)?),
                None => return Err(Failure::Other("the trace is not loaded".into())),
            },
        };
        Ok(Prepared {
            operations,
            slices: slices.max(1),
            seed: self.workload.seed,
            needs: self.needs(),
            only_thread: self.only_thread,
            warm_from: self.shape.warm_from,
            patterns: PhantomData,
        })
    }
}

impl<S: PatternSet> Prepared<S> {
    /// Starts the threads and gives each its handle on `heap`. Nothing is allocated from it yet.
    pub fn start<H: Heap>(self, heap: &'static H, hooks: impl Hooks) -> Result<Run, Failure> {
        if heap.has_frames() && !self.needs.frames {
            return Err(Failure::Unsupported(
                "the pool frees only by frames, and the workload marks none",
            ));
        }
        if heap.is_collected() && !self.needs.traceable {
            return Err(Failure::Unsupported(
                "the pool is collected, and the workload has no object graph",
            ));
        }
        let context = Context {
            heap,
            hooks: Arc::new(hooks),
            seed: self.seed,
            only_thread: self.only_thread,
        };
        let executor = match self.operations.downcast::<Replay>() {
            Ok(replay) => replay.start(context)?,
            Err(_) if H::IS_NULL => {
                return Err(Failure::Unsupported("only a trace can do without memory"));
            }
            Err(pattern) => S::start(pattern, context)?,
        };
        Ok(Run {
            executor,
            next: Slice::first_of(self.slices),
            warm_from: self.warm_from,
            warm_time: None,
            failure: None,
        })
    }
}

impl Run {
    /// Runs the next slice, and returns the time from the first thread's start to the last one's
    /// finish. Between slices every thread sleeps. A slice may have no work. A call after the last
    /// slice does nothing, and returns zero.
    pub fn slice(&mut self) -> Result<Duration, Failure> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if self.next.index == self.next.count {
            return Ok(Duration::ZERO);
        }
        let time = self.run_and_add_warm_time(self.next);
        self.next.index += 1;
        if let Err(failure) = &time {
            self.failure = Some(failure.clone());
        }
        time
    }

    /// Runs a slice, and returns its time. The slice in which the heap reaches its size runs as two
    /// pieces, so that the warm time covers the same work however many slices there are.
    fn run_and_add_warm_time(&mut self, slice: Slice) -> Result<Duration, Failure> {
        if let Some(warm_time) = &mut self.warm_time {
            let time = self.executor.run_slice(slice)?;
            *warm_time += time;
            return Ok(time);
        }
        let Some(point) = self.warm_from.filter(|&point| slice.ends_after(point)) else {
            return self.executor.run_slice(slice);
        };
        let (cold, warm) = slice.cut_at(point);
        let cold_time = self.executor.run_slice(cold)?;
        let warm_time = self.executor.run_slice(warm)?;
        self.warm_time = Some(warm_time);
        Ok(cold_time + warm_time)
    }

    /// The part of the slices' time that came after the heap first reached its size. `None` until
    /// then, and for a job whose heap has no such size or reaches it only at the end.
    #[doc(hidden)] // For the harness alone.
    pub fn warm_time(&self) -> Option<Duration> {
        self.warm_time
    }

    /// Runs any slices that are left, frees what is still live, and ends the threads.
    pub fn finish(mut self) -> Result<Outcome, Failure> {
        loop {
            self.slice()?;
            if self.next.index == self.next.count {
                return self.executor.finish();
            }
        }
    }
}
