//! Allocation points.

use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::fmt;
use core::ptr::NonNull;

use super::{Buffered, Geometry, Manual, Pool, PoolState, Reservation, aligned_within, start_of};
use crate::arch::CacheLine;
use crate::arena::CONTROL_SLOT;
use crate::buffer::{Buffer, BufferClass, BufferState};
use crate::events::logged;
use crate::range::{Range, align_up, pointer};
use crate::{Arena, Checked, Error};

/// Gives a pool the padding before an over-aligned block.
pub(super) type FreePadding<C> = unsafe fn(&mut C, &Arena, Range);

/// One thread's buffer on a pool. It allocates with no synchronization until the buffer runs out.
/// Dropping it does not affect the blocks that it gave.
///
/// ```
/// use weir_alloc::{Arena, Pool, classes::Mvt, params::Config};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mvt>::new(&arena, &Config::new())?;
/// let point = pool.allocation_point()?;
/// let (a, b) = (point.place([1, 2])?, point.place(3)?);
/// assert_eq!(a[0] + a[1], *b);
/// # Ok::<(), weir_alloc::Error>(())
/// ```
pub struct AllocationPoint<'p, C: Buffered> {
    buffer: NonNull<Buffer>,
    geometry: Geometry,
    pub(super) pool: &'p Pool<'p, C>,
    slot: usize,
    /// Borrowed only within a method, and never across a call of the user's code.
    extension: UnsafeCell<C::Buffer>,
}

// SAFETY: the descriptor belongs to whichever one thread has the point.
unsafe impl<C: Buffered> Send for AllocationPoint<'_, C> {}

