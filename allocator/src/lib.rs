//! A fast memory allocator with pool classes, allocation buffers and a low-memory reservoir.
//!
//! | To | Use |
//! |---|---|
//! | Replace a program's allocator | [`Weir`] |
//! | Give some data a pool of its own | [`Arena`], [`Pool`], [`AllocationPoint`] and [`classes`] |
//! | Keep memory for emergencies | [`Arena::set_reservoir_limit`], [`with_permit`] and [`Weir::set_low_memory_handler`] |
//! | Have objects collected | [`classes::Ams`] and [`collect`] |
//! | Write a pool class | The traits in [`pool`] |
//!
//! The feature `allocator-api2` lets collections live in a pool, `events` adds the event
//! log, `checked` catches misuse, and `portable` turns off all that
//! is specific to a processor.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("weir needs 64-bit Linux");

// In the order of the layers: each uses only those before it.
mod error;
mod range;

mod arch;
mod os;

mod link;
mod sync;
mod thread;

mod events;

#[doc(hidden)] // Public for the benchmarks alone.
pub mod land;
pub mod params;

mod arena;

mod buffer;

pub mod pool;

pub mod collect;

pub mod classes;

mod heap;

#[cfg(test)]
mod fault_tests;

pub use arena::{Arena, ArenaStats, Counts, with_permit};
pub use error::{Checked, Error, Inconsistency};
pub use heap::Weir;
pub use pool::{AllocationPoint, Pool, PoolStats};
pub use range::Range;

/// What `libweir.so` is made of. It may change in any release.
#[doc(hidden)]
pub mod raw {
    pub use crate::heap::front::{alloc, alloc_zeroed, free, malloc, realloc, usable_size};
}
