//! Memory between a reserve and its commit.

use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::{AllocationPoint, BufferState, Buffered, start_of};
use crate::Range;
use crate::events::logged;

/// Memory that is reserved and not yet committed. It borrows its allocation point, so reserves
/// cannot nest. Dropping it gives the memory back.
///
/// ```
/// use std::alloc::Layout;
/// use weir_alloc::{Arena, Pool, classes::Mvff, params::Config};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mvff>::new(&arena, &Config::new())?;
/// let mut point = pool.allocation_point()?;
/// let block = loop {
///     let reservation = point.reserve(Layout::new::<u64>())?;
///     // SAFETY: the memory fits a `u64`.
///     unsafe { reservation.start().cast::<u64>().write(7) };
///     if let Some(block) = reservation.commit() {
///         break block;
///     }
/// };
/// # Ok::<(), weir_alloc::Error>(())
/// ```
#[must_use = "the memory is given back unless it is committed"]
pub struct Reservation<'r, 'p, C: Buffered> {
    pub(crate) point: &'r mut AllocationPoint<'p, C>,
    pub(crate) block: Range,
}

impl<'r, 'p, C: Buffered> Reservation<'r, 'p, C> {
    #[inline(always)]
    pub(super) fn new(point: &'r mut AllocationPoint<'p, C>, block: Range) -> Self {
        Self { point, block }
    }

    /// The memory, which may hold anything.
    #[inline(always)]
    pub fn start(&self) -> NonNull<u8> {
        start_of(self.block)
    }

    /// Its size, rounded up to the pool's alignment.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.block.size()
    }

    /// [`BufferState::Busy`], unless the buffer has been trapped.
    pub fn state(&self) -> BufferState {
        self.point.state()
    }

    /// Declares the memory initialized. `None` means that the pool refused it after a trap: forget
    /// the memory and reserve again. No manual class of this crate ever refuses.
    #[inline(always)]
    #[must_use]
    pub fn commit(self) -> Option<NonNull<u8>> {
        let this = ManuallyDrop::new(self);
        let (point, block) = (&*this.point, this.block);
        if cfg!(debug_assertions) {
            // SAFETY: only a collected class looks at the block, and its client has promised an object.
            unsafe { C::check_commit(block, point.pool.alignment()) };
        }
        let stands = logged!(
            point.pool.arena,
            Buffers,
            point.commit(block),
            |stands| "commit {} {}",
            point.buffer().identity(),
            u8::from(*stands)
        );
        stands.then(|| this.start())
    }
}

impl<C: Buffered> Drop for Reservation<'_, '_, C> {
    #[inline]
    fn drop(&mut self) {
        let buffer = self.point.buffer();
        logged!(
            self.point.pool.arena,
            Buffers,
            buffer.rewind(self.block.base),
            |_| "cancel {}",
            buffer.identity()
        );
    }
}
