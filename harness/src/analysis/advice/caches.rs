//! A model of weir's thread caches, which counts how often caches of several sizes would miss.
//!
//! A bin is only a count here. One that is empty is refilled to half, and one that is full gives up
//! half, and each of those is a miss. Bins are fully grown from the start.

use weir_alloc::raw::slots_in_bin;

use super::size_classes::StandardClasses;

/// The values of `cache_size` that are modelled. The default is among them.
pub(super) const CACHE_SIZES: [u64; 5] = [4 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20];
/// Further threads share these caches, which bounds the model's memory.
const MAX_CACHES: usize = 256;

/// A number for each of [`CACHE_SIZES`].
type ByCacheSize<T> = [T; CACHE_SIZES.len()];

pub(super) struct Caches {
    /// For each class, the most blocks in its bin.
    slots: Vec<ByCacheSize<u32>>,
    /// For each cache and in it for each class, the blocks in its bin.
    held: Vec<ByCacheSize<u32>>,
    misses: ByCacheSize<u64>,
    calls: u64,
}

impl Caches {
    pub fn new(classes: &StandardClasses) -> Self {
        let slots_for = |&size: &u64| {
            CACHE_SIZES.map(|cache| slots_in_bin(cache as usize, size as usize) as u32)
        };
        let slots: Vec<_> = classes.sizes().iter().map(slots_for).collect();
        let held = vec![ByCacheSize::default(); MAX_CACHES * slots.len()];
        Self { slots, held, misses: Default::default(), calls: 0 }
    }

    fn bin_index(&self, thread: u32, class: usize) -> usize {
        thread as usize % MAX_CACHES * self.slots.len() + class
    }

    #[inline]
    pub fn alloc(&mut self, thread: u32, class: usize) {
        let bin = self.bin_index(thread, class);
        self.calls += 1;
        for (index, held) in self.held[bin].iter_mut().enumerate() {
            if *held == 0 {
                self.misses[index] += 1;
                *held = self.slots[class][index] / 2;
            }
            *held -= 1;
        }
    }

    #[inline]
    pub fn free(&mut self, thread: u32, class: usize) {
        let bin = self.bin_index(thread, class);
        self.calls += 1;
        for (index, held) in self.held[bin].iter_mut().enumerate() {
            if *held == self.slots[class][index] {
                self.misses[index] += 1;
                *held /= 2;
            }
            *held += 1;
        }
    }

    /// The share of the calls for small blocks that miss, with one of [`CACHE_SIZES`].
    pub fn miss_share(&self, cache_size: u64) -> f64 {
        let index = CACHE_SIZES.iter().position(|&size| size == cache_size);
        self.misses[index.expect("the size is modelled")] as f64 / self.calls.max(1) as f64
    }
}
