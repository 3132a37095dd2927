//! Random operations on an allocator, checked by the shadow allocator.

mod shadow;

use std::alloc::Layout;
use std::sync::Mutex;

use shadow::Block;

/// One thread's way into the allocator under test.
pub trait Subject {
    fn alloc(&self, layout: Layout) -> *mut u8;

    /// # Safety
    /// The block is live with this layout.
    unsafe fn free(&self, block: *mut u8, layout: Layout);

    fn alloc_zeroed(&self, _layout: Layout) -> Option<*mut u8> {
        None
    }

    /// # Safety
    /// The block is live with this layout.
    unsafe fn realloc(&self, _block: *mut u8, _layout: Layout, _size: usize) -> Option<*mut u8> {
        None
    }
}

#[derive(Default)]
pub struct Shadow {
    record: shadow::Shadow,
    /// Blocks on their way to another thread.
    passed: Mutex<Vec<Block>>,
}

impl Shadow {
    fn free(&self, subject: &impl Subject, block: Block) {
        self.record.retire(block);
        // SAFETY: the block is live, and forgotten here.
        unsafe { subject.free(block.byte(0), block.layout) };
    }

    /// Random operations in tides, with some blocks freed by other threads.
    pub fn drive(
        &self,
        subject: &impl Subject,
        seed: u64,
        steps: usize,
        layouts: fn(&mut fastrand::Rng) -> Layout,
    ) {
        let (mut rng, mut live) = (fastrand::Rng::with_seed(seed), Vec::<Block>::new());
        for step in 0..steps {
            let (layout, mark) = (layouts(&mut rng), rng.u8(1..));
            if live.is_empty() || rng.f64() < [0.7, 0.25][step * 4 / steps % 2] {
                let zeroed = (rng.u8(..8) == 0).then(|| subject.alloc_zeroed(layout)).flatten();
                let block = Block {
                    address: zeroed.unwrap_or_else(|| subject.alloc(layout)) as usize,
                    layout,
                    mark,
                };
                assert!(zeroed.is_none() || block.holds(0, usize::MAX), "{layout:?} is not zero");
                live.push(self.record.admit(block));
                continue;
            }
            let old = live.swap_remove(rng.usize(..live.len()));
            match rng.u8(..8) {
                0 => self.passed.lock().unwrap().push(old),
                1 => {
                    live.push(old);
                    live.append(&mut self.passed.lock().unwrap());
                }
                2 => {
                    self.record.retire(old);
                    // SAFETY: the block is live, and the result takes its place.
                    let new = match unsafe {
                        subject.realloc(old.byte(0), old.layout, layout.size())
                    } {
                        Some(moved) => {
                            let address = moved as usize;
                            assert!(
                                Block { address, ..old }.holds(old.mark, layout.size()),
                                "realloc lost data"
                            );
                            Block {
                                address,
                                layout: Layout::from_size_align(layout.size(), old.layout.align())
                                    .unwrap(),
                                mark,
                            }
                        }
                        None => old,
                    };
                    live.push(self.record.admit(new));
                }
                _ => self.free(subject, old),
            }
        }
        live.append(&mut self.passed.lock().unwrap());
        live.into_iter().for_each(|block| self.free(subject, block));
    }
}

/// Mostly small, sometimes up to 2 MiB, and now and then very aligned.
pub fn any_layout(rng: &mut fastrand::Rng) -> Layout {
    let size_bits =
        [7, 7, 7, 9, 9, 12, 17, 21][if rng.u8(..8) == 0 { rng.usize(..8) } else { rng.usize(..6) }];
    let align_bits = if rng.u8(..32) == 0 { rng.u32(..18) } else { rng.u32(..5) };
    Layout::from_size_align(rng.usize(1..=1 << size_bits), 1 << align_bits).unwrap()
}
