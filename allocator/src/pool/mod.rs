//! Pools, the traits that make a pool class, and allocation points.
//!
//! A *pool class* is a policy for managing memory, written as plain single-threaded code. A
//! [`Pool`] puts a class behind a lock and joins it to an arena. An [`AllocationPoint`] gives one
//! thread a buffer on a pool, from which it allocates without that lock.
//!
//! | To | Use |
//! |---|---|
//! | Allocate now and then, from any thread | [`Pool::alloc`] and [`Pool::free`] |
//! | Allocate often | [`AllocationPoint::alloc`] and [`AllocationPoint::free`] |
//! | Allocate in a collected pool | [`AllocationPoint::reserve`] and [`Reservation::commit`] |
//! | Free many blocks at once | [`AllocationPoint::frame`] |
//! | Write a class | [`PoolClass`], with [`Direct`] or [`Buffered`] |

#[cfg(feature = "allocator-api2")]
mod api2;
mod binned;
mod class;
mod collector;
mod geometry;
mod location;
pub(crate) mod point;
mod state;

use core::alloc::Layout;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

pub(crate) use binned::{Binned, Traffic};
pub use class::{Buffered, Direct, Framed, Manual, PoolClass};
pub(crate) use collector::Collector;
pub use point::{AllocationPoint, Frame, Reservation};
pub(crate) use state::PoolState;
pub use state::PoolStats;

use crate::buffer::Buffer;
pub use crate::buffer::{BufferClass, BufferState, Plain};
use crate::error::ensure;
use crate::events::logged;
use crate::params::Config;
use crate::sync::{Guard, Lock};
use crate::{Arena, Checked, Error, Range, arch, os};
use geometry::Geometry;
use location::Location;

/// Memory from an arena, managed by the class `C` and shared between threads. Dropping the pool
/// frees every block in it.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::{Arena, Pool, classes::Mvff, params::Config};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mvff>::new(&arena, &Config::new())?;
/// let layout = Layout::new::<[u64; 100]>();
/// assert!(pool.serves(layout));
///
/// let block = pool.alloc(layout)?;
/// assert_eq!(block.addr().get() % pool.alignment(), 0);
/// assert_eq!(pool.stats().total_size - pool.stats().free_size, 800);
///
/// // SAFETY: the block is this pool's, with this layout.
/// unsafe { pool.free(block, layout) };
/// pool.trim();
/// assert_eq!(pool.stats().total_size, 0);
/// assert_eq!(pool.check().and(pool.arena().check()), Ok(()));
/// # Ok::<(), weir_alloc::Error>(())
/// ```
pub struct Pool<'a, C: PoolClass> {
    arena: &'a Arena,
    geometry: Geometry,
    /// Names the pool in the event log.
    #[cfg(feature = "events")]
    pub(crate) serial: u64,
    location: Location<C>,
}

/// Which try at a request this is. See [`Pool::retry_after_reclaim`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attempt {
    First,
    /// The first failed for lack of memory, so the pool should give up all that it can spare.
    Last,
}

impl<'a, C: PoolClass> Pool<'a, C> {
    /// A pool with no memory yet. See [`Pool`] for an example.
    ///
    /// # Errors
    ///
    /// Whatever the class refuses `config` with. Of this crate's classes only `mvt` does, with
    /// [`Error::Unsupported`], if its expected sizes are out of order.
    pub fn new(arena: &'a Arena, config: &Config) -> Result<Self, Error> {
        // SAFETY: the class goes straight into a pool.
        let class = unsafe { C::new(config) };
        logged!(
            arena,
            Calls,
            class.map(|class| Self::listed(arena, class)),
            |pool| "pool_new {} {} {config}",
            pool.as_ref().map_or(0, |pool| pool.serial),
            C::NAME
        )
    }

    /// A pool around a class that has no memory yet, which the arena trims before a refusal.
    fn listed(arena: &'a Arena, class: C) -> Self {
        let mut pool = MaybeUninit::uninit();
        // SAFETY: the place is a whole pool once it has been written.
        unsafe {
            Self::write_to(pool.as_mut_ptr(), arena, Location::listed(arena), class);
            pool.assume_init()
        }
    }

