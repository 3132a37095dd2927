//! Allocation points: one thread's buffer, joined to a pool.
//!
//! This file makes and drops a point. The others each add a group of methods.
//!
//! | File | Job |
//! |---|---|
//! | `reservation` | Reserve and commit, on which every other way to allocate is built |
//! | `manual` | Allocating in one step, and freeing, for classes whose blocks are freed by hand |
//! | `binned` | The same for `msc`, whose buffers hold whole blocks and have no region |
//! | `frame` | Freeing all that was allocated since some moment |
//! | `inline` | Sharing the buffer with the inline functions of the C header |
//! | `refill` | The slow path of a reserve: trading regions with the pool, under its lock |
//! | `extension` | Reading, changing and describing what the buffer's class adds |
//! | `counts` | Counting what the point does without that lock |

mod binned;
mod counts;
mod extension;
mod frame;
pub(crate) mod inline;
mod manual;
mod refill;
mod reservation;

use core::cell::UnsafeCell;
use core::fmt;
use core::ptr::NonNull;

pub use frame::Frame;
pub use reservation::Reservation;

use super::{Buffered, Geometry, Pool};
use crate::arch::CacheLine;
use crate::arena::CONTROL_SLOT;
use crate::buffer::{Buffer, BufferClass, BufferState, Role};
use crate::events::logged;
use crate::range::{align_up, pointer};
use crate::{Checked, Error};
use counts::PendingCounts;

/// One thread's buffer on a pool. It allocates with no synchronization until the buffer runs out.
/// Dropping it does not affect the blocks that it gave.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::{Arena, Pool, classes::Mvt, params::Config};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mvt>::new(&arena, &Config::new())?;
/// let mut point = pool.allocation_point()?;
///
/// let pair = point.place([1u32, 2])?;
/// assert_eq!(pair[0] + pair[1], 3);
///
/// let block = point.alloc(Layout::new::<[u8; 100]>())?;
/// // SAFETY: the block is this pool's, with this layout.
/// unsafe { point.free(block, Layout::new::<[u8; 100]>()) };
///
/// // The pool gets back all but the pair. The counts show all that was allocated.
/// point.detach();
/// assert_eq!(pool.stats().total_size - pool.stats().free_size, 8);
/// assert_eq!(point.filled() - point.emptied(), 8 + 104);
/// assert_eq!(point.check().and(point.pool().check()), Ok(()));
/// # Ok::<(), weir_alloc::Error>(())
/// ```
pub struct AllocationPoint<'p, C: Buffered> {
    /// The buffer's descriptor. It is not in the point itself, because the pool keeps a pointer to
    /// it, and a point can be moved or forgotten.
    buffer: NonNull<Buffer>,
    /// A copy of the pool's, which saves the fast path a load.
    geometry: Geometry,
    pool: &'p Pool<'p, C>,
    /// The address of the arena's control slot, in which the descriptor lies.
    slot: usize,
    pending: PendingCounts,
    /// What the class adds to the buffer. Use it through [`Self::with_extension`].
    extension: UnsafeCell<C::Buffer>,
}

// SAFETY: the descriptor belongs to whichever one thread has the point.
unsafe impl<C: Buffered> Send for AllocationPoint<'_, C> {}

