//! Frames: blocks that die together.

use super::{AllocationPoint, Framed};
use crate::events::logged;

/// A place in an allocation point's history, to go back to.
#[derive(Debug)]
#[must_use = "its blocks stay until it is popped"]
pub struct Frame(usize);

impl<C: Framed> AllocationPoint<'_, C> {
    /// Runs `work`, and then frees all that it allocated. Frames nest.
    ///
    /// ```
    /// use weir_alloc::{Arena, Pool, classes::Mbr, params::Config};
    ///
    /// let arena = Arena::new(&Config::new());
    /// let pool = Pool::<Mbr>::new(&arena, &Config::new())?;
    /// let mut point = pool.allocation_point()?;
    /// let sum = point.frame(|point| point.place([1, 2, 3]).map(|it| it.iter().sum::<i32>()))?;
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
        let (frame, own) = (self.push_frame(), self.buffer().identity());
        let result = work(self);
        // `work` could have put another point in this one's place, to which the mark means nothing.
        if self.buffer().identity() == own {
            // SAFETY: safe code holds its blocks by a borrow of the point, which has ended.
            unsafe { self.pop_frame(frame) };
        }
        result
    }

    /// Opens a frame that is not tied to a scope.
    #[inline]
    pub fn push_frame(&mut self) -> Frame {
        let mark = match self.buffer().init() {
            0 => self.with_extension(|extension| C::mark(extension)),
            init => init,
        };
        logged!(
            self.pool.arena,
            Buffers,
            Frame(mark),
            |_| "push {} {mark:x}",
            self.buffer().identity()
        )
    }

    /// Frees every block that this point allocated since the frame was pushed.
    ///
    /// # Safety
    ///
    /// The frame is this point's, no earlier one has been popped since it was pushed, and none of
    /// those blocks is used again.
    #[inline]
    pub unsafe fn pop_frame(&mut self, Frame(mark): Frame) {
        let region = self.buffer().region();
        let pop = || {
            if mark != 0 && (region.base..=region.limit).contains(&mark) {
                self.buffer().rewind(mark);
            } else {
                // SAFETY: the caller's promise.
                unsafe { self.unwind(mark) }
            }
        };
        logged!(self.pool.arena, Buffers, pop(), |_| "pop {} {mark:x}", self.buffer().identity());
    }

    #[inline(never)]
    unsafe fn unwind(&self, mark: usize) {
        let shared = &mut *self.pool.lock();
        self.detach_from(shared);
        // SAFETY: the buffer is reset, and the caller gives up the blocks.
        let region =
            self.with_extension(|it| unsafe { shared.class.unwind(self.pool.arena, it, mark) });
        if let Some(region) = region {
            self.attach(shared, region, mark.max(region.base));
            self.release_trap();
        }
    }
}
