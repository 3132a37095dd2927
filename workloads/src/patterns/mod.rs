//! The synthetic patterns. A new one is a file that implements [`Recipe`], and a line below.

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
mod trees;

use crate::engine::{Engine, Stage, Tape, tape_len};
use crate::job::Shape;
use crate::{Failure, Heap, Job, PatternInfo};
pub use custom::{LiveSet, Pattern};
pub use set::{Builtin, PatternSet, With};

set::builtin_patterns![
    churn::Churn,
    batch::Batch,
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

/// A pattern, prepared for one job.
trait Recipe: Sized + 'static {
    fn info() -> PatternInfo;

    /// Says how the job differs from one in which each thread keeps `live` blocks to itself.
    fn reshape(_job: &Job, _shape: &mut Shape) {}

    fn prepare(job: &Job) -> Result<Self, Failure>;

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure>;
}

/// Prepares one member for each of the job's threads.
fn members<M>(job: &Job, new: impl FnMut(usize) -> Result<M, Failure>) -> Result<Vec<M>, Failure> {
    (0..job.workload.threads).map(new).collect()
}

/// One thread's draw from the job's `sizes`.
fn size_tape(job: &Job, thread: usize) -> Result<Tape<u32>, Failure> {
    let mut rng = job.rng(thread);
    Tape::new(tape_len(job.workload.ops, job.live()), 0, |_| job.mix.draw(&mut rng))
}