    /// Makes a pool for the process's heap, which trims it itself. It does so in place, since each
    /// copy of a class takes several KiB, and the heap may be on the smallest thread stack.
    ///
    /// # Safety
    /// The place is writable, and has a pool's layout.
    #[inline(always)]
    pub(crate) unsafe fn create_in(place: *mut Self, arena: &'a Arena, class: C) {
        // SAFETY: the caller's promise.
        unsafe { Self::write_to(place, arena, Location::inline(), class) }
    }

    /// # Safety
    /// As for [`create_in`](Self::create_in). The location is new.
    #[inline(always)]
    unsafe fn write_to(place: *mut Self, arena: &'a Arena, location: Location<C>, class: C) {
        // SAFETY: the caller's promise.
        unsafe {
            place.write(Self {
                arena,
                geometry: Geometry::of(&class),
                #[cfg(feature = "events")]
                serial: crate::buffer::next_serial(),
                location,
            });
            (*place).location.init(arena, class);
        }
    }

    #[inline(always)]
    fn state(&self) -> &Lock<PoolState<C>> {
        // SAFETY: `write_to` wrote the state, and only `drop` releases it.
        unsafe { self.location.state() }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, PoolState<C>> {
        self.state().lock()
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, PoolState<C>>> {
        self.state().try_lock()
    }

    /// Whether some thread holds its lock. This only reads, so it does not slow the holder down.
    #[inline]
    pub(crate) fn is_locked(&self) -> bool {
        self.state().is_held()
    }

    /// How long threads have waited for its lock.
    #[cfg(feature = "lock-stats")]
    pub(crate) fn lock_times(&self) -> crate::sync::LockTimes {
        self.state().times.read()
    }

    /// The arena that its memory comes from. See [`Pool`] for an example.
    pub fn arena(&self) -> &'a Arena {
        self.arena
    }

    /// The alignment that every block has. See [`Pool`] for an example.
    pub fn alignment(&self) -> usize {
        self.geometry.alignment
    }

    /// The size of every block, if the class has one fixed size.
    pub(crate) fn unit(&self) -> usize {
        self.geometry.unit
    }

    /// Whether the class can serve this layout, given enough memory. See [`Pool`] for an example.
    #[inline]
    pub fn serves(&self, layout: Layout) -> bool {
        self.geometry.check_layout::<C>(layout).is_ok()
    }

    /// Its sizes and counts. See [`Pool`] for an example.
    pub fn stats(&self) -> PoolStats {
        let mut state = self.lock();
        state.report(self.arena);
        state.stats()
    }

    /// Gives the arena all the memory that the pool can do without. See [`Pool`] for an example.
    pub fn trim(&self) {
        let trim = || self.lock().class.trim(self.arena);
        logged!(self.arena, Calls, trim(), |_| "pool_trim {}", self.serial);
    }

    /// Checks the class's structure and sizes. See [`Pool`] for an example.
    ///
    /// # Errors
    ///
    /// The first inconsistency that it finds, which means a bug in the class or a corrupted heap.
    pub fn check(&self) -> Checked {
        let class = &self.lock().class;
        class.check()?;
        ensure(class.free_size() <= class.total_size(), "a pool has more free than it has in all")
    }

    /// Traps every buffer, from any thread: the next reserve or commit of each takes the slow path.
    /// There [`Buffered::trip`] may refuse the commit, as it does in `examples/stack_class.rs`.
    pub fn trap_buffers(&self) {
        let trap_all = || self.lock().buffers.iter().for_each(Buffer::trap);
        logged!(self.arena, Calls, trap_all(), |_| "pool_trap {}", self.serial);
        let reached_all_threads = os::barrier_on_all_threads();
        if !reached_all_threads {
            // A commit that is under way may then miss the trap, and the next reserve meets it.
            arch::full_barrier();
        }
    }

    /// Tries `request`. If that fails for lack of memory, has the arena take back what its pools
    /// and thread caches can spare, and tries once more. The pool must not be locked.
    #[inline]
    pub(crate) fn retry_after_reclaim<T>(
        &self,
        mut request: impl FnMut(Attempt) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match request(Attempt::First) {
            Err(Error::CommitLimit | Error::System) => {
                core::hint::cold_path();
                self.arena.reclaim();
                request(Attempt::Last)
            }
            other => other,
        }
    }
}

impl<C: Direct> Pool<'_, C> {
    /// Allocates a block under the pool's lock. A size of 0 gets a real block too, which must be
    /// freed like any other. See [`Pool`] for an example.
    ///
    /// # Errors
    ///
    /// - [`Error::CommitLimit`] or [`Error::System`] if the arena has no memory for it.
    /// - [`Error::Unsupported`] if the class has one fixed size, which the layout does not fit.
    pub fn alloc(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        logged!(
            self.arena,
            Calls,
            self.alloc_unlogged(layout),
            |block| "pool_alloc {} {} {} {:x}",
            self.serial,
            layout.size(),
            layout.align(),
            logged_address(block)
        )
    }

