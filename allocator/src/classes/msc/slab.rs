//! Slabs: spans that are divided into blocks of one size class.
//!
//! Which blocks are free is kept in bits, and not in the blocks. So they are handed out in address
//! order however they came back, and the pool never touches them.

use core::cell::Cell;

use crate::arena::map::GRANULE;
use crate::arena::span::Span;
use crate::os;
use crate::range::pointer;
use crate::size_class::{MAX_SMALL, block_size};

/// A slab of small blocks has at least this many, so that making it is worth the trouble.
const MIN_BLOCKS: usize = 16;
/// A slab wastes at most one part in this many of its size, after its last block. In a huge page that
/// waste is resident.
const MAX_WASTE_DIVISOR: usize = 32;
/// A run of this many free blocks is handed out by counting, which beats searching for each bit.
const MIN_RUN: usize = 8;

/// How a size class divides its slabs. Sizes are in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct SlabLayout {
    pub block_size: u32,
    pub blocks: u32,
    /// 2^32 divided by the block size, so that a multiplication can take the place of a division.
    reciprocal: u32,
    pub span_size: u32,
    /// The bytes before the first block. They hold the free bits, if those are too many for the
    /// span's descriptor. Otherwise there are none.
    header_size: u32,
}

impl SlabLayout {
    /// Picks the smallest span that wastes little. Small spans matter, since one live block keeps a
    /// whole span from any other use.
    pub fn new(class: usize, grain: usize) -> Self {
        let size = block_size(class);
        let least = if size > GRANULE { size } else { (MIN_BLOCKS * size).min(MAX_SMALL) };
        let mut span_size = least.next_multiple_of(grain);
        while span_size % size > span_size / MAX_WASTE_DIVISOR {
            span_size += grain;
        }
        let bits = span_size / size;
        let header_size = if bits > 64 * Span::WORDS { (bits / 8).next_multiple_of(64) } else { 0 };
        Self {
            block_size: size as u32,
            blocks: ((span_size - header_size) / size) as u32,
            reciprocal: (1u64 << 32).div_ceil(size as u64) as u32,
            span_size: span_size as u32,
            header_size: header_size as u32,
        }
    }

    /// The index of the block at this distance from the first.
    #[inline(always)]
    fn index(&self, offset: usize) -> usize {
        (offset * self.reciprocal as usize) >> 32
    }

    /// How many words the free bits take.
    #[inline(always)]
    fn words(&self) -> usize {
        self.blocks.div_ceil(64) as usize
    }

    #[inline(always)]
    fn first_block(&self, slab: &Span) -> usize {
        slab.base() + self.header_size as usize
    }

