//! What a workload asks of a heap.
//!
//! Some heaps serve only one size, or only one thread. The harness compares a workload's [`Needs`]
//! with what each heap can do, and skips the pairs that cannot work.

use serde::{Deserialize, Serialize};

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
    /// Whether every block lies in a frame: a scope whose blocks are freed together. A heap that
    /// frees only by frames can then run the workload.
    pub frames: bool,
    /// Whether every block is a [`Node`](crate::Node) whose pointers a collector can follow.
    pub traceable: bool,
}

impl Needs {
    /// The size of every block, if they all have the same.
    pub fn one_size(&self) -> Option<u64> {
        (self.min_size == self.max_size).then_some(self.min_size)
    }
}