impl<'p, C: Buffered> Pool<'p, C> {
    /// An allocation point for the program's data. It adds a grain to the limit of a reservoir.
    /// See [`AllocationPoint`] for an example.
    ///
    /// # Errors
    ///
    /// - [`Error::CommitLimit`] or [`Error::System`] if there is no memory for its descriptor.
    /// - [`Error::Unsupported`] if the pool is collected. Use [`Pool::object_point`] for that.
    pub fn allocation_point(&'p self) -> Result<AllocationPoint<'p, C>, Error> {
        self.new_point(Role::Mutator)
    }

    /// An allocation point for a runtime's own data. It is counted apart from the program's, and
    /// adds nothing to the reservoir. See `examples/event_log.rs` for an example.
    ///
    /// # Errors
    ///
    /// As for [`allocation_point`](Self::allocation_point).
    pub fn internal_allocation_point(&'p self) -> Result<AllocationPoint<'p, C>, Error> {
        self.new_point(Role::Internal)
    }

    fn new_point(&'p self, role: Role) -> Result<AllocationPoint<'p, C>, Error> {
        // A collector trusts all that is committed, so safe code must not get a point on its pool.
        if C::COLLECTOR.is_some() {
            return Err(Error::Unsupported("a collected pool's points come from `object_point`"));
        }
        let extension = self.lock().class.new_buffer();
        AllocationPoint::new(self, role, extension)
    }
}

impl<'p, C: Buffered> AllocationPoint<'p, C> {
    /// A point whose buffer is reset.
    pub(crate) fn new(
        pool: &'p Pool<'p, C>,
        role: Role,
        extension: C::Buffer,
    ) -> Result<Self, Error> {
        logged!(
            pool.arena,
            Calls,
            Self::new_unlogged(pool, role, extension),
            |point| "point_new {} {} {}",
            point.as_ref().map_or(0, |point| point.buffer().serial()),
            pool.serial,
            u8::from(role == Role::Mutator)
        )
    }

    fn new_unlogged(
        pool: &'p Pool<'p, C>,
        role: Role,
        extension: C::Buffer,
    ) -> Result<Self, Error> {
        // The descriptor gets a cache line of its own, so that threads do not slow each other down.
        const { assert!(size_of::<Buffer>() + align_of::<CacheLine>() <= CONTROL_SLOT) };
        let slot = pool.retry_after_reclaim(|_| pool.arena.take_control())?;
        let place = pointer::<Buffer>(align_up(slot, align_of::<CacheLine>()));
        // SAFETY: the slot is ours, and has room for an aligned descriptor.
        let buffer = unsafe {
            place.write(Buffer::new(role, extension.holds_references()));
            &*place
        };
        pool.arena.count_mutator_buffer(isize::from(role == Role::Mutator));
        // SAFETY: the descriptor stays in its slot until `close` has removed it from the list.
        unsafe { pool.lock().buffers.insert(buffer) };
        Ok(Self {
            buffer: buffer.into(),
            geometry: pool.geometry,
            pool,
            slot,
            pending: PendingCounts::default(),
            extension: UnsafeCell::new(extension),
        })
    }

    #[inline(always)]
    fn buffer(&self) -> &Buffer {
        // SAFETY: the descriptor lives until the point is dropped.
        unsafe { self.buffer.as_ref() }
    }

    /// Lends `work` the class's part of the buffer. `work` must not call this again.
    #[inline(always)]
    fn with_extension<T>(&self, work: impl FnOnce(&mut C::Buffer) -> T) -> T {
        // SAFETY: the point is not `Sync`, and calls do not nest, so this is the only reference.
        work(unsafe { &mut *self.extension.get() })
    }

    /// The pool that it allocates from. See [`AllocationPoint`] for an example.
    pub fn pool(&self) -> &'p Pool<'p, C> {
        self.pool
    }

    /// Gives the pool all that the buffer holds, and leaves it reset. The next allocation fills it
    /// again. See [`AllocationPoint`] for an example.
    pub fn detach(&mut self) {
        logged!(
            self.pool.arena,
            Buffers,
            self.give_back_all(),
            |_| "detach {}",
            self.buffer().serial()
        );
    }

    /// [`detach`](Self::detach), for a caller that shares the point and has no reservation open.
    pub(crate) fn give_back_all(&self) {
        let state = &mut *self.pool.lock();
        self.empty_and_drain(state);
        state.report(self.pool.arena);
    }

    /// What the buffer is doing. See [`Reservation`] for an example.
    pub fn state(&self) -> BufferState {
        self.buffer().state()
    }

    /// All the bytes that this buffer has had to allocate from. Memory that it uses again counts
    /// again. See [`AllocationPoint`] for an example.
    pub fn filled(&self) -> u64 {
        self.buffer().filled.get() + self.pending.filled()
    }

    /// The part of those that it has given back unused. Freed blocks are no part of it. See
    /// [`AllocationPoint`] for an example.
    pub fn emptied(&self) -> u64 {
        self.buffer().emptied.get()
    }

    /// Checks the order and alignment of the buffer's pointers, and what its class adds. See
    /// [`AllocationPoint`] for an example.
    ///
    /// # Errors
    ///
    /// The first inconsistency that it finds, which means a bug in the class or a corrupted heap.
    pub fn check(&self) -> Checked {
        self.buffer().check(self.geometry.alignment)?;
        self.read_extension(|extension| extension.check(self.buffer().region()))
    }

    /// Gives the pool the buffer's memory, and the arena its descriptor.
    ///
    /// # Safety
    /// The point is not used again.
    unsafe fn close(&self) {
        let arena = self.pool.arena;
        let mut state = self.pool.lock();
        self.empty_and_drain(&mut state);
        self.with_extension(|extension| state.class.finish_buffer(arena, extension));
        // SAFETY: the buffer has been in the list since the point was made.
        unsafe { state.buffers.remove(self.buffer()) };
        state.report(arena);
        drop(state);

        arena.count_mutator_buffer(-isize::from(self.buffer().role == Role::Mutator));
        // SAFETY: neither the pool nor the point uses the descriptor any more.
        unsafe { arena.give_control(self.slot) };
    }
}

impl<C: Buffered> fmt::Debug for AllocationPoint<'_, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let buffer = self.buffer();
        write!(
            f,
            "{:?} buffer of {} on {:?}, unused {:?}",
            self.state(),
            C::NAME,
            buffer.region(),
            buffer.unused()
        )?;
        self.describe_extension(f)
    }
}

impl<C: Buffered> Drop for AllocationPoint<'_, C> {
    fn drop(&mut self) {
        // These are read first, since `close` frees the descriptor.
        let had_reservation = self.buffer().has_reservation();
        #[cfg(feature = "events")]
        let serial = self.buffer().serial();
        // SAFETY: the point is being dropped.
        let close = || unsafe { self.close() };
        logged!(self.pool.arena, Calls, close(), |_| "point_drop {serial}");
        debug_assert!(!had_reservation, "a buffer was destroyed between a reserve and its commit");
    }
}
