//! Size classes: the sizes to which small requests are rounded up.
//!
//! A class is a number from 1. The sizes are 8 bytes apart up to 64, and then there are four to
//! each doubling: 8, 16, … 64, 80, 96, 112, 128, 160, … 64 KiB. From 256 bytes to 8 KiB there are
//! eight to each doubling. The `msc` pool class and the thread caches both use them.
//!
//! After these *standard* classes come a few *fitted* ones, whose sizes the parameter `size_classes`
//! gives when the heap starts. Only C's `malloc` and its kin use those, since their free looks the
//! class up. Rust's free works it out from the size, which must stay a constant.

use core::alloc::Layout;
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use crate::arch;

/// The largest block that has a size class.
pub const MAX_SMALL: usize = 64 << 10;

/// The largest alignment that a block of a size class can have. Every span starts at a multiple of
/// this.
pub(crate) const MAX_SMALL_ALIGN: usize = 16 << 10;

/// The alignment that C's `malloc` promises.
pub const MALLOC_ALIGN: usize = 16;

/// One more than the last standard class. There is no class 0, since the address map uses 0 for no
/// span.
pub(crate) const STANDARD_CLASSES: usize = compute_class(MAX_SMALL - 1) + 1;

/// The most fitted classes. So many sizes fit in a parameter's value.
pub const MAX_FITTED_CLASSES: usize = 4;

/// The smallest size of a fitted class. Below it, every multiple of [`MALLOC_ALIGN`] has a class.
pub const MIN_FITTED: usize = 144;

/// One more than the last class that there can be.
pub(crate) const CLASSES: usize = STANDARD_CLASSES + MAX_FITTED_CLASSES;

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

/// For each kind of the address map, the bytes in a block, or 0 if it is no standard class.
pub const STANDARD_SIZES: [u32; KINDS] = {
    let mut sizes = [0; KINDS];
    let mut size = 8;
    // Each class ends up with the largest size that belongs to it.
    while size <= MAX_SMALL {
        sizes[compute_class(size - 1)] = size as u32;
        size += 8;
    }
    sizes
};

/// The tables that [`fit`](Self::fit) adds classes to.
struct ClassTables {
    /// For each kind of the address map, the bytes in a block, or 0 if it is no class.
    sizes: [AtomicU32; KINDS],
    /// The class for `malloc`, by the offset of a block's last byte in units of [`MALLOC_ALIGN`].
    malloc_classes: [AtomicU8; MAX_SMALL / MALLOC_ALIGN],
}

static TABLES: ClassTables = ClassTables::standard();

impl ClassTables {
    const fn standard() -> Self {
        let mut sizes = [const { AtomicU32::new(0) }; _];
        let mut kind = 0;
        while kind < KINDS {
            sizes[kind] = AtomicU32::new(STANDARD_SIZES[kind]);
            kind += 1;
        }
        let mut malloc_classes = [const { AtomicU8::new(0) }; _];
        let mut unit = 0;
        while unit < MAX_SMALL / MALLOC_ALIGN {
            malloc_classes[unit] =
                AtomicU8::new(compute_class((unit + 1) * MALLOC_ALIGN - 1) as u8);
            unit += 1;
        }
        Self { sizes, malloc_classes }
    }

    /// Adds a class for each size. They are different, and come smallest first.
    fn fit(&self, sizes: impl Iterator<Item = usize>) {
        let mut previous_size = 0;
        for (class, size) in (STANDARD_CLASSES..CLASSES).zip(sizes) {
            self.sizes[class].store(size as u32, Relaxed);
            // It serves the sizes above that of the next smaller class, of either sort.
            let standard_below = STANDARD_SIZES[compute_class(size - 1) - 1] as usize;
            let size_below = standard_below.max(previous_size);
            for entry in &self.malloc_classes[size_below / MALLOC_ALIGN..size / MALLOC_ALIGN] {
                entry.store(class as u8, Relaxed);
            }
            previous_size = size;
        }
    }

    #[inline(always)]
    fn malloc_class(&self, size: usize) -> Option<usize> {
        // A size of 0 wraps, and so counts as too large.
        let last_byte = size.wrapping_sub(1);
        (last_byte < MAX_SMALL)
            .then(|| self.malloc_classes[last_byte / MALLOC_ALIGN].load(Relaxed).into())
    }

    #[inline(always)]
    fn block_size(&self, class: usize) -> usize {
        self.sizes.get(class).map_or(0, |size| size.load(Relaxed) as usize)
    }
}

/// Adds the fitted classes, as the heap starts and before it has a pool or a cache. A thread that
/// sees one early finds no open bin, and waits for the start on the slow path.
pub(crate) fn fit(sizes: impl Iterator<Item = usize>) {
    TABLES.fit(sizes);
}

/// The class, standard or fitted, that `malloc` gives a size. `None` if that is 0 or too large.
#[inline(always)]
pub(crate) fn malloc_class(size: usize) -> Option<usize> {
    TABLES.malloc_class(size)
}

/// The fitted class that can serve a layout, if there is one.
#[inline(always)]
pub(crate) fn fitted_class_of(layout: Layout) -> Option<usize> {
    let class = malloc_class(layout.size())?;
    (class >= STANDARD_CLASSES && layout.align() <= MALLOC_ALIGN).then_some(class)
}

/// The bytes in a block of a class, or 0 for a kind that is no class, such as an unused fitted one.
#[inline(always)]
pub(crate) fn block_size(class: usize) -> usize {
    TABLES.block_size(class)
}

/// The classes that exist: the standard ones from the smallest, and then the fitted ones.
pub(crate) fn classes() -> impl Iterator<Item = usize> {
    (1..CLASSES).take_while(|&class| block_size(class) != 0)
}

/// For a fitted class that has the size of a standard one, that one. For any other class, itself.
pub(crate) fn first_of_same_size(class: usize) -> usize {
    let size = block_size(class);
    let standard = compute_class(size - 1);
    if block_size(standard) == size { standard } else { class }
}

/// The most blocks of this size that a bin holds, with this value of `cache_size`.
pub fn slots_in_bin(cache_size: usize, block_size: usize) -> usize {
    /// The fewest slots, whatever `cache_size` says. With fewer, a thread that replaces blocks at
    /// random would take the slow path every few calls.
    const MIN_SLOTS: usize = 4;
    /// A smaller block counts as this many bytes. That bounds their number, since each can keep a
    /// whole span from being freed.
    const MIN_COUNTED_SIZE: usize = 256;
    (cache_size / block_size.max(MIN_COUNTED_SIZE)).max(MIN_SLOTS)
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

    #[test]
    fn malloc_gets_the_smallest_class_that_fits_and_keeps_its_alignment() {
        let lists: [&[usize]; 4] =
            [&[], &[1040, 1056, 1152, 4368], &[MIN_FITTED, 176], &[49_168, MAX_SMALL]];
        for fitted in lists {
            let tables = ClassTables::standard();
            tables.fit(fitted.iter().copied());
            let standard = STANDARD_SIZES.map(|size| size as usize);
            let all = || standard.iter().chain(fitted).filter(|size| size.is_multiple_of(16));
            for size in 1..=MAX_SMALL {
                let class = tables.malloc_class(size).unwrap();
                let smallest = *all().filter(|&&class_size| class_size >= size).min().unwrap();
                assert_eq!(tables.block_size(class), smallest, "{size} with {fitted:?}");
                assert_eq!(class >= STANDARD_CLASSES, fitted.contains(&smallest));
            }
            assert_eq!(tables.malloc_class(0), None);
            assert_eq!(tables.malloc_class(MAX_SMALL + 1), None);
        }
    }
}
