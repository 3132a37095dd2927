//! Allocation patterns, size mixes and trace replay for any heap.
//!
//! A [`Workload`] describes what to run: a synthetic pattern, or a trace of a real program. A
//! [`Heap`] is the allocator to run it on. A workload goes through four steps, so that only the
//! last is timed:
//!
//! | Step | Where | What it does |
//! |---|---|---|
//! | [`Job::load`] | Once, in any process | Validates a [`Workload`] and reads its profile or trace |
//! | [`Job::prepare`] | In the process that measures | Generates the operations, in mappings of their own |
//! | [`Prepared::start`] | Once the heap is set up | Starts the threads |
//! | [`Run::slice`] | As often as there are slices | Does the work, and times it |
//!
//! A *slice* is one of the equal parts into which a run is cut. Runs on several heaps can take
//! turns slice by slice, so that a change in the machine's speed affects them all alike.
//!
//! ```
//! use weir_workloads::{Builtin, Global, Job, NoHooks, PatternSet, Workload};
//!
//! static HEAP: Global<std::alloc::System> = Global(std::alloc::System);
//!
//! let mut workload = Workload::pattern(&Builtin::find("churn").unwrap());
//! workload.ops = 20_000;
//! let job = Job::load::<Builtin>(&workload, &std::env::temp_dir())?;
//! let mut run = job.prepare::<Builtin>(4)?.start(&HEAP, NoHooks)?;
//! let mut time = std::time::Duration::ZERO;
//! for _ in 0..4 {
//!     time += run.slice()?;
//! }
//! assert_eq!(run.finish()?.ops, 20_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// The modules are layers: each uses only those above it in this list.

mod error;

mod sync;

mod spec;

mod input;

mod sizes;

#[doc(hidden)] // For the harness alone.
pub mod trace;

mod heap;

mod engine;

mod replay;

mod job;

mod patterns;

mod load;

mod run;

pub use engine::{Hooks, NoHooks, Node, Outcome};
pub use error::{Error, Failure};
pub use heap::{Global, GlobalThread, Heap, Needs, ThreadHeap};
pub use job::Job;
pub use patterns::{Builtin, LiveSet, Pattern, PatternSet, With};
pub use run::{Prepared, Run};
pub use spec::{Key, KeyKind, MAX_BLOCK_SIZE, MAX_LIVE, MAX_OPS, MAX_THREADS};
pub use spec::{PatternInfo, Sizes, Source, Value, Workload};
#[doc(hidden)] // For the harness alone.
pub use {
    engine::Cores,
    heap::{Latencies, NullHeap, Watch, Watched},
    input::decode,
};
