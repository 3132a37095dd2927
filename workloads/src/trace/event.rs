//! The events of a trace: the one form into which every file format is read.

use crate::error::Error;

/// One thing that a program did.
///
/// A thread is named by any number. A block is named by any number that no other live block has,
/// usually its address. The block 0 is the null pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A call of `malloc`, `calloc` or `memalign`. The block is 0 if the call failed. The alignment
    /// is 0 if the call asked for none.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Alloc { thread: u64, block: u64, size: u64, align: u64, is_zeroed: bool },
    /// A call of `realloc`. If `old` is 0, it allocated. If `new` is 0, it failed, or else it freed
    /// the block because the size is 0.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Realloc { thread: u64, old: u64, new: u64, size: u64 },
    /// A call of `free`. The block may be 0.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Free { thread: u64, block: u64 },
    /// The thread with this name has exited.
    ThreadEnd(u64),
    /// Not a call: the block `old` is named `new` from here on. Another thread can then be given
    /// the old address while this block's `realloc` is still under way.
    #[expect(missing_docs, reason = "the fields' names say it all")]
    Rename { old: u64, new: u64 },
}

/// An open trace in one of the formats, which yields its events in order.
pub(crate) trait EventSource {
    /// The next event, or `None` at the end of the trace.
    fn next_event(&mut self) -> Result<Option<Event>, Error>;

    /// An error that names the place in the file of the event that was returned last.
    fn error(&self, problem: String) -> Error;

    /// Whether the trace ended too soon. This is known only after the last event.
    fn is_cut_off(&self) -> bool;
}
