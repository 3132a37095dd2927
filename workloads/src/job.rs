//! A workload that has been checked and loaded.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::replay::Script;
use crate::sizes::Mix;
use crate::spec::{MAX_REPEAT, in_range};
use crate::trace::{self, Opened, Summary};
use crate::{Error, Failure, PatternSet, Prepared, Source, Value, Workload};

/// What a workload asks of a heap. A heap that cannot give it should not be run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Needs {
    /// The smallest block, in bytes.
    pub min_size: u64,
    /// The largest block, in bytes.
    pub max_size: u64,
    /// The largest alignment.
    pub max_align: u64,
    /// Whether blocks are resized.
    pub realloc: bool,
    /// Whether a block may be freed by another thread than the one that allocated it.
    pub cross_thread_frees: bool,
    /// Whether every block lies in a frame, so that a heap that frees only by frames can run it.
    pub frames: bool,
    /// Whether every block is a [`Node`](crate::Node) that a collector can trace.
    pub traceable: bool,
}

impl Needs {
    /// The size of every block, if they all have the same.
    pub fn one_size(&self) -> Option<u64> {
        (self.min_size == self.max_size).then_some(self.min_size)
    }
}

/// What is known of a job before it runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub(crate) needs: Needs,
    pub(crate) threads: usize,
    pub(crate) ops: Option<u64>,
    pub(crate) live_bytes: u64,
    pub(crate) own_bytes: u64,
    pub(crate) memory_limit: Option<u64>,
}

/// A valid [`Workload`] with its files read. It can be serialized and sent to another process.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub(crate) workload: Workload,
    pub(crate) mix: Mix,
    pub(crate) shape: Shape,
    pub(crate) script: Option<Script>,
    warnings: Vec<String>,
}

impl Job {
    /// Checks `workload` against the patterns `S`, and reads its profile or trace.
    ///
    /// A trace is translated into a new file in the folder `scratch`, which the job reads whenever
    /// it runs. The caller removes the folder afterwards.
    pub fn load<S: PatternSet>(workload: &Workload, scratch: &Path) -> Result<Self, Error> {
        let mut workload = workload.clone();
        let name = match &workload.source {
            Source::Pattern { name, .. } => name.clone(),
            Source::Trace { path, repeat } => {
                in_range("repeat", *repeat, 1, MAX_REPEAT)?;
                return match trace::open(path)? {
                    Opened::Trace(reader) => {
                        Self::of_trace(&workload, Script::translate(reader, scratch)?, *repeat)
                    }
                    Opened::Profile(_) => {
                        Self::load::<S>(&workload.as_churn_on(path, *repeat), scratch)
                    }
                };
            }
        };
        let unknown = || Error::key("pattern", format!("cannot be `{name}`: there is none such"));
        S::find(&name).ok_or_else(unknown)?.resolve(&mut workload)?;
        let mix = Mix::load(&workload.sizes)?;
        let shape = Shape::plain(&workload, &mix);
        let mut job = Self { workload, mix, shape, script: None, warnings: Vec::new() };
        job.shape = S::shape(&name, &job).ok_or_else(unknown)?;
        Ok(job)
    }

    fn of_trace(
        workload: &Workload,
        (script, summary): (Script, Summary),
        repeat: u64,
    ) -> Result<Self, Error> {
        let shape = Shape {
            needs: script.needs(&summary),
            threads: script.lanes,
            ops: Some(summary.allocations.saturating_mul(repeat)),
            live_bytes: summary.peak_live_bytes,
            own_bytes: script.own_bytes(),
            memory_limit: None,
        };
        let mix = Mix::load(&workload.sizes)?;
        Ok(Self {
            workload: workload.clone(),
            mix,
            shape,
            script: Some(script),
            warnings: summary.warnings,
        })
    }

    /// The start of the same job, with about `ops` allocations in all.
    #[must_use]
    pub fn shortened(mut self, ops: u64) -> Self {
        self.workload.ops = self.workload.ops.min(ops.div_ceil(self.workload.threads as u64));
        if let (Some(script), Source::Trace { repeat, .. }) =
            (&mut self.script, &mut self.workload.source)
        {
            script.shorten(2 * ops);
            *repeat = 1;
        }
        self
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
    /// until it is refused. After [`Prepared::start`], such a run maps and allocates nothing of
    /// its own until its last slice has ended.
    pub fn memory_limit(&self) -> Option<u64> {
        self.shape.memory_limit
    }

    /// What the user should be told, such as that a trace was cut off.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Generates the operations, to be run in `slices` parts. Neither the operations nor the
    /// checksum depend on that number. All the memory that this takes has been touched.
    pub fn prepare<S: PatternSet>(&self, slices: u32) -> Result<Prepared<S>, Failure> {
        Prepared::new(self, slices)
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

    /// An endless draw from the workload's `sizes`, decided by its seed and `thread`.
    pub fn sizes(&self, thread: usize) -> impl Iterator<Item = u32> {
        let mut rng = self.rng(thread);
        std::iter::repeat_with(move || self.mix.draw(&mut rng))
    }

    pub(crate) fn rng(&self, thread: usize) -> fastrand::Rng {
        let mut streams = fastrand::Rng::with_seed(self.workload.seed);
        streams.seed(streams.clone().u64(..) ^ (thread as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        streams.fork()
    }

    /// The blocks that a thread really keeps alive: no more than it allocates.
    pub(crate) fn live(&self) -> usize {
        self.workload.live.min(self.workload.ops) as usize
    }
}

impl Shape {
    /// The shape of a pattern in which each thread keeps `live` blocks to itself.
    fn plain(workload: &Workload, mix: &Mix) -> Self {
        let (min, max) = mix.bounds();
        let threads = workload.threads as u64;
        let live = workload.live.min(workload.ops);
        let tape = crate::engine::tape_len(workload.ops, live as usize) as u64;
        Self {
            needs: Needs {
                min_size: min.into(),
                max_size: max.into(),
                max_align: crate::engine::layout(max).align() as u64,
                realloc: false,
                cross_thread_frees: false,
                frames: false,
                traceable: false,
            },
            threads: workload.threads,
            ops: Some(threads * workload.ops),
            live_bytes: ((threads * live) as f64 * mix.mean()) as u64,
            own_bytes: threads * (16 * live + 8 * tape),
            memory_limit: None,
        }
    }
}
