//! A job: a workload that has been validated, with its files read.
//!
//! This module has the data and its accessors, which patterns read while they generate their
//! operations. `load` makes a job, and `run` runs it.

use serde::{Deserialize, Serialize};

use crate::engine::{OnlyThread, Replacement, Slot, Step, layout_for, sequence_len};
use crate::heap::Needs;
use crate::replay::Script;
use crate::sizes::SizeMix;
use crate::spec::{Source, Value, Workload};

/// 2^64 divided by the golden ratio. Multiplying by it spreads small numbers over all 64 bits.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// What is known of a job before it runs. [`Job`] documents the fields in its accessors.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub(crate) needs: Needs,
    pub(crate) threads: usize,
    pub(crate) ops: Option<u64>,
    pub(crate) live_bytes: u64,
    pub(crate) own_bytes: u64,
    pub(crate) memory_limit: Option<u64>,
    /// Where the heap first reaches its size, if the pattern has such a point. It is optional in a
    /// serialized job too, so builds with and without it can run each other's jobs.
    pub(crate) warm_from: Option<Step>,
}

/// A valid [`Workload`] with its files read. It can be serialized and sent to another process.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub(crate) workload: Workload,
    /// The distribution that the workload's `sizes` describes.
    pub(crate) mix: SizeMix,
    pub(crate) shape: Shape,
    /// The translated trace. A pattern has none.
    pub(crate) script: Option<Script>,
    pub(crate) warnings: Vec<String>,
    /// Set by the process that runs the job, and so never sent.
    #[serde(skip)]
    pub(crate) only_thread: Option<OnlyThread>,
}

impl Job {
    /// The same job cut short, to about `ops` allocations in all.
    #[must_use]
    pub fn shortened(mut self, ops: u64) -> Self {
        let ops_per_thread = ops.div_ceil(self.workload.threads as u64);
        self.workload.ops = self.workload.ops.min(ops_per_thread);
        self.shape.warm_from = None;
        if let Some(script) = &mut self.script
            && let Source::Trace { repeat, .. } = &mut self.workload.source
        {
            // A trace has about one free for each allocation.
            script.shorten(2 * ops);
            *repeat = 1;
        }
        self
    }

    /// The same job, of which this process is to do only the work of thread number `index`. Other
    /// processes run the other threads. Between slices the thread is pinned to the same core as if
    /// they were all in one process.
    ///
    /// `None` if there is no such thread, or the threads are not [independent](Self::can_be_split).
    #[doc(hidden)] // For the harness alone.
    pub fn only_thread(mut self, index: usize) -> Option<Self> {
        if !self.can_be_split() || index >= self.threads() {
            return None;
        }
        self.only_thread = Some(OnlyThread { index, count: self.threads() });
        Some(self)
    }

    /// Whether its threads share neither blocks nor a limit, so that each could be a process.
    #[doc(hidden)] // For the harness alone.
    pub fn can_be_split(&self) -> bool {
        !self.is_replay() && !self.needs().cross_thread_frees && self.memory_limit().is_none()
    }

    /// Whether it replays a trace.
    pub fn is_replay(&self) -> bool {
        self.script.is_some()
    }

