//! The hooks by which a garbage collector takes part in allocation.
//!
//! Allocation points are generic over the pool class, and come before the collector in the layers.
//! So a collected class, of which `ams` is the only one, hands them this table of functions. It is a
//! constant of the class, so the calls are direct, and a manual class pays nothing.

use crate::buffer::BufferList;
use crate::{Arena, Range};

/// The hooks of a collected class `C`. Only this crate can make or use them.
///
/// The functions that take the class are called with its pool locked.
pub struct Collector<C> {
    /// Collects now. It is called before a request is refused.
    pub(crate) collect: fn(&mut C, &Arena, &BufferList),
    /// Collects if enough has been allocated. It is called before each fill, with that buffer reset.
    pub(crate) collect_if_due: fn(&mut C, &Arena, &BufferList),
    /// Notes that a commit lost its race with a collection.
    pub(crate) count_failed_commit: fn(&mut C),
    /// Stops the program if a block that is about to be committed is not one object. It takes the
    /// block and the pool's alignment, and is called only in debug builds.
    pub(crate) check_commit: unsafe fn(Range, usize),
    /// The region that is given for a larger request must serve no other block.
    pub(crate) largest_shared_size: usize,
}
