//! The process's heap, [`Weir`]: a cache for each thread, in front of a few `msc` pools on one arena.
//!
//! Each file uses only those above it.
//!
//! | File | Job |
//! |---|---|
//! | `perturb` | Filling blocks with a pattern, for glibc's `M_PERTURB` |
//! | `standalone` | Serving a thread while a `fork` keeps it out of the heap |
//! | `shards` | The arena, and the `msc` pools that threads spread over |
//! | `borrowing` | Moving free memory between shards |
//! | `configured_pool` | Another class than `msc` for the whole program |
//! | `rates` | The chances that a block is sampled or guarded |
//! | `cache` | A thread's bins: refill and flush |
//! | `process` | The settings, which are read at the first call |
//! | `guards` | Blocks between pages that cannot be touched |
//! | `verify` | Checking a pointer that the program frees |
//! | `samples`, `profiling` | Sampled blocks; the ways to get a heap profile |
//! | `registry` | The list of all caches |
//! | `usage` | The heap's figures, also during a `fork` |
//! | `breakdown`, `statistics` | Where its memory is; that as text |
//! | `pressure` | Reading the soft limit |
//! | `decay`, `purge_thread` | Giving back what has lain unused; the thread that does so |
//! | `low_memory` | The program's low-memory handler |
//! | `fork` | The fork handlers |
//! | `threads` | A thread's first call and its exit |
//! | `reclaim` | Taking cached memory back |
//! | `picking` | Which new blocks are sampled or guarded |
//! | `unload` | `dlclose` of a library that has the allocator in it |
//! | `slow` | All that a call can need beyond its bin |
//! | `fast` | Pop and push on the bins, inlined into the program |
//! | `counted` | With the feature `exact-counts`: counts each allocation of `fast` |
//! | `checked` | With that feature: guards and poison, in front of `fast` |

mod borrowing;
mod breakdown;
mod cache;
#[cfg(feature = "checked")]
pub(crate) mod checked;
mod configured_pool;
#[cfg(feature = "exact-counts")]
pub(crate) mod counted;
mod decay;
pub(crate) mod fast;
mod fork;
mod guards;
mod low_memory;
#[cfg(test)]
mod misuse_tests;
mod perturb;
mod picking;
mod pressure;
mod process;
mod profiling;
mod purge_thread;
mod rates;
mod reclaim;
mod registry;
mod samples;
mod shards;
mod slow;
mod standalone;
mod statistics;
mod threads;
mod unload;
pub(crate) mod usage;
mod verify;

use core::alloc::{GlobalAlloc, Layout};

// `entry` is the module whose functions the program's calls reach first.
#[cfg(feature = "checked")]
pub(crate) use checked as entry;
#[cfg(not(feature = "checked"))]
pub(crate) use unchecked as entry;

// `unchecked` is the module that serves them, with or without `checked` in front of it.
#[cfg(feature = "exact-counts")]
pub(crate) use counted as unchecked;
#[cfg(not(feature = "exact-counts"))]
pub(crate) use fast as unchecked;

pub use breakdown::Breakdown;
pub use statistics::{Statistics, StatisticsFormat};

use crate::params::Config;
use crate::sync::gate;
use crate::{Arena, Checked, PoolStats};
use process::Process;
use shards::ARENA;

/// The allocator for a whole program.
///
/// ```
/// #[global_allocator]
/// static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;
///
/// fn main() {
///     GLOBAL.set_low_memory_handler(Some(|size| eprintln!("no memory for {size} bytes")));
///     println!("on {}, with `{}`", weir_alloc::Weir::ARCH, GLOBAL.config());
///
///     let numbers = vec![1u8; 1 << 20];
///     assert!(GLOBAL.stats().total_size >= numbers.len());
///     assert!(GLOBAL.arena().stats().in_use >= numbers.len());
///     assert!(GLOBAL.breakdown().live >= numbers.len());
///
///     if GLOBAL.config().get(&weir_alloc::params::SAMPLE_EVERY) > 0 {
///         GLOBAL.write_profile("heap.pb.gz").unwrap();
///     }
///
///     drop(numbers);
///     assert!(GLOBAL.trim());
///     GLOBAL.check().unwrap();
/// }
/// ```
///
/// The examples of its methods are all here. It reads its parameters at its first call: those in
/// `WEIR_CONF_DEFAULT` when this crate was compiled, and then those in `WEIR_CONF`. An allocation
/// fails, with a null pointer, at the commit limit or when the system gives no memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weir;

