//! Reading, changing and describing a buffer's *extension*: the state that its class adds to it.

use core::fmt;
use std::io::{Cursor, Write};

use super::AllocationPoint;
use crate::buffer::BufferClass;
use crate::pool::Buffered;

/// The most bytes in the description of an extension. The rest is cut.
const MAX_DESCRIPTION: usize = 256;

impl<C: Buffered> AllocationPoint<'_, C> {
    /// The number that names the point in the event log.
    #[cfg(feature = "events")]
    pub(crate) fn serial(&self) -> u64 {
        self.buffer().serial()
    }

    /// Lends `read` the extension. `read` must not use the point.
    pub(crate) fn read_extension<T>(&self, read: impl FnOnce(&C::Buffer) -> T) -> T {
        self.with_extension(|extension| read(extension))
    }

    /// Leaves the buffer reset, and then has `change` change the extension, with the pool locked.
    pub(crate) fn reset_and_change_extension(&mut self, change: impl FnOnce(&mut C::Buffer)) {
        let state = &mut *self.pool.lock();
        self.empty_and_drain(state);
        self.with_extension(|extension| {
            change(extension);
            self.buffer().holds_references.set(extension.holds_references());
        });
    }

    /// Writes [`BufferClass::describe`] to `f`. It goes by way of the stack, because `f` may lead to
    /// code that uses the point, which must not run while the extension is lent.
    pub(super) fn describe_extension(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Cursor::new([0; MAX_DESCRIPTION]);
        self.read_extension(|extension| {
            let _ = write!(text, "{}", fmt::from_fn(|f| extension.describe(f)));
        });
        let written = &text.get_ref()[..text.position() as usize];
        written.utf8_chunks().try_for_each(|chunk| f.write_str(chunk.valid()))
    }
}
