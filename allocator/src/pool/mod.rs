//! Pools, the traits that make a pool class, and allocation points, which join a buffer to a pool.

#[cfg(feature = "allocator-api2")]
mod api2;
mod class;
mod frame;
mod point;
mod reservation;

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;

pub use class::{Buffered, Direct, Framed, Manual, PoolClass};
pub use frame::Frame;
pub use point::AllocationPoint;
pub use reservation::Reservation;

use crate::buffer::Buffer;
pub use crate::buffer::{BufferClass, BufferState, Plain};
use crate::error::ensure;
use crate::events::logged;
use crate::params::Config;
use crate::range::{Range, align_up};
use crate::sync::{Guard, Lock};
use crate::{Arena, Checked, Counts, Error};

/// Traffic between two reports to the arena, whose lock all pools share.
const REPORT_EVERY: u64 = 16 << 20;

/// Memory from an arena, managed by the class `C` and shared between threads. Dropping the pool
/// frees every block in it.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::{Arena, Pool, classes::Mvff, params::Config};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mvff>::new(&arena, &Config::new())?;
/// let block = pool.alloc(Layout::new::<[u64; 100]>())?;
/// assert_eq!(pool.stats().total_size - pool.stats().free_size, 800);
/// // SAFETY: the block is this pool's, with this layout.
/// unsafe { pool.free(block, Layout::new::<[u64; 100]>()) };
/// # Ok::<(), weir_alloc::Error>(())
/// ```
pub struct Pool<'a, C: PoolClass> {
    arena: &'a Arena,
    geometry: Geometry,
    #[cfg(feature = "events")]
    serial: u64,
    shared: Lock<PoolState<C>>,
}

pub(crate) struct PoolState<C> {
    pub class: C,
    pub counts: Counts,
    /// The counts as the arena last heard them.
    reported: Counts,
    first_buffer: *const Buffer,
}

// SAFETY: through the list, other threads only use a buffer as its protocol allows.
unsafe impl<C: Send> Send for PoolState<C> {}

/// All the buffers of a pool that is locked.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Buffers<'a>(*const Buffer, PhantomData<&'a ()>);

impl<'a> Buffers<'a> {
    pub(crate) fn iter(self) -> impl Iterator<Item = &'a Buffer> {
        // SAFETY: a buffer leaves the list, under the lock, before its memory is freed.
        unsafe { core::iter::successors(self.0.as_ref(), |it| it.neighbours[1].get().as_ref()) }
    }
}

/// A pool at one moment. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolStats {
    /// What it has from the arena.
    pub total_size: usize,
    /// The part of that which is in no block and no buffer.
    pub free_size: usize,
    /// Free ranges that went to a freelist, for lack of a tree node.
    pub failed_over: u64,
    /// The traffic through its buffers.
    pub counts: Counts,
}

/// How a layout becomes a block's size.
#[derive(Clone, Copy)]
struct Geometry {
    alignment: usize,
    unit: usize,
}

impl Geometry {
    /// Never 0, and at most 2^63.
    #[inline(always)]
    fn size<C: PoolClass>(self, layout: Layout) -> usize {
        if C::IS_FIXED {
            self.unit
        } else {
            (layout.size().saturating_sub(1) | (self.alignment - 1)) + 1
        }
    }

    /// Whether any block of the right size will do.
    #[inline(always)]
    fn is_plain<C: PoolClass>(self, layout: Layout) -> bool {
        (layout.align() <= 8 || layout.align() <= self.alignment)
            && (!C::IS_FIXED || layout.size() <= self.unit)
    }

    fn admit<C: PoolClass>(self, layout: Layout) -> Result<(), Error> {
        if C::IS_FIXED && !self.is_plain::<C>(layout) {
            Err(Error::Unsupported("the block is larger or more aligned than the pool's unit"))
        } else if layout.size().max(layout.align()) > crate::arena::MAX_REQUEST {
            Err(Error::System)
        } else {
            Ok(())
        }
    }
}

