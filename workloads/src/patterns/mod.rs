//! The synthetic patterns: workloads that are generated from a few settings and a seed.
//!
//! To add one, write a file that implements [`PreparedPattern`], and name it in the list below.
//! `requests.rs` is the shortest example. Patterns in other crates implement the simpler, public
//! [`Pattern`] instead.

mod batch;
mod churn;
mod custom;
mod false_sharing;
mod graph;
mod grow;
mod low_memory;
mod phases;
mod pipeline;
mod requests;
mod server;
mod set;
mod swell;
mod trees;

use crate::engine::{Context, Executor, Sequence};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::PatternInfo;
pub use custom::{LiveSet, Pattern};
pub use set::{Builtin, PatternSet, With};

set::builtin_patterns![
    churn::Churn,
    batch::Batch,
    swell::Swell,
    pipeline::Pipeline,
    server::Server,
    trees::Trees,
    grow::Grow,
    phases::Phases,
    false_sharing::FalseSharing,
    requests::Requests,
    low_memory::LowMemory,
    graph::Graph
];

/// A pattern. A value of the type holds the operations that were generated for one job.
trait PreparedPattern: Sized + 'static {
    /// The pattern's name, keys and defaults.
    fn info() -> PatternInfo;

    /// Corrects what is predicted of the job. `shape` starts as that of a pattern in which each
    /// thread keeps `live` blocks, and frees them itself.
    fn adjust_shape(_job: &Job, _shape: &mut Shape) {}

    /// Makes the random choices and the tables. This is not timed.
    fn prepare(job: &Job) -> Result<Self, Failure>;

    /// Starts the threads, on the heap in `context`.
    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure>;
}

/// Makes a worker for each thread that this process runs, by calling `new_worker` with the
/// thread's index.
fn one_per_thread<W>(
    job: &Job,
    new_worker: impl FnMut(usize) -> Result<W, Failure>,
) -> Result<Vec<W>, Failure> {
    let threads = match job.only_thread {
        Some(only) => only.index..only.index + 1,
        None => 0..job.workload.threads,
    };
    threads.map(new_worker).collect()
}

/// Random sizes for one thread, drawn from the job's `sizes`.
fn size_sequence(job: &Job, thread: usize) -> Result<Sequence<u32>, Failure> {
    let mut rng = job.rng(thread);
    Sequence::new(job.sequence_len(), 0, |_| job.mix.draw(&mut rng))
}