    /// The same job with another seed.
    #[must_use]
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.workload.seed = seed;
        self
    }

    /// The workload, with every key filled in.
    pub fn workload(&self) -> &Workload {
        &self.workload
    }

    /// What it asks of a heap.
    pub fn needs(&self) -> Needs {
        self.shape.needs
    }

    /// The most threads that it runs at once.
    pub fn threads(&self) -> usize {
        self.shape.threads
    }

    /// Its allocations over all threads, unless they depend on the heap.
    pub fn ops(&self) -> Option<u64> {
        self.shape.ops
    }

    /// An estimate of the peak of its live bytes, without the heap's overhead.
    pub fn live_bytes(&self) -> u64 {
        self.shape.live_bytes
    }

    /// An estimate of the memory that it takes outside the heap, for operations and tables.
    pub fn own_bytes(&self) -> u64 {
        self.shape.own_bytes
    }

    /// The limit that the caller must put on the heap's memory, for a pattern that allocates
    /// until it is refused. After [`Prepared::start`](crate::Prepared::start), such a run maps and
    /// allocates nothing of its own until its last slice has ended.
    pub fn memory_limit(&self) -> Option<u64> {
        self.shape.memory_limit
    }

    /// What the user should be told, such as that a trace was cut off.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The value of one of the pattern's count or size keys.
    ///
    /// # Panics
    ///
    /// If the pattern declares no such key.
    pub fn number(&self, key: &str) -> u64 {
        match self.workload.get(key) {
            Some(Value::Number(number)) => *number,
            _ => panic!("the pattern declares no number `{key}`"),
        }
    }

    /// The value of one of the pattern's choice keys.
    ///
    /// # Panics
    ///
    /// If the pattern declares no such key.
    pub fn word(&self, key: &str) -> &str {
        match self.workload.get(key) {
            Some(Value::Word(word)) => word,
            _ => panic!("the pattern declares no choice `{key}`"),
        }
    }

    /// Endless random sizes from the workload's `sizes`, decided by its seed and `thread`.
    pub fn sizes(&self, thread: usize) -> impl Iterator<Item = u32> {
        let mut rng = self.rng(thread);
        std::iter::repeat_with(move || self.mix.draw(&mut rng))
    }

    /// A random number generator that depends only on the workload's seed and on `stream`.
    ///
    /// A *stream* is any number that picks one of many unrelated random sequences. A thread uses
    /// its index. If it needs a second sequence, it uses `!index`, which is no thread's index.
    pub(crate) fn rng(&self, stream: usize) -> fastrand::Rng {
        let mixed_seed = fastrand::Rng::with_seed(self.workload.seed).u64(..);
        let stream_seed = mixed_seed ^ (stream as u64).wrapping_mul(GOLDEN_RATIO);
        fastrand::Rng::with_seed(stream_seed).fork()
    }

    /// The blocks that a thread really keeps alive: `live`, but no more than it allocates.
    pub(crate) fn live(&self) -> usize {
        self.workload.live.min(self.workload.ops) as usize
    }

    /// The first step that follows `ops` allocations, if each step makes `ops_per_step` of them.
    pub(crate) fn step_after(&self, ops: u64, ops_per_step: u64) -> Step {
        Step { index: ops.div_ceil(ops_per_step), count: self.workload.ops.div_ceil(ops_per_step) }
    }

    /// How many operations to generate in advance for one thread.
    pub(crate) fn sequence_len(&self) -> usize {
        sequence_len(self.workload.ops, self.live())
    }
}

impl Shape {
    /// The shape of a pattern in which each thread keeps `live` blocks, and frees them itself.
    /// Each pattern starts from this, and adjusts what differs.
    pub(crate) fn default_for(workload: &Workload, mix: &SizeMix) -> Self {
        let sizes = mix.bounds();
        let threads = workload.threads as u64;
        let live = workload.live.min(workload.ops);
        let slot_bytes = live * size_of::<Slot>() as u64;
        let sequence_bytes = sequence_len(workload.ops, live as usize) * size_of::<Replacement>();
        Self {
            needs: Needs {
                min_size: sizes.min.into(),
                max_size: sizes.max.into(),
                max_align: layout_for(sizes.max).align() as u64,
                realloc: false,
                cross_thread_frees: false,
                frames: false,
                traceable: false,
            },
            threads: workload.threads,
            ops: Some(threads * workload.ops),
            live_bytes: ((threads * live) as f64 * mix.mean()) as u64,
            own_bytes: threads * (slot_bytes + sequence_bytes as u64),
            memory_limit: None,
            warm_from: None,
        }
    }
}
