//! Allocation in two steps: reserve memory, initialize it, and commit it.
//!
//! The steps are apart so that a collector never sees a half-built object, although neither step
//! takes a lock. If a collection comes between them, the commit fails and the client starts again.

use core::alloc::Layout;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::AllocationPoint;
use crate::buffer::{Buffer, BufferState};
use crate::events::logged;
use crate::pool::{Buffered, start_of};
use crate::{Error, Range};

impl<'p, C: Buffered> AllocationPoint<'p, C> {
    /// The first step of an allocation. Initialize the memory, and then commit it. See
    /// [`Reservation`] for an example.
    ///
    /// # Errors
    ///
    /// - [`Error::CommitLimit`] or [`Error::System`] if the arena has no memory for it.
    /// - [`Error::Unsupported`] if the layout is more aligned than the pool, or larger than the
    ///   unit of a class with one fixed size. `msc` takes any alignment.
    #[inline(always)]
    pub fn reserve(&mut self, layout: Layout) -> Result<Reservation<'_, 'p, C>, Error> {
        let buffer = self.buffer;
        let block = logged!(
            self.pool.arena,
            Buffers,
            match self.reserve_fast(layout) {
                Some(block) => Ok(block),
                None if C::BINNED.is_some() => self.reserve_binned(layout),
                None => self.reserve_in_new_region(layout),
            },
            |block| "reserve {} {} {} {:x}",
            self.buffer().serial(),
            layout.size(),
            layout.align(),
            block.map_or(0, |block| block.base)
        )?;
        Ok(Reservation { point: self, buffer, block })
    }

    /// Reserves from the buffer's region with no lock, if that is possible.
    #[inline(always)]
    pub(super) fn reserve_fast(&self, layout: Layout) -> Option<Range> {
        if C::BINNED.is_none() && self.geometry.any_block_suits::<C>(layout) {
            self.buffer().reserve(self.geometry.block_size::<C>(layout))
        } else {
            None
        }
    }

    /// Commits the reserved block, and returns whether that succeeded.
    #[inline(always)]
    pub(super) fn commit(&self, block: Range) -> bool {
        self.commit_in(self.buffer(), block)
    }

    /// [`commit`](Self::commit), for a caller that has the point's descriptor at hand.
    #[inline(always)]
    fn commit_in(&self, buffer: &Buffer, block: Range) -> bool {
        if buffer.commit(block) {
            return true;
        }
        core::hint::cold_path();
        let has_succeeded = self.trip(block);
        // This changes no result, but shows the compiler that such a class's commit never fails.
        has_succeeded || !C::CAN_REFUSE_COMMIT
    }

    /// The slow path of a commit, for a buffer that is trapped. The commit fails if a collection
    /// came before it, or if the class refuses it.
    #[cold]
    fn trip(&self, block: Range) -> bool {
        let mut state = self.pool.lock();
        let has_succeeded = if self.buffer().was_flipped_before_commit(block) {
            false
        } else {
            self.with_extension(|extension| state.class.trip(extension, block))
        };
        if !has_succeeded {
            if let Some(collector) = C::COLLECTOR {
                (collector.count_failed_commit)(&mut state.class);
            }
            self.buffer().resume_at(block.base);
        }
        self.leave_slow_path();
        has_succeeded
    }
}

/// Memory that is reserved and not yet committed. It borrows its allocation point, so reserves
/// cannot nest. Dropping it gives the memory back.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::{Arena, Pool, classes::Mvff, params::Config, pool::BufferState};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mvff>::new(&arena, &Config::new())?;
/// let mut point = pool.allocation_point()?;
/// let block = loop {
///     let reservation = point.reserve(Layout::new::<u32>())?;
///     assert_eq!(reservation.size(), 8);
///     assert_eq!(reservation.state(), BufferState::Busy);
///     // SAFETY: the memory fits a `u32`.
///     unsafe { reservation.start().cast::<u32>().write(7) };
///     if let Some(block) = reservation.commit() {
///         break block;
///     }
/// };
/// assert_eq!(point.state(), BufferState::Ready);
/// # Ok::<(), weir_alloc::Error>(())
/// ```
#[must_use = "the memory is given back unless it is committed"]
pub struct Reservation<'r, 'p, C: Buffered> {
    point: &'r mut AllocationPoint<'p, C>,
    /// The point's descriptor. This copy can stay in a register while the client writes the block.
    buffer: NonNull<Buffer>,
    block: Range,
}

// SAFETY: the descriptor belongs to whichever one thread has borrowed the point.
unsafe impl<C: Buffered> Send for Reservation<'_, '_, C> {}

impl<C: Buffered> Reservation<'_, '_, C> {
    /// The memory, which may hold anything. See [`Reservation`] for an example.
    #[inline(always)]
    pub fn start(&self) -> NonNull<u8> {
        start_of(self.block)
    }

    /// Its size, rounded up to the pool's alignment. See [`Reservation`] for an example.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.block.size()
    }

    /// [`BufferState::Busy`], unless the buffer is trapped. See [`Reservation`] for an example.
    pub fn state(&self) -> BufferState {
        match self.point.state() {
            // A buffer need not know of its reservation.
            BufferState::Ready => BufferState::Busy,
            other => other,
        }
    }

    /// Declares the memory initialized, and returns its start. See [`Reservation`] for an example.
    ///
    /// `None` means that the pool refused it after a trap: forget the memory and reserve again. No
    /// manual class of this crate ever refuses.
    #[inline(always)]
    #[must_use]
    pub fn commit(self) -> Option<NonNull<u8>> {
        // Dropping the reservation would give the block back.
        let this = ManuallyDrop::new(self);
        let point = &*this.point;
        if cfg!(debug_assertions)
            && let Some(collector) = C::COLLECTOR
        {
            // SAFETY: the client of a collected pool has promised to commit only objects.
            unsafe { (collector.check_commit)(this.block, point.pool.alignment()) };
        }
        // SAFETY: the descriptor lives as long as the point.
        let buffer = unsafe { this.buffer.as_ref() };
        let has_succeeded = logged!(
            point.pool.arena,
            Buffers,
            point.commit_in(buffer, this.block),
            |has_succeeded| "commit {} {}",
            point.buffer().serial(),
            u8::from(*has_succeeded)
        );
        has_succeeded.then(|| this.start())
    }
}

impl<C: Buffered> Drop for Reservation<'_, '_, C> {
    #[inline]
    fn drop(&mut self) {
        let buffer = self.point.buffer();
        let cancel = || match C::BINNED {
            Some(_) => self.point.cancel_binned(&mut self.point.pool.lock()),
            None => buffer.resume_at(self.block.base),
        };
        logged!(self.point.pool.arena, Buffers, cancel(), |_| "cancel {}", buffer.serial());
    }
}