// SAFETY: a block is in one place at a time: a span's bits, one thread's bin, or the program. No
// path unwinds.
unsafe impl GlobalAlloc for Weir {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        entry::alloc(layout)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { entry::free_sized(block, layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        entry::alloc_zeroed(layout)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block and for the new layout.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, layout.align());
            entry::realloc_sized(block, layout, new)
        }
    }
}

impl Weir {
    /// Which fast path was compiled: `x86-64`, `aarch64` or `portable`.
    pub const ARCH: &str = crate::arch::NAME;

    /// Its arena, with the commit limit and the reservoir. A program's own pools can share it, but
    /// only the allocator's are safe to use in the child of a `fork`.
    pub fn arena(&self) -> &'static Arena {
        Process::get();
        // So the program's pools can get at what the thread caches hold, before they refuse.
        ARENA.set_reclaim_hook(reclaim::try_reclaim_all);
        &ARENA
    }

    /// The parameters that are in effect.
    pub fn config(&self) -> Config {
        Process::get().config
    }

    /// The sums over its pools. Blocks in the threads' caches count as used. The bytes allocated
    /// are counted only with the feature `exact-counts`.
    pub fn stats(&self) -> PoolStats {
        Process::get();
        usage::figures().pools
    }

    /// Where its memory is: in live blocks, in caches, free in spans, and so on.
    pub fn breakdown(&self) -> Breakdown {
        Process::get();
        breakdown::read().parts
    }

    /// The breakdown with a row for each size class, to be written as text, as JSON or for
    /// Prometheus.
    pub fn statistics(&self) -> Statistics {
        Process::get();
        Statistics::now()
    }

    /// Gives the system every page that has no live block in it, and empties every thread's cache
    /// for that. Says whether there was anything.
    pub fn trim(&self) -> bool {
        let Some(_pass) = gate::try_enter() else { return false };
        reclaim::trim()
    }

    /// Sets the function that is called with a request's size before the request is refused. It
    /// runs with a permit and with no lock held, on one thread at a time, and may allocate and free.
    /// The request is then tried once more. If it panics, the program is aborted.
    pub fn set_low_memory_handler(&self, handler: Option<fn(usize)>) {
        low_memory::set_handler(handler);
    }

    /// Writes the heap profile in pprof's format, with gzip's framing if the path ends in `.gz`. The
    /// file is whole or absent.
    ///
    /// # Errors
    ///
    /// `ENODATA` unless `sample_every` is set, `EEXIST` if the path names something other than a
    /// regular file, or the system's error. It also writes one line to standard error.
    pub fn write_profile(&self, path: impl AsRef<std::path::Path>) -> std::io::Result<()> {
        profiling::write_to(path.as_ref().as_os_str().as_encoded_bytes())
    }

    /// Checks its pools and its arena.
    ///
    /// # Errors
    ///
    /// The first inconsistency that it finds, which means that memory was corrupted.
    pub fn check(&self) -> Checked {
        Process::get().check()
    }
}

/// Fills freed blocks with `byte`, and new ones with its complement; 0 turns that off. Each other
/// thread follows from its next slow path.
pub fn set_perturb_byte(byte: u8) {
    perturb::set(byte);
    cache::request_flushes();
    if let Some(_pass) = gate::try_enter() {
        reclaim::do_due_work(cache::current());
    }
}

/// The times of the arena's lock, which all threads share, and the time that threads have waited for
/// the shards' locks.
#[cfg(feature = "lock-stats")]
pub fn lock_times() -> (crate::sync::LockTimes, core::time::Duration) {
    let shard_wait_ns = shards::all().map(|shard| shard.lock_times().waited_ns).sum();
    (ARENA.lock_times(), core::time::Duration::from_nanos(shard_wait_ns))
}

/// Sets whether free memory stays with the heap until it is trimmed.
pub fn set_keeps_everything(keeps_everything: bool) {
    ARENA.set_keeps_everything(keeps_everything);
}
