//! The arena: memory in grains for all pools, under one commit limit and with one reservoir.

pub(crate) mod map;
mod paging;
mod reservoir;
mod retention;
mod space;
pub(crate) mod span;
mod stats;
#[cfg(test)]
mod tests;
mod zeroing;

use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub(crate) use paging::Density;
pub(crate) use space::node_block;
pub use stats::{ArenaStats, Counts};

use crate::arch::CacheLine;
use crate::error::{Checked, Error};
use crate::events::logged;
use crate::land::{Land, Store};
use crate::os;
use crate::params::{self, Config};
use crate::range::{Range, align_up};
use crate::sync::Lock;
use crate::thread::Flag;
use paging::HugePages;
use reservoir::Reservoir;
use retention::NEVER;
use space::Space;

/// The size of a buffer's descriptor, which keeps two threads' descriptors apart.
pub(crate) const CONTROL_SLOT: usize = 2 * align_of::<CacheLine>();
/// More than any machine can map. Refusing it early keeps all sums of sizes from overflowing.
pub(crate) const MAX_REQUEST: usize = 1 << 48;

#[inline]
pub(crate) fn grain() -> usize {
    os::page_size().max(map::GRANULE)
}

/// Runs `work` with a permit: if an arena cannot serve this thread, its reservoir does.
pub fn with_permit<T>(work: impl FnOnce() -> T) -> T {
    Flag::PERMIT.with_value(true, work)
}

/// For memory that is welcome but not needed, and so not worth the reservoir's.
pub(crate) fn without_permit<T>(work: impl FnOnce() -> T) -> T {
    Flag::PERMIT.with_value(false, work)
}

/// Memory from an arena. All but its first `dirty` bytes are zero.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub range: Range,
    pub dirty: usize,
}

/// A source of memory for pools.
///
/// ```
/// use weir_alloc::params::{COMMIT_LIMIT, Config, RESERVOIR};
/// use weir_alloc::{Arena, with_permit};
///
/// let arena = Arena::new(&Config::new().with(&COMMIT_LIMIT, 8 << 20)?.with(&RESERVOIR, 1 << 20)?);
/// while arena.alloc(64 << 10).is_ok() {}
/// assert!(with_permit(|| arena.alloc(512 << 10)).is_ok());
/// # Ok::<(), weir_alloc::params::ConfigError>(())
/// ```
pub struct Arena {
    /// Copies of what the state has, for those who must not wait for its lock.
    is_reservoir_depleted: AtomicBool,
    deadline: AtomicU64,
    early_purges: AtomicU32,
    /// Takes back what the layers below cache. It is called with no lock held.
    reclaim: fn(),
    state: Lock<State>,
    #[cfg(feature = "events")]
    pub(crate) log: crate::events::Log,
}

struct State {
    _apart: CacheLine,
    space: Space,
    reservoir: Reservoir,
    control: Store<CONTROL_SLOT>,
    counts: Counts,
}

impl State {
    /// Only a request with a permit may leave the reservoir short.
    fn admit(&mut self) -> Result<(), Error> {
        if self.reservoir.missing() == 0 || Flag::PERMIT.is_set() {
            return Ok(());
        }
        self.reservoir.ensure_full(&mut self.space)
    }

    fn settle(&mut self) {
        let space = &mut self.space;
        let excess = space.retention.after_free(space.in_use, space.spare.size(), os::now());
        space.purge(excess);
    }

    fn fit_reservoir(&mut self) -> Result<(), Error> {
        self.reservoir.shrink_to(&mut self.space, self.reservoir.limit());
        self.reservoir.ensure_full(&mut self.space)
    }
}

impl Arena {
    /// An arena that has no memory yet, but for its reservoir. It reads `commit_limit`,
    /// `reservoir`, `purge_delay` and `huge_pages`.
    pub fn new(config: &Config) -> Self {
        let arena = Self::with_hook(|| ());
        arena.configure(config);
        arena
    }

    /// An arena that writes each call of its own and of its pools to `file`. The calls of their
    /// buffers are by far the most, and are written only if `with_buffers`. The log is whole once
    /// the arena is dropped. Logged calls run one at a time.
    #[cfg(feature = "events")]
    pub fn with_log(config: &Config, file: std::fs::File, with_buffers: bool) -> Self {
        use crate::events::Switch;
        let mut arena = Self::with_hook(|| ());
        arena.log.start(file, if with_buffers { Switch::Buffers } else { Switch::Calls });
        logged!(arena, Calls, arena.configure(config), |_| "arena_new {config}");
        arena
    }

