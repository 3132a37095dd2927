//! The size classes, and the span that each is cut from.

use core::alloc::Layout;

use crate::arch::{self, MAX_SMALL, compute_size_class};
use crate::arena::map::GRANULE;
use crate::arena::span::Span;

/// Classes count from 1, since the tag 0 means no span.
pub(crate) const CLASSES: usize = compute_size_class(MAX_SMALL - 1) + 1;
/// The tag of a span that is one block.
pub(crate) const LARGE: u8 = 63;

/// The bytes in a block of a class.
#[inline(always)]
pub(crate) const fn block_size(class: usize) -> usize {
    const SIZES: [u32; 64] = {
        let (mut sizes, mut size) = ([0; 64], 8);
        while size <= MAX_SMALL {
            sizes[compute_size_class(size - 1)] = size as u32;
            size += 8;
        }
        sizes
    };
    SIZES[class % 64] as usize
}

/// The class of a layout whose size is not 0. The size is rounded up to the alignment first; the
/// class's size is then a multiple of the alignment too, and so is each block's offset in its span.
#[inline(always)]
pub(crate) fn class_of(layout: Layout) -> Option<usize> {
    let last_byte = layout.size().wrapping_sub(1) | (layout.align() - 1);
    (last_byte < MAX_SMALL && layout.align() <= GRANULE).then(|| arch::size_class(last_byte))
}

/// How a class divides its span.
#[derive(Clone, Copy, Default)]
pub(super) struct Cut {
    pub size: u32,
    pub blocks: u32,
    /// Times an offset, this gives a block's index in the upper half.
    pub reciprocal: u32,
    pub span_size: u32,
    /// The bytes before the first block, which hold bits too many for the descriptor.
    pub header: u32,
}

impl Cut {
    /// The smallest span that wastes at most a sixteenth, and is worth the trouble of making one.
    /// Small spans matter: one survivor keeps a whole span from any other use.
    pub fn new(class: usize, grain: usize) -> Self {
        let size = block_size(class);
        let worthwhile =
            (16 * size).min(MAX_SMALL).min(if size > GRANULE { size } else { usize::MAX });
        let mut span_size = worthwhile.next_multiple_of(grain);
        while span_size % size > span_size / 16 {
            span_size += grain;
        }
        let header = if span_size / size > 64 * Span::WORDS {
            (span_size / size / 8).next_multiple_of(64)
        } else {
            0
        };
        Self {
            size: size as u32,
            blocks: ((span_size - header) / size) as u32,
            reciprocal: (1u64 << 32).div_ceil(size as u64) as u32,
            span_size: span_size as u32,
            header: header as u32,
        }
    }

    #[inline(always)]
    pub fn index(&self, offset: usize) -> usize {
        (offset * self.reciprocal as usize) >> 32
    }

    #[inline(always)]
    pub fn words(&self) -> usize {
        self.blocks.div_ceil(64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_is_the_smallest_that_fits_and_keeps_every_alignment() {
        for align in (0..=GRANULE.ilog2()).map(|power| 1 << power) {
            for size in 1..=MAX_SMALL {
                let class = class_of(Layout::from_size_align(size, align).unwrap()).unwrap();
                assert!(block_size(class) >= size && block_size(class).is_multiple_of(align));
                assert!(block_size(class - 1) < size.next_multiple_of(align));
            }
        }
        assert_eq!(class_of(Layout::from_size_align(MAX_SMALL + 1, 1).unwrap()), None);
        assert_eq!(class_of(Layout::from_size_align(1, 2 * GRANULE).unwrap()), None);
    }

    #[test]
    fn every_block_of_every_cut_has_its_own_index() {
        for (class, grain) in (1..CLASSES).flat_map(|class| [(class, 16 << 10), (class, 64 << 10)])
        {
            let cut = Cut::new(class, grain);
            assert!(
                (0..cut.blocks as usize).all(|index| cut.index(index * cut.size as usize) == index)
            );
            assert!(cut.words() <= Span::WORDS.max(cut.header as usize / 8));
            assert!(cut.header.is_multiple_of(1 << cut.size.trailing_zeros()));
            assert!(cut.span_size as usize / GRANULE <= 256 && cut.blocks > 0);
        }
    }
}
