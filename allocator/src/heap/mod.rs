//! [`Weir`]: a cache for each thread, in front of `msc` pools on one arena.
//!
//! | File | Job |
//! |---|---|
//! | `fast` | Pop and push on the thread's bins, inlined into the program |
//! | `checked` | With that feature: guards and poison, in front of `fast` |
//! | `slow` | Everything else that a call can need |
//! | `cache` | A thread's bins: refill and flush |
//! | `process` | What all threads share; start-up and `fork` |
//! | `threads` | Giving a thread its cache, and taking it back |
//! | `chosen` | Another class than `msc` for the whole program |
//! | `pressure` | What happens before a request is refused |

mod cache;
#[cfg(feature = "checked")]
pub(crate) mod checked;
mod chosen;
pub(crate) mod fast;
mod pressure;
mod process;
mod slow;
mod threads;

use core::alloc::{GlobalAlloc, Layout};

#[cfg(feature = "checked")]
pub(crate) use checked as front;
#[cfg(not(feature = "checked"))]
pub(crate) use fast as front;

use crate::params::Config;
use crate::{Arena, Checked, PoolStats};
use process::{ARENA, Process};

/// The allocator for a whole program.
///
/// ```
/// #[global_allocator]
/// static GLOBAL: weir_alloc::Weir = weir_alloc::Weir;
///
/// fn main() {
///     let numbers = vec![1u8; 1 << 20];
///     assert!(GLOBAL.arena().stats().in_use >= numbers.len());
/// }
/// ```
///
/// It reads its parameters at its first call: those in `WEIR_CONF_DEFAULT` when this crate was
/// compiled, and then those in `WEIR_CONF`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weir;

// SAFETY: a block is in one place at a time: a span's bits, one thread's bin, or the program. No
// path unwinds.
unsafe impl GlobalAlloc for Weir {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        front::alloc(layout)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the two contracts are the same.
        unsafe { front::free_sized(block, layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        front::alloc_zeroed(layout)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block and for the new layout.
        unsafe {
            front::realloc_sized(
                block,
                layout,
                Layout::from_size_align_unchecked(size, layout.align()),
            )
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
        &ARENA
    }

    /// The parameters that are in effect.
    pub fn config(&self) -> Config {
        Process::get().config
    }

    /// The sums over its pools. Blocks in the threads' caches count as used.
    pub fn stats(&self) -> PoolStats {
        Process::get().stats()
    }

    /// Gives the system all that it can: all but live blocks, the spans that they lie in, and other
    /// threads' caches. Says whether there was anything.
    pub fn trim(&self) -> bool {
        pressure::reclaim();
        ARENA.trim()
    }

    /// Sets the function that is called with a request's size before the request is refused. It
    /// runs with a permit and with no lock held, on one thread at a time, and may allocate and free.
    /// The request is then tried once more. If it panics, the program is aborted.
    pub fn set_low_memory_handler(&self, handler: Option<fn(usize)>) {
        pressure::set_handler(handler);
    }

    /// Checks its pools and its arena.
    pub fn check(&self) -> Checked {
        Process::get().check()
    }
}
