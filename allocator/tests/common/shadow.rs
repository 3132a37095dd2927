//! A shadow allocator: an independent record of what is live, against which every block is checked.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::sync::Mutex;

#[derive(Clone, Copy)]
pub struct Block {
    pub address: usize,
    pub layout: Layout,
    pub mark: u8,
}

impl Block {
    /// All of a small block, and a sample of a large one.
    fn offsets(self) -> impl Iterator<Item = usize> {
        let size = self.layout.size();
        (0..size.min(128)).chain((128..size).step_by(1021)).chain(size.saturating_sub(16)..size)
    }

    pub fn byte(self, offset: usize) -> *mut u8 {
        (self.address + offset) as *mut u8
    }

    pub fn holds(self, mark: u8, below: usize) -> bool {
        // SAFETY: the block is live, and this thread's.
        self.offsets().filter(|&at| at < below).all(|at| unsafe { *self.byte(at) } == mark)
    }
}

#[derive(Default)]
pub struct Shadow {
    ends: Mutex<BTreeMap<usize, usize>>,
}

impl Shadow {
    pub fn admit(&self, block: Block) -> Block {
        let Block { address, layout, mark } = block;
        assert!(
            address != 0 && address.is_multiple_of(layout.align()),
            "{address:#x} for {layout:?}"
        );
        let mut ends = self.ends.lock().unwrap();
        let before = ends.range(..address + layout.size()).next_back();
        assert!(
            before.is_none_or(|(_, &end)| end <= address),
            "{address:#x} overlaps a live block"
        );
        ends.insert(address, address + layout.size());
        drop(ends);
        // SAFETY: the block is live, and this thread's.
        block.offsets().for_each(|at| unsafe { *block.byte(at) = mark });
        block
    }

    pub fn retire(&self, block: Block) {
        assert!(block.holds(block.mark, usize::MAX), "a live block was overwritten");
        self.ends.lock().unwrap().remove(&block.address);
    }
}
