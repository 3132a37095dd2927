//! Size classes: the sizes to which small requests are rounded up.
//!
//! A class is a number from 1. The sizes are 8 bytes apart up to 64, and then there are four to
//! each doubling: 8, 16, … 64, 80, 96, 112, 128, 160, … 64 KiB. From 256 bytes to 8 KiB there are
//! eight to each doubling. The `msc` pool class and the thread caches both use them.

use core::alloc::Layout;

use crate::arch;

/// The largest block that has a size class.
pub(crate) const MAX_SMALL: usize = 64 << 10;

/// The largest alignment that a block of a size class can have. Every span starts at a multiple of
/// this.
pub(crate) const MAX_SMALL_ALIGN: usize = 16 << 10;

/// One more than the last class. There is no class 0, since the address map uses 0 for no span.
pub(crate) const CLASSES: usize = compute_class(MAX_SMALL - 1) + 1;

/// The length of a table that any kind of the address map can index: a class, or a kind above them.
pub(crate) const KINDS: usize = (CLASSES + 3).next_multiple_of(8);

/// Between these sizes there are eight classes to each doubling. With four, `sqlite` of `bench/`
/// has a peak that is 13% higher, and `jq` 5%. Above them four will do, since a block's unused end
/// is mostly whole pages, which are never touched.
const FINE_FROM: usize = 256;
const FINE_TO: usize = 8 << 10;

/// The first class above [`FINE_FROM`].
pub(crate) const FIRST_FINE_CLASS: usize = steps_below(FINE_FROM, 2) + 1;

/// How many classes would lie below that of this offset, if each doubling had 2^`bits` classes. The
/// count starts at 0 only if `bits` is 2, so otherwise only differences mean anything.
#[inline(always)]
const fn steps_below(offset: usize, bits: usize) -> usize {
    // Offsets below 64 are treated as one doubling, whose steps are 8 bytes.
    let log2 = (offset | 32).ilog2() as usize;
    ((log2 - 5) << bits) + (offset >> (log2 - bits))
}

/// The class of a block whose last byte has this offset, by arithmetic.
#[inline(always)]
pub(crate) const fn compute_class(last_byte: usize) -> usize {
    const FINE_CLASSES: usize = steps_below(FINE_TO, 3) - steps_below(FINE_FROM, 3);
    if last_byte < FINE_FROM {
        steps_below(last_byte, 2) + 1
    } else if last_byte < FINE_TO {
        FIRST_FINE_CLASS + steps_below(last_byte, 3) - steps_below(FINE_FROM, 3)
    } else {
        FIRST_FINE_CLASS + FINE_CLASSES + steps_below(last_byte, 2) - steps_below(FINE_TO, 2)
    }
}

/// The class of a block whose last byte has this offset, which is below [`MAX_SMALL`].
#[inline(always)]
pub(crate) fn class_by_last_byte(last_byte: usize) -> usize {
    // The table is a constant and no static, so that the class of a constant size is a constant.
    const CLASS_BY_WORD: &[u8; MAX_SMALL / 8] = &{
        let mut classes = [0; MAX_SMALL / 8];
        let mut word = 0;
        while word < classes.len() {
            classes[word] = compute_class(word * 8) as u8;
            word += 1;
        }
        classes
    };
    if arch::HAS_FAST_LOG2 {
        compute_class(last_byte)
    } else {
        CLASS_BY_WORD[last_byte % MAX_SMALL / 8].into()
    }
}

/// The class of a layout, or `None` if its size is 0, or its size or alignment is too large.
///
/// The size is rounded up to the alignment first. The class's size is then a multiple of the
/// alignment too, and so is each block's offset in its span.
#[inline(always)]
pub(crate) fn class_of(layout: Layout) -> Option<usize> {
    let last_byte = layout.size().wrapping_sub(1) | (layout.align() - 1);
    let is_small = last_byte < MAX_SMALL && layout.align() <= MAX_SMALL_ALIGN;
    is_small.then(|| class_by_last_byte(last_byte))
}

/// The bytes in a block of a class, or 0 for a kind that is no class.
#[inline(always)]
pub(crate) const fn block_size(class: usize) -> usize {
    const SIZES: [u32; KINDS] = {
        let mut sizes = [0; KINDS];
        let mut size = 8;
        // Each class ends up with the largest size that belongs to it.
        while size <= MAX_SMALL {
            sizes[compute_class(size - 1)] = size as u32;
            size += 8;
        }
        sizes
    };
    if class < KINDS { SIZES[class] as usize } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_classes_agree_with_the_formula() {
        assert!((0..MAX_SMALL).all(|last| class_by_last_byte(last) == compute_class(last)));
    }

    #[test]
    fn a_class_is_the_smallest_that_fits_and_keeps_every_alignment() {
        for align in (0..=MAX_SMALL_ALIGN.ilog2()).map(|power| 1 << power) {
            for size in 1..=MAX_SMALL {
                let class = class_of(Layout::from_size_align(size, align).unwrap()).unwrap();
                assert!(block_size(class) >= size && block_size(class).is_multiple_of(align));
                assert!(block_size(class - 1) < size.next_multiple_of(align));
            }
        }
        assert_eq!(class_of(Layout::from_size_align(MAX_SMALL + 1, 1).unwrap()), None);
        assert_eq!(class_of(Layout::from_size_align(1, 2 * MAX_SMALL_ALIGN).unwrap()), None);
    }
}
