//! Fuzzes the allocator, by reading the input's bytes as a series of operations on it.
//!
//! `program` turns bytes into choices and keeps the live blocks. `pools` and `heap` say which
//! operations there are. The oracle is the *shadow* from the allocator's own tests: a separate
//! record of the live blocks, which panics if a block is misaligned, overlaps another, or changes
//! while it is live.

mod heap;
mod pools;
mod program;
#[path = "../../../allocator/tests/common/shadow.rs"]
mod shadow;

pub use heap::heap;
pub use pools::pools;