#[inline(always)]
fn start_of(block: Range) -> NonNull<u8> {
    // SAFETY: a class hands out only writable memory, which is never at 0.
    unsafe { NonNull::new_unchecked(block.start()) }
}

impl<C> PoolState<C> {
    pub fn report(&mut self, arena: &Arena) {
        if self.counts != self.reported {
            arena.add_counts(&self.reported, &self.counts);
            self.reported = self.counts;
        }
    }

    #[inline]
    pub fn report_if_due(&mut self, arena: &Arena) {
        let filled = |counts: &Counts| counts.fill_mutator + counts.fill_internal;
        if filled(&self.counts) - filled(&self.reported) >= REPORT_EVERY {
            self.report(arena);
        }
    }

    pub fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        Buffers(self.first_buffer, PhantomData).iter()
    }

    pub fn class_and_buffers(&mut self) -> (&mut C, Buffers<'_>) {
        (&mut self.class, Buffers(self.first_buffer, PhantomData))
    }

    fn link(&mut self, buffer: &Buffer) {
        if let Some(first) = self.buffers().next() {
            first.neighbours[0].set(buffer);
        }
        buffer.neighbours[1].set(core::mem::replace(&mut self.first_buffer, buffer));
    }

    fn unlink(&mut self, buffer: &Buffer) {
        let [before, after] = buffer.neighbours.each_ref().map(|link| link.get());
        // SAFETY: a buffer in the list is live.
        unsafe {
            match before.as_ref() {
                Some(before) => before.neighbours[1].set(after),
                None => self.first_buffer = after,
            }
            after.as_ref().inspect(|after| after.neighbours[0].set(before));
        }
    }
}

impl<'a, C: PoolClass> Pool<'a, C> {
    /// A pool with no memory yet.
    pub fn new(arena: &'a Arena, config: &Config) -> Result<Self, Error> {
        // SAFETY: the class goes straight into a pool.
        let class = unsafe { C::new(config) };
        logged!(
            arena,
            Calls,
            class.map(|class| Self::with_class(arena, class)),
            |pool| "pool_new {} {} {config}",
            pool.as_ref().map_or(0, |it| it.serial),
            C::NAME
        )
    }