impl<'p, C: Buffered> Pool<'p, C> {
    /// A mutator's allocation point. It adds a grain to the limit of a reservoir.
    pub fn allocation_point(&'p self) -> Result<AllocationPoint<'p, C>, Error> {
        self.default_point(true)
    }

    /// An allocation point for a runtime's own data. It is counted apart from the mutator's, and
    /// has no allowance in the reservoir.
    pub fn internal_allocation_point(&'p self) -> Result<AllocationPoint<'p, C>, Error> {
        self.default_point(false)
    }

    fn default_point(&'p self, is_mutator: bool) -> Result<AllocationPoint<'p, C>, Error> {
        if C::IS_COLLECTED {
            return Err(Error::Unsupported("a collected pool's points come from `object_point`"));
        }
        let extension = self.lock().class.new_buffer();
        AllocationPoint::new(self, is_mutator, extension)
    }
}

impl<'p, C: Buffered> AllocationPoint<'p, C> {
    pub(crate) fn new(
        pool: &'p Pool<'p, C>,
        is_mutator: bool,
        extension: C::Buffer,
    ) -> Result<Self, Error> {
        logged!(
            pool.arena,
            Calls,
            Self::open(pool, is_mutator, extension),
            |point| "point_new {} {} {}",
            point.as_ref().map_or(0, |it| it.buffer().identity()),
            pool.serial,
            u8::from(is_mutator)
        )
    }

    fn open(pool: &'p Pool<'p, C>, is_mutator: bool, extension: C::Buffer) -> Result<Self, Error> {
        const { assert!(size_of::<Buffer>() + align_of::<CacheLine>() <= CONTROL_SLOT) };
        let slot = pool.arena.take_control()?;
        let buffer = pointer::<Buffer>(align_up(slot, align_of::<CacheLine>()));
        // SAFETY: the slot is ours, and has room for an aligned descriptor.
        let buffer = unsafe {
            buffer.write(Buffer::new(is_mutator, extension.holds_references()));
            &*buffer
        };
        pool.arena.count_mutator_buffer(is_mutator.into());
        pool.lock().link(buffer);
        let extension = UnsafeCell::new(extension);
        Ok(Self { buffer: buffer.into(), geometry: pool.geometry, pool, slot, extension })
    }

    #[inline(always)]
    pub(crate) fn buffer(&self) -> &Buffer {
        // SAFETY: the descriptor lives until the point is dropped.
        unsafe { self.buffer.as_ref() }
    }

    #[inline(always)]
    pub(crate) fn with_extension<T>(&self, work: impl FnOnce(&mut C::Buffer) -> T) -> T {
        // SAFETY: the point is not `Sync`, and no `work` reaches the point again.
        work(unsafe { &mut *self.extension.get() })
    }

    /// The pool that it allocates from.
    pub fn pool(&self) -> &'p Pool<'p, C> {
        self.pool
    }

    /// The first step of an allocation: initialize the memory, and then commit it. The layout may
    /// be no more aligned than the pool.
    #[inline(always)]
    pub fn reserve(&mut self, layout: Layout) -> Result<Reservation<'_, 'p, C>, Error> {
        let block = logged!(
            self.pool.arena,
            Buffers,
            self.reserve_inline(layout).map_or_else(|| self.fill(layout, None), Ok),
            |block| "reserve {} {} {} {:x}",
            self.buffer().identity(),
            layout.size(),
            layout.align(),
            block.map_or(0, |it| it.base)
        )?;
        Ok(Reservation::new(self, block))
    }

    #[inline(always)]
    pub(super) fn reserve_inline(&self, layout: Layout) -> Option<Range> {
        self.geometry
            .is_plain::<C>(layout)
            .then(|| self.buffer().reserve(self.geometry.size::<C>(layout)))?
    }

    #[inline(always)]
    pub(super) fn commit(&self, block: Range) -> bool {
        self.buffer().commit(block) || self.trip(block)
    }

    #[cold]
    fn trip(&self, block: Range) -> bool {
        let mut shared = self.pool.lock();
        let stands = !self.buffer().missed_flip(block)
            && self.with_extension(|extension| shared.class.trip(extension, block));
        if !stands {
            shared.class.note_failed_commit();
            self.buffer().rewind(block.base);
        }
        self.release_trap();
        stands
    }

    /// What is left of memory that came under a permit must serve no request without one. So while
    /// the reservoir is owed memory the buffer stays trapped, and each reserve is judged. It
    /// also stays trapped on a single-use region, so that the next reserve leaves that region.
    pub(super) fn release_trap(&self) {
        self.buffer().forget_flip();
        if self.pool.arena.is_reservoir_depleted() || self.buffer().is_single_use.get() {
            self.buffer().trap()
        } else {
            self.buffer().untrap()
        }
    }

    /// The slow path of a reserve.
    #[inline(never)]
    #[cold]
    pub(super) fn fill(
        &self,
        layout: Layout,
        free_padding: Option<FreePadding<C>>,
    ) -> Result<Range, Error> {
        self.geometry.admit::<C>(layout)?;
        let padding = layout.align().saturating_sub(self.geometry.alignment);
        if padding > 0 && free_padding.is_none() {
            return Err(Error::Unsupported("the block is more aligned than the pool"));
        }
        let (arena, buffer, size) =
            (self.pool.arena, self.buffer(), self.geometry.size::<C>(layout));
        self.pool.retry_after_reclaim(|is_last_try| {
            let shared = &mut *self.pool.lock();
            if is_last_try {
                self.give_back(shared);
                self.before_fill(shared, true);
                shared.class.trim(arena);
            }
            arena.admit()?;
            if buffer.is_single_use.get()
                || aligned_within(buffer.unused(), size, layout.align()).is_none()
            {
                self.detach_from(shared);
                self.before_fill(shared, false);
                let region =
                    self.with_extension(|it| shared.class.fill(arena, it, size + padding))?;
                self.attach(shared, region, region.base);
                buffer.is_single_use.set(size > C::LARGEST_SHARED_SIZE);
                shared.report_if_due(arena);
            }
            let skipped = Range::new(buffer.init(), align_up(buffer.init(), layout.align()));
            if let Some(free) = free_padding.filter(|_| !skipped.is_empty()) {
                buffer.rewind(skipped.limit);
                // SAFETY: the padding is a part of the region that is now never used.
                unsafe { free(&mut shared.class, arena, skipped) };
            }
            self.release_trap();
            Ok(buffer.reserve_trapped(size))
        })
    }

    #[inline]
    fn before_fill(&self, shared: &mut PoolState<C>, is_last_try: bool) {
        let (class, buffers) = shared.class_and_buffers();
        class.before_fill(self.pool.arena, buffers, is_last_try);
    }

    #[inline]
    pub(super) fn attach(&self, shared: &mut PoolState<C>, region: Range, init: usize) {
        self.buffer().attach(region, init, &mut shared.counts);
        self.with_extension(|extension| extension.attached(region));
    }

    #[inline]
    pub(super) fn detach_from(&self, shared: &mut PoolState<C>) {
        if !self.buffer().region().is_empty() {
            let unused = self.buffer().detach(&mut shared.counts);
            self.with_extension(|extension| {
                // SAFETY: this is the end of the buffer's last region, which it has let go of.
                unsafe { shared.class.empty(self.pool.arena, extension, unused) };
                extension.detached();
            });
        }
    }

    fn give_back(&self, shared: &mut PoolState<C>) {
        self.detach_from(shared);
        let drained = self.with_extension(|it| shared.class.drain(self.pool.arena, it));
        self.buffer().count_empty(drained, &mut shared.counts);
    }

    /// Gives the pool all that the buffer holds, and leaves it reset.
    pub fn detach(&mut self) {
        logged!(
            self.pool.arena,
            Buffers,
            self.give_back_all(),
            |_| "detach {}",
            self.buffer().identity()
        );
    }

    pub(crate) fn give_back_all(&self) {
        let shared = &mut *self.pool.lock();
        self.give_back(shared);
        shared.report(self.pool.arena);
    }

    /// What the buffer is doing.
    pub fn state(&self) -> BufferState {
        self.buffer().state()
    }

    /// All the bytes that the pool has given this buffer.
    pub fn filled(&self) -> u64 {
        self.buffer().filled.get()
    }

    /// All the bytes that this buffer has given back.
    pub fn emptied(&self) -> u64 {
        self.buffer().emptied.get()
    }

    /// Checks the order and alignment of the buffer's pointers.
    pub fn check(&self) -> Checked {
        self.buffer().check(self.geometry.alignment)
    }
}

impl<C: Buffered + Manual> AllocationPoint<'_, C> {
    /// Allocates a block in one step, with any alignment.
    #[inline(always)]
    pub fn alloc(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        logged!(
            self.pool.arena,
            Buffers,
            self.alloc_inline(layout),
            |block| "point_alloc {} {} {} {:x}",
            self.buffer().identity(),
            layout.size(),
            layout.align(),
            super::address(block)
        )
    }

    #[inline(always)]
    fn alloc_inline(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        if self.geometry.is_plain::<C>(layout)
            && let Some(block) = self.with_extension(BufferClass::reuse)
        {
            return Ok(block);
        }
        match self.reserve_inline(layout) {
            Some(block) if self.commit(block) => Ok(start_of(block)),
            _ => self.alloc_slowly(layout),
        }
    }

    #[inline(never)]
    fn alloc_slowly(&self, layout: Layout) -> Result<NonNull<u8>, Error> {
        if C::IS_FIXED
            && self.geometry.is_plain::<C>(layout)
            && !self.pool.arena.is_reservoir_depleted()
        {
            let shared = &mut *self.pool.lock();
            let restocked = self.with_extension(|extension| shared.class.restock(extension));
            if let Some(block) = self.with_extension(BufferClass::reuse) {
                self.buffer().count_fill(restocked, &mut shared.counts);
                return Ok(block);
            }
        }
        loop {
            let block = self.fill(layout, Some(C::free))?;
            if self.commit(block) {
                return Ok(start_of(block));
            }
        }
    }

    /// Moves plain data into the pool. The memory is not freed until its frame is popped or the
    /// pool is dropped.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "each call gives a new block")]
    pub fn place<T: Copy>(&self, value: T) -> Result<&mut T, Error> {
        let mut block = self.alloc(Layout::new::<T>())?.cast::<T>();
        // SAFETY: the block is new and fits a `T`. Popping a frame needs `&mut self`.
        unsafe {
            block.write(value);
            Ok(block.as_mut())
        }
    }

    /// Frees a block. The buffer may hold it for a while, and pass it on with others.
    ///
    /// # Safety
    ///
    /// As for [`Pool::free`].
    #[inline(always)]
    pub unsafe fn free(&self, block: NonNull<u8>, layout: Layout) {
        let block = Range::at(block.as_ptr().expose_provenance(), self.geometry.size::<C>(layout));
        // SAFETY: the caller's promise.
        let free = || unsafe {
            if !self.with_extension(|extension| extension.keep(block)) {
                self.free_slowly(block);
            }
        };
        logged!(
            self.pool.arena,
            Buffers,
            free(),
            |_| "point_free {} {} {} {:x}",
            self.buffer().identity(),
            layout.size(),
            layout.align(),
            block.base
        );
    }

    #[inline(never)]
    unsafe fn free_slowly(&self, block: Range) {
        let (arena, shared) = (self.pool.arena, &mut *self.pool.lock());
        self.with_extension(|extension| {
            let passed_on = shared.class.overflow(arena, extension);
            self.buffer().count_empty(passed_on, &mut shared.counts);
            // SAFETY: the caller gives the block up.
            unsafe {
                if !extension.keep(block) {
                    shared.class.free(arena, block);
                }
            }
        });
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
        )
    }
}

impl<C: Buffered> Drop for AllocationPoint<'_, C> {
    fn drop(&mut self) {
        let (is_busy, _identity) = (self.buffer().is_busy(), self.buffer().identity());
        logged!(self.pool.arena, Calls, self.close(), |_| "point_drop {_identity}");
        debug_assert!(!is_busy, "a buffer was destroyed between a reserve and its commit");
    }
}

impl<C: Buffered> AllocationPoint<'_, C> {
    fn close(&self) {
        let arena = self.pool.arena;
        let mut shared = self.pool.lock();
        self.give_back(&mut shared);
        self.with_extension(|extension| shared.class.finish_buffer(arena, extension));
        shared.unlink(self.buffer());
        shared.report(arena);
        drop(shared);
        arena.count_mutator_buffer(-isize::from(self.buffer().is_mutator));
        // SAFETY: the descriptor has left the pool's list.
        unsafe { arena.give_control(self.slot) };
    }
}
