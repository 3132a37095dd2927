//! The arena: memory in grains for all pools, under one commit limit and with one reservoir.
//!
//! | File | Job |
//! |---|---|
//! | This one | [`Arena`]: what programs call |
//! | `internal` | What else this crate's pools and heap call |
//! | `purging` | What the heap calls to give memory back |
//! | `locking` | Taking the lock, and making system calls outside it |
//! | `state` | What the lock guards |
//! | `space` | Mapping, handing out, purging and unmapping memory |
//! | `reservoir` | Memory that is kept for requests with a permit |
//! | `pool_list` | The pools that are trimmed before a refusal |
//! | `growth` | Enlarging a range by moving its pages |
//! | `paging`, `advice`, `retention` | Where to ask for huge pages; how long to keep free memory |
//! | `headroom` | How much free memory to keep under a soft limit |
//! | `zeroing` | Blocks that must read as zeros |
//! | `map`, `span` | From an address to its span's descriptor |
//! | `grant`, `stats` | The types of requests, answers and figures |
//! | `heap_count` | The bytes that the process's heap has allocated |

mod advice;
mod grant;
mod growth;
mod headroom;
pub(crate) mod heap_count;
mod internal;
mod locking;
pub(crate) mod map;
mod paging;
mod pool_list;
mod purging;
mod reservoir;
mod retention;
mod space;
pub(crate) mod span;
mod state;
mod stats;
#[cfg(test)]
mod tests;
mod zeroing;

use core::fmt;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicIsize, AtomicPtr};

pub(crate) use grant::{Density, Grant, MAX_REQUEST, grain, node_block};
pub(crate) use paging::HUGE_PAGE;
pub(crate) use pool_list::{PoolMapping, lock_unless_stuck};
pub(crate) use retention::Purger;
pub(crate) use space::{map_and_cover, take_aligned};
pub(crate) use state::CONTROL_SLOT;
pub use stats::{ArenaStats, Counts};
pub(crate) use zeroing::MIN_SPARSE_ZEROED;

use crate::arch::CacheLine;
use crate::error::{Checked, Error};
use crate::events::logged;
use crate::os;
use crate::params::{self, Config};
use crate::range::{Range, align_up};
use crate::sync::Lock;
use crate::thread::Flag;
use locking::Published;
use paging::HugePages;
use pool_list::PoolList;
use state::State;

/// Runs `work` with a permit: if an arena cannot serve this thread, its reservoir does.
///
/// [`Arena`] has an example.
pub fn with_permit<T>(work: impl FnOnce() -> T) -> T {
    Flag::PERMIT.with_value(true, work)
}

/// Runs `work` with no permit. It is for memory that is welcome but not needed, and so is not worth
/// the reservoir's.
pub(crate) fn without_permit<T>(work: impl FnOnce() -> T) -> T {
    Flag::PERMIT.with_value(false, work)
}

/// A source of memory for pools. It gets memory from the system, hands it out in grains, keeps the
/// total under a commit limit, and holds a reservoir for emergencies. Threads can share it.
///
/// ```
/// use weir_alloc::params::{COMMIT_LIMIT, Config, RESERVOIR};
/// use weir_alloc::{Arena, Error, with_permit};
///
/// let config = Config::new().with(&COMMIT_LIMIT, 8 << 20)?.with(&RESERVOIR, 1 << 20)?;
/// let arena = Arena::new(&config);
///
/// let range = arena.alloc(100).unwrap();
/// assert_eq!(range.size(), arena.grain());
/// // SAFETY: the range is from this arena, and is not used again.
/// unsafe { arena.free(range) };
/// assert!(arena.trim());
///
/// // Once the commit limit is reached, only a request with a permit is served.
/// while arena.alloc(64 << 10).is_ok() {}
/// assert_eq!(arena.alloc(512 << 10), Err(Error::CommitLimit));
/// assert!(with_permit(|| arena.alloc(512 << 10)).is_ok());
/// assert_eq!(arena.stats().reservoir_withdrawals, 1);
/// assert!(arena.ensure_reservoir_full().is_err());
///
/// arena.set_reservoir_limit(0).unwrap();
/// arena.check().unwrap();
/// # Ok::<(), weir_alloc::params::ConfigError>(())
/// ```
///
/// The examples of its methods are all here.
pub struct Arena {
    published: Published,
    buffers: BufferCount,
    /// Whether it is the process's arena, whose lock is only taken inside the fork gate.
    is_behind_gate: bool,
    /// Null, or a `fn()` that takes back what the thread caches hold.
    reclaim_hook: AtomicPtr<()>,
    state: Lock<State>,
    pools: Lock<PoolList>,
    #[cfg(feature = "events")]
    pub(crate) log: crate::events::Log,
}

