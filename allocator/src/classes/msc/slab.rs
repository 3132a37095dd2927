//! Slabs: spans that are divided into blocks of one size class.
//!
//! Which blocks are free is kept in bits, and not in the blocks. So they are handed out in address
//! order however they came back, and the pool never touches them.

use core::cell::Cell;

use crate::arena::map::{self, FIRST_BLOCK_ALIGN, GRANULE, NO_SPAN};
use crate::arena::span::Span;
use crate::range::pointer;
use crate::size_class::{MAX_SMALL, STANDARD_CLASSES, block_size};
use crate::{misuse, os};

/// A slab of small blocks has at least this many, so that making it is worth the trouble.
const MIN_BLOCKS: usize = 16;
/// A slab wastes at most one part in this many of its size, after its last block. In a huge page that
/// waste is resident.
const MAX_WASTE_DIVISOR: usize = 32;
/// A fitted class has much of a program's heap, so its slabs are longer if they then waste less.
const MAX_FITTED_WASTE_DIVISOR: usize = 256;
/// The longest slab of a fitted class. A descriptor has a bit for each of its pages.
const MAX_FITTED_SPAN: usize = u32::BITS as usize * (4 << 10);
/// A run of this many free blocks is handed out by counting, which beats searching for each bit.
const MIN_RUN: usize = 8;
/// Two blocks count as neighbours if at most a slab's size divided by this lies between them. They are
/// then in the same slab more often than not, and seldom by chance.
const NEAR_DIVISOR: usize = 4;

/// How a size class divides its slabs. Sizes are in bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct SlabLayout {
    pub block_size: u32,
    pub blocks: u32,
    /// 2^32 divided by the block size, so that a multiplication can take the place of a division.
    reciprocal: u32,
    pub span_size: u32,
    /// The bytes before the first block. They hold the free bits, if those are too many for the
    /// span's descriptor. Otherwise there are none.
    header_size: u32,
}

/// The shortest span for blocks of this size. One for blocks above 16 KiB may have only one. Others
/// aim at [`MIN_BLOCKS`].
fn shortest_span(size: usize, grain: usize) -> usize {
    let least = if size > GRANULE { size } else { (MIN_BLOCKS * size).min(MAX_SMALL) };
    least.next_multiple_of(grain)
}

/// The shortest span that wastes little. Short spans matter, since one live block keeps a whole span
/// from any other use.
fn standard_span(size: usize, grain: usize) -> usize {
    let mut span_size = shortest_span(size, grain);
    while span_size % size > span_size / MAX_WASTE_DIVISOR {
        span_size += grain;
    }
    span_size
}

/// The shortest span that wastes next to nothing, or else the one that wastes the least share.
fn fitted_span(size: usize, grain: usize) -> usize {
    let mut best = shortest_span(size, grain);
    for longer in (best + grain..=MAX_FITTED_SPAN).step_by(grain) {
        let is_good_enough = best % size <= best / MAX_FITTED_WASTE_DIVISOR;
        let wastes_less = (longer % size) * best < (best % size) * longer;
        if !is_good_enough && wastes_less {
            best = longer;
        }
    }
    best
}

/// The memory that a block of a standard class takes, with its share of its slab's unused end.
pub fn standard_footprint(size: usize) -> usize {
    let span_size = standard_span(size, GRANULE);
    span_size / (span_size / size)
}

/// As [`standard_footprint`], for a fitted class.
pub fn fitted_footprint(size: usize) -> usize {
    let span_size = fitted_span(size, GRANULE);
    span_size / (span_size / size)
}

impl SlabLayout {
    /// The layout of a class. That of a number which is no class is all zeros, and is never used.
    pub fn new(class: usize, grain: usize) -> Self {
        match block_size(class) {
            0 => Self::default(),
            size if class < STANDARD_CLASSES => Self::dividing(standard_span(size, grain), size),
            size => Self::dividing(fitted_span(size, grain), size),
        }
    }

    /// The layout of a span of `span_size` bytes with blocks of `size` bytes.
    fn dividing(span_size: usize, size: usize) -> Self {
        let bits = span_size / size;
        let header_size = if bits > 64 * Span::WORDS {
            (bits / 8).next_multiple_of(FIRST_BLOCK_ALIGN)
        } else {
            0
        };
        Self {
            block_size: size as u32,
            blocks: ((span_size - header_size) / size) as u32,
            reciprocal: (1u64 << 32).div_ceil(size as u64) as u32,
            span_size: span_size as u32,
            header_size: header_size as u32,
        }
    }

