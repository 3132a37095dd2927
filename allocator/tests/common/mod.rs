//! Makes random calls of an allocator, and checks each result with the shadow allocator.
//!
//! A test implements [`Subject`] for its allocator, and calls [`Shadow::drive`] from each thread.

mod shadow;

use std::alloc::Layout;
use std::sync::Mutex;

use fastrand::Rng;
use shadow::Block;

/// One thread's way into the allocator under test.
pub trait Subject {
    fn alloc(&self, layout: Layout) -> *mut u8;

    /// # Safety
    /// The block is live with this layout.
    unsafe fn free(&self, block: *mut u8, layout: Layout);

    /// `None` if the allocator has no such call.
    fn alloc_zeroed(&self, _layout: Layout) -> Option<*mut u8> {
        None
    }

    /// Changes a block's size, and keeps its alignment. `None` if the allocator has no such call.
    ///
    /// # Safety
    /// The block is live with this layout.
    unsafe fn realloc(&self, _block: *mut u8, _layout: Layout, _size: usize) -> Option<*mut u8> {
        None
    }
}

/// What the threads that drive one allocator share.
#[derive(Default)]
pub struct Shadow {
    record: shadow::Shadow,
    /// Blocks on their way to another thread.
    passed: Mutex<Vec<Block>>,
}

impl Shadow {
    /// Makes `steps` random calls with layouts from `random_layout`, and then frees what is left.
    /// Some blocks are freed by other threads that drive the same `Shadow`.
    pub fn drive(
        &self,
        subject: &impl Subject,
        seed: u64,
        steps: usize,
        random_layout: fn(&mut Rng) -> Layout,
    ) {
        let mut rng = Rng::with_seed(seed);
        let mut live = Vec::new();
        for step in 0..steps {
            let layout = random_layout(&mut rng);
            // The heap grows in the first and third quarters, and shrinks in the others.
            let is_growing = (step * 4 / steps).is_multiple_of(2);
            let alloc_chance = if is_growing { 0.7 } else { 0.25 };
            if live.is_empty() || rng.f64() < alloc_chance {
                live.push(self.alloc(subject, layout, &mut rng));
                continue;
            }
            let index = rng.usize(..live.len());
            match rng.u8(..8) {
                0 => self.passed.lock().unwrap().push(live.swap_remove(index)),
                1 => live.append(&mut self.passed.lock().unwrap()),
                2 => live[index] = self.realloc(subject, live[index], layout.size(), &mut rng),
                _ => self.free(subject, live.swap_remove(index)),
            }
        }
        live.append(&mut self.passed.lock().unwrap());
        for block in live {
            self.free(subject, block);
        }
    }

    /// Allocates a block, which is zeroed one time in eight.
    fn alloc(&self, subject: &impl Subject, layout: Layout, rng: &mut Rng) -> Block {
        let zeroed = if rng.u8(..8) == 0 { subject.alloc_zeroed(layout) } else { None };
        let start = zeroed.unwrap_or_else(|| subject.alloc(layout));
        let block = Block { address: start as usize, layout, mark: rng.u8(1..) };
        if zeroed.is_some() {
            assert!(block.holds(0, usize::MAX), "{layout:?} is not zero");
        }
        self.record.admit(block)
    }

    /// Resizes a block if the subject can, and checks that its contents moved with it.
    fn realloc(&self, subject: &impl Subject, old: Block, size: usize, rng: &mut Rng) -> Block {
        self.record.retire(old);
        // SAFETY: the block is live, and the result takes its place.
        let Some(start) = (unsafe { subject.realloc(old.byte(0), old.layout, size) }) else {
            return self.record.admit(old);
        };
        let address = start as usize;
        assert!(Block { address, ..old }.holds(old.mark, size), "realloc lost data");
        let layout = Layout::from_size_align(size, old.layout.align()).unwrap();
        self.record.admit(Block { address, layout, mark: rng.u8(1..) })
    }

    fn free(&self, subject: &impl Subject, block: Block) {
        self.record.retire(block);
        // SAFETY: the block is live, and forgotten here.
        unsafe { subject.free(block.byte(0), block.layout) };
    }
}

/// Mostly small, sometimes up to 2 MiB, and now and then very aligned. The size is never 0.
pub fn any_layout(rng: &mut Rng) -> Layout {
    const USUAL_MAX_SIZES: &[usize] = &[128, 128, 128, 512, 512, 4 << 10];
    const ALL_MAX_SIZES: &[usize] = &[128, 128, 128, 512, 512, 4 << 10, 128 << 10, 2 << 20];
    let max_sizes = if rng.u8(..8) == 0 { ALL_MAX_SIZES } else { USUAL_MAX_SIZES };
    let max_size = max_sizes[rng.usize(..max_sizes.len())];
    let align_bits = if rng.u8(..32) == 0 { rng.u32(..18) } else { rng.u32(..5) };
    Layout::from_size_align(rng.usize(1..=max_size), 1 << align_bits).unwrap()
}
