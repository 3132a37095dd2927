//! The parts from which patterns and trace replay are built.
//!
//! | Module | What it provides |
//! |---|---|
//! | `executor` | The interface of a started workload, and what it is given and returns |
//! | `threads` | Starting a thread, and catching its panic |
//! | `affinity` | Keeping sleeping threads on separate cores |
//! | `thread_pool` | Threads that run each slice together; most patterns use it |
//! | `mapped_array` | Tables that take no memory from `malloc` |
//! | `sequence` | Random choices that are generated before the timing starts |
//! | `canary` | Marks in a block that show whether it was overwritten |
//! | `checked_heap` | Allocating and freeing blocks that carry canaries |
//! | `node` | Blocks that point to each other |

mod affinity;
pub(crate) mod canary;
mod checked_heap;
mod executor;
mod mapped_array;
mod node;
mod sequence;
mod thread_pool;
mod threads;

pub(crate) use affinity::Affinity;
pub use affinity::Cores;
pub(crate) use checked_heap::{CheckedThreadHeap, Slot, SparseBlock, layout_for};
pub(crate) use executor::{Context, Executor, OnlyThread, Slice, Step, Totals};
pub use executor::{Hooks, NoHooks, Outcome};
pub(crate) use mapped_array::MappedArray;
pub use node::Node;
pub(crate) use node::{NODE_ALIGN, NODE_SIZE, NodeHeap};
pub(crate) use sequence::{Replacement, Sequence, sequence_len};
pub(crate) use thread_pool::{ThreadPool, Worker};
pub(crate) use threads::{cannot_start_thread, catch_panic, thread_builder};