    #[inline(always)]
    fn alloc_unlogged(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        self.geometry.check_layout::<C>(layout)?;
        let size = self.geometry.block_size::<C>(layout);
        let rounded = Layout::from_size_align(size, layout.align()).map_err(|_| Error::System)?;
        self.retry_after_reclaim(|attempt| {
            let state = &mut *self.lock();
            if attempt == Attempt::Last {
                state.class.trim(self.arena);
            }
            // Without a permit, nothing is served while the reservoir is depleted.
            self.arena.admit()?;
            let block = state.class.alloc(self.arena, rounded)?;
            state.trap_buffers_if_depleted(self.arena);
            Ok(start_of(block))
        })
    }
}

impl<C: Manual> Pool<'_, C> {
    /// Frees a block under the pool's lock. This never fails. See [`Pool`] for an example.
    ///
    /// # Safety
    ///
    /// The block came from this pool or one of its allocation points with this layout, and is not
    /// used again.
    pub unsafe fn free(&self, block: NonNull<u8>, layout: Layout) {
        let size = self.geometry.block_size::<C>(layout);
        let block = Range::at(block.as_ptr().expose_provenance(), size);
        // SAFETY: the caller's promise.
        let free = || unsafe { self.lock().class.free(self.arena, block) };
        logged!(
            self.arena,
            Calls,
            free(),
            |_| "pool_free {} {} {} {:x}",
            self.serial,
            layout.size(),
            layout.align(),
            block.base
        );
    }
}

impl<C: PoolClass> fmt::Debug for Pool<'_, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lock().class.fmt(f)
    }
}

impl<C: PoolClass> Drop for Pool<'_, C> {
    fn drop(&mut self) {
        logged!(
            self.arena,
            Calls,
            {
                // Reading the statistics also reports the last counts to the arena.
                let last_stats = self.stats();
                // SAFETY: blocks do not outlive their pool.
                unsafe { self.location.release(self.arena) };
                last_stats
            },
            |stats| "pool_drop {} {} {} {} {} {} {}",
            self.serial,
            stats.total_size,
            stats.free_size,
            stats.counts.fill_mutator,
            stats.counts.empty_mutator,
            stats.counts.fill_internal,
            stats.counts.empty_internal
        );
    }
}

/// A pointer to a block that a class has handed out.
#[inline(always)]
fn start_of(block: Range) -> NonNull<u8> {
    // SAFETY: a class hands out only writable memory, which is never at 0.
    unsafe { NonNull::new_unchecked(block.start()) }
}

/// The event log gives a refusal as the address 0.
#[cfg(feature = "events")]
fn logged_address(block: &Result<NonNull<u8>, Error>) -> usize {
    block.map_or(0, |block| block.addr().get())
}
