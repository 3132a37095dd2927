//! An allocation point whose reservation can stay open from one line of a log to a later one.
//!
//! A reservation borrows its point, so safe code cannot keep the two in one struct. A replay must,
//! since what happens between a reserve and its commit decides whether that commit succeeds.

use std::alloc::Layout;
use std::ptr::NonNull;

use weir_alloc::AllocationPoint;
use weir_alloc::pool::{Buffered, Reservation};

pub(super) struct HeldPoint<C: Buffered + 'static> {
    /// It is boxed until this is dropped, and is not used while there is a reservation.
    point: NonNull<AllocationPoint<'static, C>>,
    reservation: Option<Reservation<'static, 'static, C>>,
}

impl<C: Buffered> HeldPoint<C> {
    pub fn new(point: AllocationPoint<'static, C>) -> Self {
        Self { point: NonNull::from(Box::leak(Box::new(point))), reservation: None }
    }

    /// The point. An open reservation is cancelled: the logged program could use its point again
    /// only if it had leaked that, as `mem::forget` does.
    pub fn point(&mut self) -> &mut AllocationPoint<'static, C> {
        self.cancel();
        // SAFETY: the box is live, and no reservation borrows it.
        unsafe { self.point.as_mut() }
    }

    /// Opens a reservation, unless the pool refuses it.
    pub fn reserve(&mut self, layout: Layout) {
        self.cancel();
        // SAFETY: as in `point`. The borrow ends before the point is used again or dropped.
        self.reservation = unsafe { self.point.as_mut() }.reserve(layout).ok();
    }

    pub fn cancel(&mut self) {
        self.reservation = None;
    }

    /// Has `initialize` fill the reserved memory, whose start and size it gets, and commits it.
    /// `None` if nothing is reserved, or if the commit fails.
    pub fn commit(&mut self, initialize: impl FnOnce(NonNull<u8>, usize)) -> Option<NonNull<u8>> {
        let reservation = self.reservation.take()?;
        initialize(reservation.start(), reservation.size());
        reservation.commit()
    }
}

impl<C: Buffered> Drop for HeldPoint<C> {
    fn drop(&mut self) {
        self.cancel();
        // SAFETY: the point was boxed in `new`, and nothing borrows it any more.
        drop(unsafe { Box::from_raw(self.point.as_ptr()) });
    }
}
