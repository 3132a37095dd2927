//! Running a job, slice by slice.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Engine, Slice, Stage};
use crate::replay::Replay;
use crate::{Failure, Heap, Hooks, Job, Needs, PatternSet, Source};

/// A job whose operations are generated, and which has not yet seen a heap.
pub struct Prepared<S> {
    plan: Box<dyn Any>,
    slices: u32,
    seed: u64,
    needs: Needs,
    patterns: PhantomData<S>,
}

/// A job under way. The thread that started it is one of its threads.
pub struct Run {
    engine: Box<dyn Engine>,
    next: Slice,
    failure: Option<Failure>,
}

/// What a finished run did.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Allocations over all threads. A `realloc` is one.
    pub ops: u64,
    /// A sum over the stamps that were read back, which depends on no address, thread or order.
    /// `None` where the work depends on the heap.
    pub checksum: Option<u64>,
    /// Figures that only some workloads have, by name.
    pub metrics: Vec<(&'static str, f64)>,
}

impl<S: PatternSet> Prepared<S> {
    pub(crate) fn new(job: &Job, slices: u32) -> Result<Self, Failure> {
        let plan = match &job.workload.source {
            Source::Pattern { name, .. } => S::prepare(name, job)
                .ok_or_else(|| Failure::Other(format!("there is no pattern `{name}`")))??,
            Source::Trace { repeat, .. } => {
                let script = job
                    .script
                    .clone()
                    .ok_or_else(|| Failure::Other("the trace is not loaded".into()))?;
                Box::new(Replay::prepare(script, *repeat)?)
            }
        };
        Ok(Self {
            plan,
            slices: slices.max(1),
            seed: job.workload.seed,
            needs: job.needs(),
            patterns: PhantomData,
        })
    }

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
        let stage = Stage { heap, hooks: Arc::new(hooks), seed: self.seed };
        let engine = match self.plan.downcast::<Replay>() {
            Ok(replay) => replay.start(stage)?,
            Err(_) if H::IS_NULL => {
                return Err(Failure::Unsupported("only a trace can do without memory"));
            }
            Err(plan) => S::start(plan, stage)?,
        };
        Ok(Run { engine, next: Slice { index: 0, count: self.slices }, failure: None })
    }
}

impl Run {
    /// Runs the next slice, and returns the time from the first thread's start to the last one's
    /// finish. Between slices every thread sleeps. A slice may be empty, and so is any past the last.
    pub fn slice(&mut self) -> Result<Duration, Failure> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if self.next.index == self.next.count {
            return Ok(Duration::ZERO);
        }
        let time = self.engine.slice(self.next);
        self.next.index += 1;
        time.inspect_err(|failure| self.failure = Some(failure.clone()))
    }

    /// Runs any slices that are left, frees what is still live, and ends the threads.
    pub fn finish(mut self) -> Result<Outcome, Failure> {
        loop {
            self.slice()?;
            if self.next.index == self.next.count {
                return self.engine.finish();
            }
        }
    }
}