    pub(crate) fn with_class(arena: &'a Arena, class: C) -> Self {
        let geometry = Geometry { alignment: class.alignment(), unit: class.unit() };
        let shared = PoolState {
            class,
            counts: Counts::ZERO,
            reported: Counts::ZERO,
            first_buffer: core::ptr::null(),
        };
        Self {
            arena,
            geometry,
            #[cfg(feature = "events")]
            serial: crate::buffer::next_serial(),
            shared: Lock::new(shared),
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, PoolState<C>> {
        self.shared.lock()
    }

    /// Takes its lock until [`unlock_after_fork`](Self::unlock_after_fork).
    pub(crate) fn lock_for_fork(&self) {
        self.shared.lock_for_fork();
    }

    /// # Safety
    /// This thread called [`lock_for_fork`](Self::lock_for_fork), and has not unlocked since.
    pub(crate) unsafe fn unlock_after_fork(&self) {
        // SAFETY: the caller's promise.
        unsafe { self.shared.unlock_after_fork() }
    }

    /// The arena that its memory comes from.
    pub fn arena(&self) -> &'a Arena {
        self.arena
    }

    /// The alignment that every block has.
    pub fn alignment(&self) -> usize {
        self.geometry.alignment
    }

    pub(crate) fn unit(&self) -> usize {
        self.geometry.unit
    }

    /// Whether the class can ever serve this layout.
    #[inline]
    pub fn serves(&self, layout: Layout) -> bool {
        self.geometry.admit::<C>(layout).is_ok()
    }

    /// Its sizes and counts.
    pub fn stats(&self) -> PoolStats {
        let mut shared = self.lock();
        shared.report(self.arena);
        let PoolState { class, counts, .. } = &*shared;
        PoolStats {
            total_size: class.total_size(),
            free_size: class.free_size(),
            failed_over: class.failed_over(),
            counts: *counts,
        }
    }

    /// Gives the arena all the memory that the pool can do without.
    pub fn trim(&self) {
        logged!(
            self.arena,
            Calls,
            self.lock().class.trim(self.arena),
            |_| "pool_trim {}",
            self.serial
        );
    }

    /// Checks the class's structure and sizes.
    pub fn check(&self) -> Checked {
        let class = &self.lock().class;
        class.check()?;
        ensure(class.free_size() <= class.total_size(), "a pool has more free than it has in all")
    }

    /// Traps every buffer, from any thread: the next reserve or commit of each takes the slow path.
    pub fn trap_buffers(&self) {
        logged!(
            self.arena,
            Calls,
            self.lock().buffers().for_each(Buffer::trap),
            |_| "pool_trap {}",
            self.serial
        );
        if !crate::os::barrier_on_all_threads() {
            // A commit that is under way may then miss the trap, and the next reserve meets it.
            crate::arch::full_barrier();
        }
    }

    /// Tries `request`, and once more after all that is cached has been taken back.
    #[inline]
    fn retry_after_reclaim<T>(
        &self,
        mut request: impl FnMut(bool) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match request(false) {
            Err(Error::CommitLimit | Error::System) => {
                core::hint::cold_path();
                self.arena.reclaim();
                request(true)
            }
            other => other,
        }
    }
}

impl<C: Direct> Pool<'_, C> {
    /// Allocates a block from the shared pool, under its lock.
    pub fn alloc(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        logged!(
            self.arena,
            Calls,
            self.alloc_block(layout),
            |block| "pool_alloc {} {} {} {:x}",
            self.serial,
            layout.size(),
            layout.align(),
            address(block)
        )
    }

    #[inline(always)]
    fn alloc_block(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        self.geometry.admit::<C>(layout)?;
        let size = self.geometry.size::<C>(layout);
        let layout = Layout::from_size_align(size, layout.align()).map_err(|_| Error::System)?;
        self.retry_after_reclaim(|is_last_try| {
            let class = &mut self.lock().class;
            if is_last_try {
                class.trim(self.arena);
            }
            self.arena.admit()?;
            class.alloc(self.arena, layout).map(start_of)
        })
    }
}

impl<C: Manual> Pool<'_, C> {
    /// Frees a block into the shared pool, under its lock. This never fails.
    ///
    /// # Safety
    ///
    /// The block came from this pool or one of its allocation points with this layout, and is not
    /// used again.
    pub unsafe fn free(&self, block: NonNull<u8>, layout: Layout) {
        let block = Range::at(block.as_ptr().expose_provenance(), self.geometry.size::<C>(layout));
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
        // SAFETY: blocks do not outlive their pool.
        let finish = || (self.stats(), unsafe { self.lock().class.finish(self.arena) }).0;
        logged!(
            self.arena,
            Calls,
            finish(),
            |it| "pool_drop {} {} {} {} {} {} {}",
            self.serial,
            it.total_size,
            it.free_size,
            it.counts.fill_mutator,
            it.counts.empty_mutator,
            it.counts.fill_internal,
            it.counts.empty_internal
        );
    }
}

/// The first address at or above `base` with this alignment, if `size` bytes fit there.
pub(crate) fn aligned_within(range: Range, size: usize, align: usize) -> Option<Range> {
    Some(Range::at(align_up(range.base, align), size)).filter(|&block| range.contains(block))
}

/// A refusal is logged as the address 0.
#[cfg(feature = "events")]
fn address(block: &Result<NonNull<u8>, Error>) -> usize {
    block.map_or(0, |block| block.addr().get())
}
