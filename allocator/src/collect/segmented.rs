//! [`Segmented`]: the pool classes whose buffers are segment buffers, and what their allocation
//! points can do beyond those of other classes.

use core::borrow::{Borrow, BorrowMut};

use super::{RankSet, SegmentBuffer, SegmentInfo};
use crate::buffer::Role;
use crate::events::logged;
use crate::pool::Buffered;
use crate::{AllocationPoint, Error, Pool};

/// A class that fills each buffer from one segment, which has that buffer's rank set. Its
/// [`fill`](Buffered::fill) names the segment with [`SegmentBuffer::set_segment`].
///
/// Its buffer class is [`SegmentBuffer`], or a type that has one inside and passes the methods of
/// [`BufferClass`](crate::pool::BufferClass) on to it. `examples/segment_class.rs` is a whole class.
pub trait Segmented: Buffered<Buffer: BorrowMut<SegmentBuffer>> {}

impl<'p, C: Segmented> Pool<'p, C> {
    /// An allocation point with the rank set of `buffer`. See `examples/segment_class.rs` for an
    /// example.
    ///
    /// # Errors
    ///
    /// As for [`allocation_point`](Self::allocation_point).
    pub fn segment_point(
        &'p self,
        buffer: impl Into<SegmentBuffer>,
    ) -> Result<AllocationPoint<'p, C>, Error> {
        let mut point = self.allocation_point()?;
        point.set_rank_set(buffer.into().rank_set());
        Ok(point)
    }

    /// [`segment_point`](Self::segment_point) without its refusal of a collected pool. A
    /// collector trusts every committed block to be an object, so the public way to such a point
    /// is `object_point`, which is unsafe.
    pub(crate) fn any_segment_point(
        &'p self,
        rank_set: RankSet,
    ) -> Result<AllocationPoint<'p, C>, Error> {
        let extension = self.lock().class.new_buffer();
        let mut point = AllocationPoint::new(self, Role::Mutator, extension)?;
        point.set_rank_set(rank_set);
        Ok(point)
    }
}

/// The examples of these methods are in `examples/segment_class.rs`.
impl<C: Segmented> AllocationPoint<'_, C> {
    /// The segment that the buffer's region lies in, unless the buffer is reset.
    pub fn segment(&self) -> Option<SegmentInfo> {
        self.read_extension(|extension| extension.borrow().segment())
    }

    /// The ranks of the references in the objects that it allocates.
    pub fn rank_set(&self) -> RankSet {
        self.read_extension(|extension| extension.borrow().rank_set())
    }

    /// Sets the ranks of the references in the objects that it allocates from now on. The buffer is
    /// detached first, since its segment has the old ones.
    pub fn set_rank_set(&mut self, rank_set: RankSet) {
        let set = |extension: &mut C::Buffer| extension.borrow_mut().set_rank_set(rank_set);
        logged!(
            self.pool().arena(),
            Calls,
            self.reset_and_change_extension(set),
            |_| "point_rank {} {rank_set}",
            self.serial()
        );
    }
}
