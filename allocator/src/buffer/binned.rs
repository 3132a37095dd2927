//! The descriptor of a buffer that holds whole blocks in bins, in place of a region.
//!
//! It keeps the protocol of an ordinary buffer, so that the same code commits and traps both kinds.
//! Its `limit` is 1 unless it is trapped. No block fits below that, so every ordinary reserve
//! fails. But a commit only tests that the limit is not 0, and so succeeds.

use core::sync::atomic::Ordering::Relaxed;

use super::Buffer;
use crate::Range;
use crate::error::{Checked, ensure};

/// Stands for the region of a buffer with bins. It is empty, and is not that of a reset buffer.
const NO_REGION: Range = Range::new(1, 1);

// Programs that were compiled with `weir.h` know a buffer with bins by this limit.
const _: () = assert!(NO_REGION.limit == 1);

impl Buffer {
    /// Marks the buffer as one whose bins are in use. The caller then calls `untrap` to open the
    /// fast path.
    pub fn attach_bins(&self) {
        self.region.set(NO_REGION);
    }

    /// Resets a buffer whose bins have been drained.
    pub fn detach_bins(&self) {
        self.region.set(Range::EMPTY);
        self.resume_at(0);
        self.trap();
    }

    pub(super) fn has_bins(&self) -> bool {
        self.region() == NO_REGION
    }

    /// Whether it is neither reset nor trapped.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.limit.load(Relaxed) != 0
    }

    /// Notes a block from the bins as the one that is reserved.
    #[inline(always)]
    pub fn reserve_block(&self, block: Range) {
        self.init.store(block.base, Relaxed);
        self.alloc.store(block.limit, Relaxed);
    }

    /// [`check`](Self::check), for a buffer with bins.
    pub(super) fn check_binned(&self, alignment: usize) -> Checked {
        let alloc = self.alloc.load(Relaxed);
        ensure(self.init() <= alloc, "a buffer's init and alloc are out of order")?;
        let are_aligned = self.init().is_multiple_of(alignment) && alloc.is_multiple_of(alignment);
        ensure(are_aligned, "a buffer is misaligned")?;
        ensure(self.limit.load(Relaxed) <= NO_REGION.limit, "a buffer with bins has a limit")
    }
}