/// The number of mutator buffers. It is kept outside the lock, so that threads can start and exit
/// without taking that.
struct BufferCount {
    count: AtomicIsize,
    /// Whether there is a reservoir, whose limit depends on the count.
    affects_reservoir: AtomicBool,
    _line: CacheLine,
}

impl Arena {
    /// An arena that has no memory yet, but for its reservoir. It reads `commit_limit`,
    /// `reservoir`, `purge_delay` and `huge_pages`. If the reservoir cannot be filled, the first
    /// request fails.
    pub fn new(config: &Config) -> Self {
        let arena = Self::unconfigured();
        arena.configure(config);
        arena
    }

    /// An arena that writes each call of its own and of its pools to `file`. The calls of their
    /// buffers are by far the most, and are written only if `with_buffers`. The log is whole once
    /// the arena is dropped. Logged calls run one at a time. `examples/event_log.rs` uses it.
    #[cfg(feature = "events")]
    pub fn with_log(config: &Config, file: std::fs::File, with_buffers: bool) -> Self {
        use crate::events::Switch;
        let mut arena = Self::unconfigured();
        arena.log.start(file, if with_buffers { Switch::Buffers } else { Switch::Calls });
        logged!(arena, Calls, arena.configure(config), |_| "arena_new {config}");
        arena
    }

    const fn unconfigured() -> Self {
        Self {
            published: Published::new(),
            buffers: BufferCount {
                count: AtomicIsize::new(0),
                affects_reservoir: AtomicBool::new(false),
                _line: CacheLine,
            },
            is_behind_gate: false,
            reclaim_hook: AtomicPtr::new(core::ptr::null_mut()),
            state: Lock::new(State::new()),
            pools: Lock::new(PoolList::new()),
            #[cfg(feature = "events")]
            log: crate::events::Log::off(),
        }
    }

    /// The arena of the process's heap, which must be configured before its first use.
    pub(crate) const fn for_process() -> Self {
        let mut arena = Self::unconfigured();
        arena.is_behind_gate = true;
        arena
    }

    pub(crate) fn configure(&self, config: &Config) {
        const CHOICES: [HugePages; 3] = [HugePages::Auto, HugePages::Always, HugePages::Never];
        self.with_state(|State { space, .. }| {
            space.commit_limit = match config.size(&params::COMMIT_LIMIT) {
                0 => usize::MAX,
                limit => limit,
            };
            space.retention.delay = config.get(&params::PURGE_DELAY);
            space.paging.choice = CHOICES[config.size(&params::HUGE_PAGES)];
            space.paging.heap_limit = match config.size(&params::HUGE_PAGES_LIMIT) {
                0 => None,
                limit => Some(limit),
            };
            space.retention.spare_ratio = config.ratio(&params::SPARE_RATIO);
            // Only the process's arena maps its first few MiB in small steps. Another may be logged
            // or replayed, and the same calls must then give the same layout.
            if !self.is_behind_gate {
                space.skip_steps();
            } else {
                space.retention.purger = Purger::None;
            }
        });
        // If it cannot be filled, the first request says so.
        let _ = self.set_reservoir_limit(config.size(&params::RESERVOIR));
    }

    /// The unit of its memory: 16 KiB, or the page if that is larger.
    pub fn grain(&self) -> usize {
        grain()
    }

    /// Gives at least `size` bytes, in whole grains.
    ///
    /// # Errors
    ///
    /// [`Error::CommitLimit`] if the memory would pass the limit or is kept for the reservoir, and
    /// [`Error::System`] if the system gives none.
    pub fn alloc(&self, size: usize) -> Result<Range, Error> {
        logged!(
            self,
            Calls,
            self.grant(size, 1, Density::Dense).map(|grant| grant.range),
            |range| "arena_alloc {size} {:x}",
            range.map_or(0, |range| range.base)
        )
    }

    /// As [`alloc`](Self::alloc), with an alignment, and saying which part is zero.
    pub(crate) fn grant(
        &self,
        size: usize,
        align: usize,
        density: Density,
    ) -> Result<Grant, Error> {
        if size > MAX_REQUEST || align > MAX_REQUEST {
            return Err(Error::System);
        }
        let size = align_up(size.max(1), grain());
        let align = align.max(grain());
        match self.grant_from_space(size, align, density) {
            Err(error) if Flag::PERMIT.is_set() => {
                let withdraw = |State { space, reservoir, .. }: &mut State| {
                    reservoir.withdraw(space, size, align)
                };
                self.with_state(withdraw).ok_or(error)
            }
            result => result,
        }
    }

