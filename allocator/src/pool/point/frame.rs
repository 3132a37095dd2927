//! Frames: freeing, in one step, all that an allocation point has allocated since some moment.
//!
//! Pushing a frame notes where the point's blocks end. Popping it moves the buffer back there, and
//! needs the pool only if the buffer has moved on to another region since.

use super::AllocationPoint;
use crate::events::logged;
use crate::pool::Framed;

/// A moment in an allocation point's history, to go back to.
///
/// [`AllocationPoint::frame`] is the safe way to use frames. This is for those that do not fit a scope.
///
/// ```
/// use weir_alloc::{Arena, Pool, classes::Mbr, params::Config};
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Mbr>::new(&arena, &Config::new())?;
/// let mut point = pool.allocation_point()?;
///
/// let frame = point.push_frame();
/// let first: *const u64 = point.place(1)?;
/// // SAFETY: the frame is this point's, and its one block is not used again.
/// unsafe { point.pop_frame(frame) };
/// let second: *const u64 = point.place(2)?;
/// assert_eq!(first, second);
/// # Ok::<(), weir_alloc::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "its blocks stay until it is popped"]
pub struct Frame {
    /// The address at which the point's blocks ended; or 0 if it had none.
    mark: usize,
}

impl<C: Framed> AllocationPoint<'_, C> {
    /// Runs `work`, and then frees all that it allocated. Frames nest. If `work` panics, its blocks
    /// stay until an outer frame is popped or the pool is dropped.
    ///
    /// ```
    /// use weir_alloc::{Arena, Pool, classes::Mbr, params::Config};
    ///
    /// let arena = Arena::new(&Config::new());
    /// let pool = Pool::<Mbr>::new(&arena, &Config::new())?;
    /// let mut point = pool.allocation_point()?;
    /// let sum = point.frame(|point| {
    ///     let numbers = point.place([1, 2, 3])?;
    ///     Ok(numbers.iter().sum::<i32>())
    /// })?;
    /// assert_eq!(sum, 6);
    /// # Ok::<(), weir_alloc::Error>(())
    /// ```
    ///
    /// A block cannot leave its frame:
    ///
    /// ```compile_fail
    /// # use weir_alloc::{Arena, Pool, classes::Mbr, params::Config};
    /// # let arena = Arena::new(&Config::new());
    /// # let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    /// # let mut point = pool.allocation_point().unwrap();
    /// let escaped = point.frame(|point| point.place(1).unwrap());
    /// ```
    #[inline]
    pub fn frame<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let frame = self.push_frame();
        let serial = self.buffer().serial();
        let result = work(self);
        // `work` could have put another point in this one's place, to which the frame means nothing.
        if self.buffer().serial() == serial {
            // SAFETY: safe code holds its blocks by a borrow of the point, and all those have ended.
            unsafe { self.pop_frame(frame) };
        }
        result
    }

    /// Opens a frame that is not tied to a scope. See [`Frame`] for an example.
    #[inline]
    pub fn push_frame(&mut self) -> Frame {
        let mark = match self.buffer().init() {
            // The buffer is reset, so only the class knows where its last block ended.
            0 => self.with_extension(|extension| C::mark(extension)),
            init => init,
        };
        logged!(
            self.pool.arena,
            Buffers,
            Frame { mark },
            |_| "push {} {mark:x}",
            self.buffer().serial()
        )
    }

    /// Frees every block that this point allocated since the frame was pushed. See [`Frame`] for an
    /// example.
    ///
    /// # Safety
    ///
    /// The frame is this point's, no earlier one has been popped since it was pushed, and none of
    /// those blocks is used again.
    #[inline]
    pub unsafe fn pop_frame(&mut self, frame: Frame) {
        let mark = frame.mark;
        let region = self.buffer().region();
        // A mark is where blocks end, so it may equal the region's limit. A reset buffer's region
        // is from 0 to 0, which the mark 0 must not match.
        let is_in_this_region = mark != 0 && (region.base..=region.limit).contains(&mark);
        let pop = || {
            if is_in_this_region {
                self.pending.add_reused(self.buffer().init().saturating_sub(mark));
                self.buffer().resume_at(mark);
            } else {
                // SAFETY: the caller's promise.
                unsafe { self.pop_to_earlier_region(mark) }
            }
        };
        logged!(self.pool.arena, Buffers, pop(), |_| "pop {} {mark:x}", self.buffer().serial());
    }

    /// Has the class free the regions after the mark's, and attaches the buffer to that one again.
    ///
    /// # Safety
    /// No block that was allocated after the mark is used again.
    #[inline(never)]
    unsafe fn pop_to_earlier_region(&self, mark: usize) {
        let state = &mut *self.pool.lock();
        self.empty(state);
        let region = self.with_extension(|extension| {
            // SAFETY: the buffer is reset, and the caller gives up the blocks.
            unsafe { state.class.unwind(self.pool.arena, extension, mark) }
        });
        if let Some(region) = region {
            // For the mark 0, all of the region is unused.
            self.attach(state, region, mark.max(region.base));
            self.leave_slow_path();
        }
    }
}