    /// Tells the address map where the blocks of this class start.
    #[inline]
    pub fn describe(&self, class: usize) {
        map::describe_class(class, self.block_size, self.blocks);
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
    pub fn first_block(&self, slab: &Span) -> usize {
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
        os::die(format_args!("the free bits of a span of {size}-byte blocks were overwritten"));
    }

    /// Whether most blocks of a batch seem to lie close to the one before them. It looks at three.
    #[inline(always)]
    pub fn are_neighbours(&self, blocks: &[usize]) -> bool {
        if blocks.len() < MIN_RUN {
            return false;
        }
        let near = self.span_size as usize / NEAR_DIVISOR;
        let is_near = |index: usize| blocks[index].abs_diff(blocks[index - 1]) <= near;
        let sample = [1, blocks.len() / 2, blocks.len() - 1];
        sample.into_iter().filter(|&index| is_near(index)).count() >= 2
    }

    /// Frees a block of a slab with this layout. It stops the program if the block is free already.
    #[inline(always)]
    pub fn give(&self, freed: Freed) {
        let Freed { block, slab, offset } = freed;
        if offset >= (self.blocks * self.block_size) as usize {
            misuse::not_a_start(block);
        }
        let index = self.index(offset);
        // SAFETY: the block is one of the slab's, and each of those has a bit.
        let word = unsafe { self.free_bits(slab).get_unchecked(index / 64) };
        let bit = 1 << (index % 64);
        if word.get() & bit != 0 {
            misuse::double_free(block);
        }
        word.set(word.get() | bit);
        slab.free.set(slab.free.get() + 1);
    }

    /// Frees the blocks at the start of `blocks` that lie in this slab, and says how many they are.
    /// Neighbours tend to die together, so those that share a word of bits need only one store.
    /// It stops the program at a block that is free already.
    #[inline(always)]
    pub fn give_leading(&self, slab: &'static Span, blocks: &[usize]) -> usize {
        let first_block = self.first_block(slab);
        let extent = (self.blocks * self.block_size) as usize;
        let bits = self.free_bits(slab);
        let first_offset = blocks[0].wrapping_sub(first_block);
        if first_offset >= extent {
            misuse::not_a_start(blocks[0]);
        }
        let mut word = self.index(first_offset) / 64;
        let mut word_bits = bits[word].get();
        let mut count = 0;
        for block in blocks {
            let offset = block.wrapping_sub(first_block);
            if offset >= extent {
                break;
            }
            let index = self.index(offset);
            if index / 64 != word {
                bits[word].set(word_bits);
                word = index / 64;
                word_bits = bits[word].get();
            }
            let bit = 1 << (index % 64);
            if word_bits & bit != 0 {
                misuse::double_free(*block);
            }
            word_bits |= bit;
            count += 1;
        }
        bits[word].set(word_bits);
        slab.free.set(slab.free.get() + count as u32);
        count
    }
}

/// A block that is on its way back to its slab.
#[derive(Clone, Copy)]
pub(crate) struct Freed {
    block: usize,
    pub slab: &'static Span,
    /// The block's distance from the slab's first.
    offset: usize,
}

impl Freed {
    /// Looks up a block that was freed as one of this class. It stops the program if the block lies in
    /// no such slab, as when a first free has emptied it.
    #[inline(always)]
    pub fn find(block: usize, class: usize) -> Self {
        let Some(tag) = map::find_tag(block) else { misuse::not_live(block) };
        if usize::from(tag.kind) != class {
            stop_at_other_kind(block, class, tag.kind);
        }
        // SAFETY: the tag shows that a span is registered there.
        let slab = unsafe { map::span_by_tag(tag, block) };
        Self { block, slab, offset: tag.offset_of(block) as usize }
    }
}

#[cold]
fn stop_at_other_kind(block: usize, class: usize, kind: u8) -> ! {
    match kind {
        NO_SPAN => misuse::not_live(block),
        _ => misuse::wrong_class(block, block_size(class)),
    }
}

/// Whether a block's free bit is set. It needs no lock: the other bits of the word may be changing,
/// but that of a live block stays clear.
///
/// # Safety
/// A block of this class starts at the address, in this slab.
pub(crate) unsafe fn is_free_in_slab(slab: &Span, class: usize, block: usize) -> bool {
    // SAFETY: the caller's promise.
    let offset = unsafe { map::tag(block) }.offset_of(block);
    let has_header = block - offset as usize != slab.base();
    let words = if has_header { pointer(slab.base()) } else { slab.bits.as_ptr().cast::<u64>() };
    let index = offset / block_size(class) as u32;
    // SAFETY: the header or the descriptor has a bit for each block.
    let word = unsafe { words.add(index as usize / 64).read_volatile() };
    word & (1 << (index % 64)) != 0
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
    use crate::size_class::{MALLOC_ALIGN, MAX_SMALL_ALIGN, MIN_FITTED};

    /// The layout of each standard class, and of the fitted sizes that are `step` bytes apart.
    fn layouts(grain: usize, step: usize) -> impl Iterator<Item = SlabLayout> {
        let standard = (1..STANDARD_CLASSES).map(move |class| SlabLayout::new(class, grain));
        let fitted = move |size| SlabLayout::dividing(fitted_span(size, grain), size);
        standard.chain((MIN_FITTED..=MAX_SMALL).step_by(step).map(fitted))
    }

    #[test]
    fn a_fitted_class_gets_a_longer_slab_only_if_that_wastes_less() {
        // 32 KiB would leave 528 bytes of 1040-byte blocks, and 64 KiB leaves 16.
        assert_eq!(fitted_span(1040, GRANULE), 64 << 10);
        assert_eq!(fitted_span(1024, GRANULE), 16 << 10);
        assert_eq!(fitted_span(38_400, GRANULE), 80 << 10);
    }

    #[test]
    fn of_all_addresses_in_a_slab_only_those_of_blocks_pass_as_starts() {
        // The slab straddles a multiple of 4 GiB, where the part of an address in a tag wraps.
        let base = (5 << 32) - GRANULE;
        for grain in [16 << 10, 64 << 10] {
            for layout in layouts(grain, 257 * MALLOC_ALIGN) {
                let first_block = base + layout.header_size as usize;
                let is_start = map::is_start_in_slab(first_block, layout.block_size, layout.blocks);
                let passed = (base..base + layout.span_size as usize).filter(|&at| is_start(at));
                let blocks = (first_block..).step_by(layout.block_size as usize);
                assert!(passed.eq(blocks.take(layout.blocks as usize)), "{}", layout.block_size);
            }
        }
    }

    #[test]
    fn every_block_of_every_layout_has_its_own_index() {
        assert_eq!(MAX_SMALL_ALIGN, GRANULE);
        for grain in [16 << 10, 64 << 10] {
            for layout in layouts(grain, MALLOC_ALIGN) {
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
