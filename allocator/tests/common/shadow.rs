//! A shadow allocator: an independent record of the live blocks, against which each new block is
//! checked. It catches a block that is misaligned, overlaps another, or is changed while it is live.
//!
//! The fuzz targets include this file too.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// A large block is filled and checked only in part: at its start, at its end, and at a stride in
/// between. The stride is a prime, so that it does not keep step with any size class.
const SAMPLED_START: usize = 128;
const SAMPLED_END: usize = 16;
const SAMPLE_STRIDE: usize = 1021;

/// A block that the allocator under test gave out.
#[derive(Clone, Copy)]
pub struct Block {
    pub address: usize,
    pub layout: Layout,
    /// The byte that the block is filled with while it is live.
    pub mark: u8,
}

impl Block {
    /// The offsets of the bytes that are filled and checked.
    fn sampled_offsets(self) -> impl Iterator<Item = usize> {
        let size = self.layout.size();
        let start = 0..size.min(SAMPLED_START);
        let middle = (SAMPLED_START..size).step_by(SAMPLE_STRIDE);
        let end = size.saturating_sub(SAMPLED_END)..size;
        start.chain(middle).chain(end)
    }

    /// A pointer to one of its bytes.
    pub fn byte(self, offset: usize) -> *mut u8 {
        (self.address + offset) as *mut u8
    }

    /// Whether each sampled byte at an offset less than `below` is `mark`.
    pub fn holds(self, mark: u8, below: usize) -> bool {
        let mut offsets = self.sampled_offsets().filter(|&offset| offset < below);
        // SAFETY: the block is live, and this thread's.
        offsets.all(|offset| unsafe { *self.byte(offset) } == mark)
    }
}

/// The live blocks of all threads. Blocks of size 0 overlap nothing, and are not recorded.
#[derive(Default)]
pub struct Shadow {
    end_by_start: Mutex<BTreeMap<usize, usize>>,
}

impl Shadow {
    /// Checks a new block, records it as live, and fills it with its mark.
    pub fn admit(&self, block: Block) -> Block {
        let Block { address, layout, mark } = block;
        assert!(address != 0, "null for {layout:?}");
        assert!(address.is_multiple_of(layout.align()), "{address:#x} for {layout:?}");
        if layout.size() > 0 {
            self.record(address, address + layout.size());
        }
        for offset in block.sampled_offsets() {
            // SAFETY: the block is live, and this thread's.
            unsafe { *block.byte(offset) = mark };
        }
        block
    }

    fn record(&self, start: usize, end: usize) {
        let mut end_by_start = self.end_by_start.lock().unwrap();
        if let Some((_, &previous_end)) = end_by_start.range(..end).next_back() {
            assert!(previous_end <= start, "{start:#x} overlaps a live block");
        }
        end_by_start.insert(start, end);
    }

    /// Checks that a block still has its mark, and forgets it. Call this before freeing the block.
    pub fn retire(&self, block: Block) {
        assert!(block.holds(block.mark, usize::MAX), "a live block was overwritten");
        if block.layout.size() > 0 {
            self.end_by_start.lock().unwrap().remove(&block.address);
        }
    }
}