    pub(crate) const fn with_hook(reclaim: fn()) -> Self {
        let (space, reservoir) = (Space::new(), Reservoir::new());
        let state = State {
            _apart: CacheLine,
            space,
            reservoir,
            control: Store::new(),
            counts: Counts::ZERO,
        };
        Self {
            is_reservoir_depleted: AtomicBool::new(false),
            deadline: AtomicU64::new(NEVER),
            early_purges: AtomicU32::new(0),
            reclaim,
            state: Lock::new(state),
            #[cfg(feature = "events")]
            log: crate::events::Log::off(),
        }
    }

    pub(crate) fn configure(&self, config: &Config) {
        self.with_state(|State { space, .. }| {
            space.limit = config.size(&params::COMMIT_LIMIT).wrapping_sub(1).saturating_add(1);
            space.retention.delay = config.get(&params::PURGE_DELAY);
            space.paging.choice = [HugePages::Auto, HugePages::Always, HugePages::Never]
                [config.size(&params::HUGE_PAGES)];
        });
        // If it cannot be filled, the first request says so.
        let _ = self.set_reservoir_limit(config.size(&params::RESERVOIR));
    }

    #[inline]
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = work(&mut state);
        // Every refill reads these, so they are written only when they change.
        if self.is_reservoir_depleted.load(Relaxed) != state.reservoir.is_depleted {
            self.is_reservoir_depleted.store(state.reservoir.is_depleted, Relaxed);
        }
        if self.deadline.load(Relaxed) != state.space.retention.deadline {
            self.deadline.store(state.space.retention.deadline, Relaxed);
        }
        if self.early_purges.load(Relaxed) != state.space.retention.early_purges {
            self.early_purges.store(state.space.retention.early_purges, Relaxed);
        }
        result
    }

    /// The unit of its memory: 16 KiB, or the page if that is larger.
    pub fn grain(&self) -> usize {
        grain()
    }

    /// Gives at least `size` bytes, in whole grains.
    pub fn alloc(&self, size: usize) -> Result<Range, Error> {
        logged!(
            self,
            Calls,
            self.grant(size, 1, Density::Dense).map(|grant| grant.range),
            |range| "arena_alloc {size} {:x}",
            range.map_or(0, |it| it.base)
        )
    }

    pub(crate) fn grant(&self, size: usize, align: usize, fill: Density) -> Result<Grant, Error> {
        if size > MAX_REQUEST || align > MAX_REQUEST {
            return Err(Error::System);
        }
        let (size, align) = (align_up(size.max(1), grain()), align.max(grain()));
        self.with_state(|state| {
            state.admit()?;
            state.space.take(size, align, fill).or_else(|error| {
                let permitted = Flag::PERMIT.is_set();
                permitted
                    .then(|| state.reservoir.withdraw(&mut state.space, size, align))
                    .flatten()
                    .ok_or(error)
            })
        })
    }

    /// Gives whole grains only if that commits no more memory.
    pub(crate) fn grant_spare(&self, size: usize, align: usize) -> Option<Grant> {
        self.with_state(|state| {
            state.admit().ok().and_then(|()| state.space.take_spare(size, align.max(grain())))
        })
    }

    /// Gives exactly these grains, if they are free.
    pub(crate) fn grant_at(&self, range: Range) -> bool {
        self.with_state(|state| state.admit().is_ok() && state.space.take_at(range).is_some())
    }

    /// Grows a range to `size` by moving its pages, unless spare memory could hold a copy.
    ///
    /// # Safety
    /// The caller owns the range, and uses the result in its place.
    pub(crate) unsafe fn remap(&self, range: Range, size: usize) -> Option<Range> {
        self.with_state(|state| {
            let is_best = state.admit().is_ok() && state.space.spare.find_first(size).is_none();
            // SAFETY: the caller's promise.
            is_best.then(|| unsafe { state.space.remap(range, size) })?
        })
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

    /// # Safety
    /// As for [`free`](Self::free). The iterator does not call the arena.
    pub(crate) unsafe fn free_all(&self, ranges: impl IntoIterator<Item = Range>) {
        self.with_state(|state| {
            for range in ranges {
                debug_assert_eq!(range.aligned_part(grain()), range);
                // SAFETY: the caller's promise.
                unsafe {
                    let rest = state.reservoir.deposit(&mut state.space, range);
                    state.space.give(rest);
                }
            }
            state.settle();
        });
    }

    /// Gives all spare memory back to the system now. Says whether there was any.
    pub fn trim(&self) -> bool {
        let trim = |State { space, .. }: &mut State| {
            let spare = space.spare.size();
            space.purge(spare);
            space.spare.size() < spare
        };
        logged!(self, Calls, self.with_state(trim), |_| "arena_trim")
    }

    /// Whether some spare memory may have waited for the purge delay.
    #[inline]
    pub(crate) fn is_due(&self) -> bool {
        let deadline = self.deadline.load(Relaxed);
        deadline != NEVER && os::now() >= deadline
    }

    /// Changes whenever so much is freed that some is purged without waiting for the delay.
    #[inline]
    pub(crate) fn early_purges(&self) -> u32 {
        self.early_purges.load(Relaxed)
    }

    #[cold]
    pub(crate) fn decay(&self) {
        self.with_state(|State { space, .. }| {
            let (spare, now) = (space.spare.size(), os::now());
            space.retention.note_quiet(spare, now);
            let stale = space.retention.decay(spare, now);
            space.purge(stale);
        });
    }

    pub(crate) fn reclaim(&self) {
        (self.reclaim)();
    }

    /// Sets the reservoir's limit, rounded up to grains, and fills it. After an error the limit
    /// still holds, and requests without a permit are refused until it is met.
    pub fn set_reservoir_limit(&self, size: usize) -> Result<(), Error> {
        let set = |state: &mut State| {
            state.reservoir.requested = align_up(size.min(MAX_REQUEST), grain());
            state.fit_reservoir()
        };
        logged!(self, Calls, self.with_state(set), |_| "reservoir_limit {size}")
    }

    /// Tops the reservoir up to its limit.
    pub fn ensure_reservoir_full(&self) -> Result<(), Error> {
        let fill = |state: &mut State| state.reservoir.ensure_full(&mut state.space);
        logged!(self, Calls, self.with_state(fill), |_| "reservoir_fill")
    }

    /// Whether memory that was withdrawn is still owed to the reservoir.
    #[inline]
    pub(crate) fn is_reservoir_depleted(&self) -> bool {
        self.is_reservoir_depleted.load(Relaxed)
    }

    /// Pools ask this before they hand out memory that they hold already, since it may have been
    /// withdrawn under a permit.
    #[inline]
    pub(crate) fn admit(&self) -> Result<(), Error> {
        if self.is_reservoir_depleted() { self.with_state(State::admit) } else { Ok(()) }
    }

    /// Counts a mutator buffer in or out of the reservoir's allowance.
    pub(crate) fn count_mutator_buffer(&self, change: isize) {
        self.with_state(|state| {
            state.reservoir.mutator_buffers =
                state.reservoir.mutator_buffers.saturating_add_signed(change);
            // What is missing now is made up by the next request or free.
            let _ = state.fit_reservoir();
        });
    }

    /// Gives [`CONTROL_SLOT`] bytes for a descriptor.
    pub(crate) fn take_control(&self) -> Result<usize, Error> {
        self.with_state(|State { space, control, .. }| {
            if control.available() == 0 {
                let size = node_block(control.block_bytes());
                space.make_room(size)?;
                // SAFETY: the block is new, and is unmapped only when the arena is dropped.
                unsafe { control.replenish(space.map_store(size)?) };
            }
            control.take().ok_or(Error::System)
        })
    }

    /// # Safety
    /// The slot came from `take_control`, and is not used again.
    pub(crate) unsafe fn give_control(&self, slot: usize) {
        // SAFETY: the caller's promise.
        self.with_state(|state| unsafe { state.control.give(slot) });
    }

    pub(crate) fn add_counts(&self, old: &Counts, new: &Counts) {
        self.with_state(|state| state.counts.add_change(old, new));
    }

    /// Takes its lock until [`unlock_after_fork`](Self::unlock_after_fork).
    pub(crate) fn lock_for_fork(&self) {
        self.state.lock_for_fork();
    }

    /// # Safety
    /// This thread called [`lock_for_fork`](Self::lock_for_fork), and has not unlocked since.
    pub(crate) unsafe fn unlock_after_fork(&self) {
        // SAFETY: the caller's promise.
        unsafe { self.state.unlock_after_fork() }
    }

    /// Its sizes and counts.
    pub fn stats(&self) -> ArenaStats {
        self.with_state(|State { space, reservoir, counts, .. }| ArenaStats {
            mapped: space.mapped,
            committed: space.committed(),
            in_use: space.in_use - reservoir.land.size(),
            spare: space.spare.size(),
            metadata: space.metadata(),
            reservoir_size: reservoir.land.size(),
            reservoir_limit: reservoir.limit(),
            reservoir_withdrawals: reservoir.withdrawals,
            failed_over: [&space.spare, &space.clean, &reservoir.land]
                .iter()
                .map(|it| it.failed_over())
                .sum(),
            counts: *counts,
        })
    }

    /// Checks its lands, its sums and its reservoir.
    pub fn check(&self) -> Checked {
        self.with_state(|state| state.space.check().and_then(|()| state.reservoir.check()))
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
        let State { space, reservoir, control, .. } = self.state.get_mut();
        reservoir.shrink_to(space, 0);
        space.unmap_free();
        // SAFETY: `map_store` mapped each block, and its store is gone.
        let unmap = |block| _ = unsafe { os::unmap(block) };
        for land in [&mut space.spare, &mut space.clean, &mut reservoir.land] {
            land.primary().clear(unmap);
        }
        control.drain(unmap);
    }
}
