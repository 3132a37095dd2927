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
//! | Cargo feature | Effect |
//! |---|---|
//! | `allocator-api2` | Lets collections live in a pool |
//! | `checked` | Stops the program at more misuses of memory than every build does |
//! | `events` | Adds the event log |
//! | `exact-counts` | Counts the bytes that [`Weir`] allocates, which slows each allocation |
//! | `lock-stats` | Times the locks that threads share, for the harness |
//! | `portable` | Turns off all that is specific to a processor |
//! | `static-tls` | The fastest thread-local access, for a shared library that is loaded with the program |
//!
//! The glossary in `docs/architecture.md` defines the terms, such as arena, grain, span and buffer.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("weir needs 64-bit Linux");

// In the order of the layers: each uses only those before it.
mod error;
mod range;

#[macro_use]
mod arch;
mod os;

mod hash;
mod link;
mod misuse;
mod size_class;
mod word;

mod bins;

mod thread;

mod sync;

mod unwind;

mod events;

#[doc(hidden)] // Public for the benchmarks alone.
pub mod land;
pub mod params;

mod arena;

mod profile;

mod buffer;

pub mod pool;

pub mod collect;

pub mod classes;

mod heap;

#[cfg(test)]
mod fault_tests;

pub use arena::{Arena, ArenaStats, Counts, with_permit};
pub use error::{Checked, Error, Inconsistency};
pub use heap::{Breakdown, Statistics, StatisticsFormat, Weir};
pub use pool::{AllocationPoint, Pool, PoolStats};
pub use range::Range;

/// What `libweir.so` is made of, and what the harness predicts its behaviour from. It may change in any release.
#[doc(hidden)]
pub mod raw {
    /// Only the `checked` build has a quarantine.
    #[cfg(not(feature = "checked"))]
    pub fn empty_quarantine() {}
    pub use crate::classes::msc::slab::{fitted_footprint, standard_footprint};
    #[cfg(feature = "checked")]
    pub use crate::heap::checked::empty_quarantine;
    pub use crate::heap::entry::{
        alloc, calloc, free, malloc, malloc_from_cache, realloc, size_before_realloc, usable_size,
    };
    pub use crate::heap::usage::{Figures, Usage, figures, usage};
    pub use crate::heap::{set_keeps_everything, set_perturb_byte};
    pub use crate::os::{warn, without_cancellation};
    pub use crate::pool::point::inline::InlineHead;
    pub use crate::size_class::{
        MALLOC_ALIGN, MAX_FITTED_CLASSES, MAX_SMALL, MIN_FITTED, STANDARD_SIZES, slots_in_bin,
    };
    #[cfg(feature = "lock-stats")]
    pub use crate::{heap::lock_times, sync::LockTimes};
}
