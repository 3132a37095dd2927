//! The state of one fuzzed run: the bytes from which it makes its choices, and its live blocks.
//!
//! Every choice consumes input. So the number, order and range of the choices decide what a stored
//! case does, and changing them makes the cases in `cases/` do something else.

use std::alloc::Layout;
use std::ptr::NonNull;

use arbitrary::Unstructured;

use super::shadow::{Block, Shadow};

/// Allocation pauses while this many blocks or bytes are live, which keeps each input quick.
const MAX_LIVE_BLOCKS: usize = 2000;
const MAX_LIVE_BYTES: usize = 64 << 20;
/// A *run* is a series of allocations with one layout. It ends once it has more than this many
/// bytes.
const MAX_RUN_BYTES: usize = 256 << 10;

/// The program that an input describes.
pub(super) struct Program<'a> {
    input: Unstructured<'a>,
    shadow: Shadow,
    live: Vec<Block>,
    allocations: usize,
}

impl<'a> Program<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        let input = Unstructured::new(input);
        Self { input, shadow: Shadow::default(), live: Vec::new(), allocations: 0 }
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    pub fn has_allocated(&self) -> bool {
        self.allocations > 0
    }

    pub fn live_count(&self) -> usize {
        self.live.len()
    }

    /// Chooses a number in `0..limit`. Once the input is used up, it is always 0.
    pub fn choose_below(&mut self, limit: usize) -> usize {
        self.input.int_in_range(0..=limit - 1).unwrap()
    }

    /// Chooses a number in `0..16`, which selects the next operation. `None` at the input's end.
    pub fn choose_step(&mut self) -> Option<usize> {
        if self.has_input() { Some(self.choose_below(16)) } else { None }
    }

    /// Chooses a number from 1 to `1 << max_log2`. It first chooses a power of two as the limit, so
    /// that small numbers are as common as large ones.
    pub fn choose_size(&mut self, max_log2: usize) -> usize {
        let limit = 2 << self.choose_below(max_log2);
        1 + self.choose_below(limit)
    }

    /// Chooses a layout of up to `1 << max_size_log2` bytes.
    pub fn choose_layout(&mut self, max_size_log2: usize) -> Layout {
        // 63 of the 80 choices give an alignment of 1, and the rest give 2 bytes to 128 KiB.
        let align_log2 = self.choose_below(80).saturating_sub(62);
        let size = self.choose_size(max_size_log2);
        Layout::from_size_align(size, 1 << align_log2).unwrap()
    }

    /// Allocates a run of equal blocks by `alloc`, up to its first refusal. Single blocks would
    /// seldom fill the allocator's spans and caches.
    pub fn allocate_run(
        &mut self,
        max_size_log2: usize,
        mut alloc: impl FnMut(Layout) -> Option<NonNull<u8>>,
    ) {
        let layout = self.choose_layout(max_size_log2);
        let count = self.choose_size(8).min(1 + MAX_RUN_BYTES / layout.size());
        let live_bytes: usize = self.live.iter().map(|block| block.layout.size()).sum();
        if self.live.len() >= MAX_LIVE_BLOCKS || live_bytes >= MAX_LIVE_BYTES {
            return;
        }
        for _ in 0..count {
            let Some(start) = alloc(layout) else { break };
            self.add_block(start.as_ptr(), layout);
        }
    }

    /// Has the shadow, the fuzzer's own record of live blocks, check and fill a new block.
    pub fn add_block(&mut self, start: *mut u8, layout: Layout) {
        self.allocations += 1;
        // The byte to fill it with is never 0, which fresh memory would hold anyway.
        let mark = self.allocations as u8 | 1;
        let block = self.shadow.admit(Block { address: start as usize, layout, mark });
        self.live.push(block);
    }

    /// Has the shadow check a live block, and forgets it. The caller must free it.
    pub fn remove_block(&mut self, index: usize) -> Block {
        let block = self.live.swap_remove(index);
        self.shadow.retire(block);
        block
    }

    /// Frees some evenly spaced live blocks by `free`, which leaves holes between others.
    pub fn free_some(&mut self, free: impl FnMut(NonNull<u8>, Layout)) {
        let end = self.choose_below(self.live.len() + 1);
        let stride = self.choose_size(2);
        let count = self.choose_size(9);
        self.free_each((0..end).rev().step_by(stride).take(count), free);
    }

    /// Frees all but the first `kept` live blocks by `free`.
    pub fn free_all_after(&mut self, kept: usize, free: impl FnMut(NonNull<u8>, Layout)) {
        self.free_each((kept..self.live.len()).rev(), free);
    }

    /// Frees the live blocks at these indices, which must be in falling order, since removing a
    /// block moves a later one into its place.
    fn free_each(
        &mut self,
        indices: impl Iterator<Item = usize>,
        mut free: impl FnMut(NonNull<u8>, Layout),
    ) {
        for index in indices {
            let block = self.remove_block(index);
            free(NonNull::new(block.byte(0)).unwrap(), block.layout);
        }
    }
}