    /// Takes grains back. They need not be all of what one call gave. It never fails.
    ///
    /// # Safety
    /// The range is whole grains from this arena, and is not used again.
    pub unsafe fn free(&self, range: Range) {
        // SAFETY: the caller's promise.
        let free = || unsafe { self.free_all([range]) };
        logged!(self, Calls, free(), |_| "arena_free {} {:x}", range.size(), range.base);
    }

    /// Takes several ranges back under one lock.
    ///
    /// # Safety
    /// As for [`free`](Self::free). The iterator does not call the arena.
    pub(crate) unsafe fn free_all(&self, ranges: impl IntoIterator<Item = Range>) {
        let now = os::now();
        self.with_state(|state| {
            for range in ranges {
                debug_assert_eq!(range.aligned_part(grain()), range);
                // SAFETY: the caller's promise.
                unsafe { state.give(range) };
            }
            state.release_excess(now);
        });
    }

    /// Gives all spare memory back to the system now. Says whether there was any.
    pub fn trim(&self) -> bool {
        let trim = || {
            let spare_before = self.with_state(|State { space, .. }| {
                space.request_purge(usize::MAX);
                space.backed_free()
            });
            self.stats().spare < spare_before
        };
        logged!(self, Calls, trim(), |_| "arena_trim")
    }

    /// Sets the reservoir's limit, rounded up to grains, and fills it.
    ///
    /// # Errors
    ///
    /// As for [`alloc`](Self::alloc). The limit then still holds, and requests without a permit are
    /// refused until it is met.
    pub fn set_reservoir_limit(&self, size: usize) -> Result<(), Error> {
        let set = |state: &mut State| {
            state.reservoir.requested = align_up(size.min(MAX_REQUEST), grain());
            self.buffers.affects_reservoir.store(size > 0, SeqCst);
            state.resize_reservoir(self.buffers.count.load(SeqCst))
        };
        let set_and_fill = || self.with_state(set).or_else(|_| self.fill_reservoir_after_reclaim());
        logged!(self, Calls, set_and_fill(), |_| "reservoir_limit {size}")
    }

    /// Tops the reservoir up to its limit.
    ///
    /// # Errors
    ///
    /// As for [`alloc`](Self::alloc). The reservoir keeps what it did get.
    pub fn ensure_reservoir_full(&self) -> Result<(), Error> {
        let fill = |state: &mut State| state.reservoir.ensure_full(&mut state.space);
        let ensure = || self.with_state(fill).or_else(|_| self.fill_reservoir_after_reclaim());
        logged!(self, Calls, ensure(), |_| "reservoir_fill")
    }

    /// The second try at filling the reservoir, with what pools and thread caches can spare.
    #[cold]
    fn fill_reservoir_after_reclaim(&self) -> Result<(), Error> {
        self.reclaim();
        self.with_state(|state| state.reservoir.ensure_full(&mut state.space))
    }

    /// Its statistics: sizes of memory, and counts of traffic.
    pub fn stats(&self) -> ArenaStats {
        let mut stats = self.with_state(|state| state.stats());
        if self.is_behind_gate {
            stats.counts = stats.counts.with_heap_allocations();
        }
        stats
    }

    /// Checks its lands, its sums and its reservoir.
    ///
    /// # Errors
    ///
    /// The first inconsistency that it finds, which means that memory was corrupted.
    pub fn check(&self) -> Checked {
        self.with_state(|state| {
            state.space.check()?;
            state.reservoir.check()
        })
    }

    /// Unmaps all but the grains that were never freed.
    ///
    /// # Safety
    /// Neither the arena nor any of its pools is used again.
    pub(crate) unsafe fn unmap_all(&self) {
        // SAFETY: the caller's promise.
        self.with_state(|state| unsafe { state.unmap_all() });
    }
}

impl fmt::Debug for Arena {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt(f)
    }
}

/// Grains that were never freed stay mapped.
impl Drop for Arena {
    fn drop(&mut self) {
        logged!(self, Calls, (), |_| "arena_drop");
        // SAFETY: its pools borrow it, and so are gone.
        unsafe { self.unmap_all() };
    }
}
