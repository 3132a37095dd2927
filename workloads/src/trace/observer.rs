//! Lets another crate follow the blocks of a trace while it is summarized, in the same pass.

use super::tracker::CallSink;

/// The call that gave a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// `malloc`, `calloc` or one of their kin. The alignment is 0 if the call asked for none.
    Alloc {
        /// A power of two, or 0.
        align: u32,
    },
    /// `realloc` of a live block, whose free is reported first.
    Realloc,
}

/// Is told of each allocation and each free of a trace, in order. Threads are numbered from 0.
pub trait Observer {
    /// What it keeps with each live block, and gets back at its free.
    type Block;

    /// The program has allocated a block.
    fn alloc(&mut self, thread: u32, size: u32, origin: Origin) -> Self::Block;

    /// The program has freed a block. One that is live at the end of the trace is never reported.
    fn free(&mut self, thread: u32, block: Self::Block);
}

/// Passes the tracker's calls on to an observer.
pub(super) struct ObserverSink<'a, O> {
    observer: &'a mut O,
    has_ended: bool,
}

impl<'a, O> ObserverSink<'a, O> {
    pub fn new(observer: &'a mut O) -> Self {
        Self { observer, has_ended: false }
    }
}

impl<O: Observer> CallSink for ObserverSink<'_, O> {
    type Block = O::Block;

    fn alloc(&mut self, thread: u32, size: u32, align: u32, _: bool) -> Result<O::Block, String> {
        Ok(self.observer.alloc(thread, size, Origin::Alloc { align }))
    }

    fn realloc(&mut self, thread: u32, block: O::Block, size: u32) -> Result<O::Block, String> {
        self.observer.free(thread, block);
        Ok(self.observer.alloc(thread, size, Origin::Realloc))
    }

    fn free(&mut self, thread: u32, block: O::Block) -> Result<(), String> {
        if !self.has_ended {
            self.observer.free(thread, block);
        }
        Ok(())
    }

    fn end_thread(&mut self, _: u32) {}

    fn end_trace(&mut self) {
        self.has_ended = true;
    }
}