    /// A bit for each block of a slab with this layout, which is set while the block is free.
    #[inline(always)]
    pub fn free_bits(&self, slab: &'static Span) -> &'static [Cell<u64>] {
        let first = if self.header_size == 0 { slab.bits.as_ptr() } else { pointer(slab.base()) };
        // SAFETY: the descriptor or the header has this many words, under the pool's lock.
        unsafe { core::slice::from_raw_parts(first, self.words()) }
    }

    /// Makes an empty span a slab in which every block is free.
    #[inline]
    pub fn format(&self, slab: &'static Span) {
        let bits = self.free_bits(slab);
        for word in bits {
            word.set(u64::MAX);
        }
        let unused_bits = 64 * bits.len() - self.blocks as usize;
        bits[bits.len() - 1].set(u64::MAX >> unused_bits);
        slab.free.set(self.blocks);
    }

    /// A bit for each page of a slab, which is set if the page has no header and no block in use.
    pub fn free_pages(&self, slab: &'static Span) -> u32 {
        let page_size = os::page_size();
        let size = self.block_size as usize;
        let header_size = self.header_size as usize;
        let bits = self.free_bits(slab);
        let mut free_pages = 0;
        for page in header_size.div_ceil(page_size)..self.span_size as usize / page_size {
            let offset = page * page_size - header_size;
            let limit = (offset + page_size).div_ceil(size).min(self.blocks as usize);
            free_pages |= u32::from(are_all_set(bits, offset / size..limit)) << page;
        }
        free_pages
    }

    /// Fills `blocks` with the addresses of the slab's lowest free blocks, of which it has enough.
    #[inline(always)]
    pub fn take_lowest(&self, slab: &'static Span, blocks: &mut [usize]) {
        let size = self.block_size as usize;
        // The block that the lowest bit of the current word stands for.
        let mut word_base = self.first_block(slab);
        let mut done = 0;
        for word in self.free_bits(slab) {
            let mut bits = word.get();
            let run_start = bits.trailing_zeros() as usize;
            let run_length = (bits >> (run_start % 64)).trailing_ones() as usize;
            if run_length >= MIN_RUN {
                let count = run_length.min(blocks.len() - done);
                let mut block = word_base + run_start * size;
                for slot in &mut blocks[done..done + count] {
                    *slot = block;
                    block += size;
                }
                bits &= u64::MAX.unbounded_shl((run_start + count) as u32);
                done += count;
            }
            while bits != 0 && done < blocks.len() {
                blocks[done] = word_base + bits.trailing_zeros() as usize * size;
                // This clears the lowest bit that is set.
                bits &= bits - 1;
                done += 1;
            }
            word.set(bits);
            if done == blocks.len() {
                slab.free.set(slab.free.get() - done as u32);
                return;
            }
            word_base += 64 * size;
        }
        // A second free adds to the count, and sets no further bit.
        os::die(format_args!("a block of {size} bytes was freed twice"));
    }

    /// Frees the blocks at the start of `blocks` that lie in this slab, and says how many they are.
    /// Neighbours tend to die together, so those that share a word of bits need only one store.
    #[inline(always)]
    pub fn give_leading(&self, slab: &'static Span, blocks: &[usize]) -> usize {
        let first_block = self.first_block(slab);
        let extent = (self.blocks * self.block_size) as usize;
        let bits = self.free_bits(slab);
        let mut word = self.index(blocks[0] - first_block) / 64;
        let mut gathered = 0;
        let mut count = 0;
        for block in blocks {
            let offset = block.wrapping_sub(first_block);
            if offset >= extent {
                break;
            }
            let index = self.index(offset);
            if index / 64 != word {
                bits[word].set(bits[word].get() | gathered);
                word = index / 64;
                gathered = 0;
            }
            gathered |= 1 << (index % 64);
            count += 1;
        }
        if count == 0 {
            os::die(format_args!("{:#x} was freed with the wrong size", blocks[0]));
        }
        bits[word].set(bits[word].get() | gathered);
        slab.free.set(slab.free.get() + count as u32);
        count
    }
}

/// Whether the bits with these indices are all set.
fn are_all_set(words: &[Cell<u64>], mut indices: core::ops::Range<usize>) -> bool {
    while !indices.is_empty() {
        let set = (words[indices.start / 64].get() >> (indices.start % 64)).trailing_ones();
        if set == 0 {
            return false;
        }
        indices.start += set as usize;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arena::map::MAX_TAGGED_GRANULES;
    use crate::size_class::{CLASSES, MAX_SMALL_ALIGN};

    #[test]
    fn every_block_of_every_layout_has_its_own_index() {
        assert_eq!(MAX_SMALL_ALIGN, GRANULE);
        for class in 1..CLASSES {
            for grain in [16 << 10, 64 << 10] {
                let layout = SlabLayout::new(class, grain);
                for index in 0..layout.blocks as usize {
                    assert_eq!(layout.index(index * layout.block_size as usize), index);
                }
                assert!(layout.words() <= Span::WORDS.max(layout.header_size as usize / 8));
                assert!(layout.header_size.is_multiple_of(1 << layout.block_size.trailing_zeros()));
                assert!(layout.span_size as usize / GRANULE <= MAX_TAGGED_GRANULES);
                assert!(layout.blocks > 0);
                let page_size = if grain == GRANULE { 4 << 10 } else { grain };
                assert!(layout.span_size as usize / page_size <= u32::BITS as usize);
            }
        }
    }
}
