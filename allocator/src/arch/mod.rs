//! What differs between processors. Each module has the same items, so no `cfg` is needed elsewhere.
//!
//! | Item | Job |
//! |---|---|
//! | `NAME` | Which path this is |
//! | `CacheLine` | An empty type whose alignment keeps two threads' data apart |
//! | `thread_word`, `set_thread_word` | Two words of each thread's own, which start as `EMPTY_CACHE` and 0 |
//! | `size_class` | The size class of a block whose last byte has this offset |
//! | `prefetch` | Starts to fetch a line that is about to be written |
//! | `zero` | Clears a small block |
//! | `count_leading` | How many words at the start of a bit table have one value |
//! | `full_barrier` | Orders earlier stores before later loads |

use core::cell::Cell;

cfg_select! {
    all(target_arch = "x86_64", not(feature = "portable")) => {
        mod x86_64;
        pub(crate) use x86_64::*;
    }
    all(target_arch = "aarch64", not(feature = "portable")) => {
        mod aarch64;
        pub(crate) use aarch64::*;
    }
    _ => {
        mod portable;
        pub(crate) use portable::*;
    }
}

/// The offset of the thread word that points to the thread's [`Bins`].
pub(crate) const BINS_WORD: usize = 0;
/// The offset of the thread word that holds its flags.
pub(crate) const FLAGS_WORD: usize = 8;

/// The largest block that has a size class.
pub(crate) const MAX_SMALL: usize = 64 << 10;

/// Classes count from 1. They are 8 bytes apart up to 64, and then four to each doubling.
#[inline(always)]
pub(crate) const fn compute_size_class(last_byte: usize) -> usize {
    let doubling = (last_byte | 32).ilog2() as usize;
    ((doubling - 5) << 2) + (last_byte >> (doubling - 2)) + 1
}

/// A stack of free blocks, which grows down to `floor`. Above its oldest entry lies a zero.
#[repr(C)]
pub(crate) struct Bin {
    pub top: Cell<*mut usize>,
    pub floor: Cell<*mut usize>,
}

/// A bin for each value of a map tag.
#[repr(transparent)]
pub(crate) struct Bins(pub [Bin; 64]);

// SAFETY: the only shared `Bins` is `EMPTY_CACHE`, which is never written: it is empty and full.
unsafe impl Sync for Bins {}

impl Bins {
    /// Bins that have no blocks and no room, so that every call takes the slow path.
    pub const fn closed() -> Self {
        static ZERO: usize = 0;
        const END: *mut usize = (&raw const ZERO).cast_mut();
        Self([const { Bin { top: Cell::new(END), floor: Cell::new(END) } }; 64])
    }
}

/// The bins of a thread that has none. Thanks to it, the fast path has no test for that.
pub(crate) static EMPTY_CACHE: Bins = Bins::closed();

/// Defines the thread words for the initial-exec model, which `thread_local!` cannot ask for. In a
/// shared library that macro calls `__tls_get_addr`, which is slow and may itself allocate.
#[cfg(all(any(target_arch = "x86_64", target_arch = "aarch64"), not(feature = "portable")))]
macro_rules! define_thread_words {
    () => {
        macro_rules! words {
            () => {
                concat!("weir_thread_", env!("CARGO_PKG_VERSION_MAJOR"), "_", env!("CARGO_PKG_VERSION_MINOR"))
            };
        }
        core::arch::global_asm!(
            ".pushsection .tdata.weir,\"awT\",@progbits",
            ".balign 16",
            concat!(".globl ", words!()),
            concat!(".hidden ", words!()),
            concat!(".type ", words!(), ",@tls_object"),
            concat!(".size ", words!(), ",16"),
            concat!(words!(), ":"),
            ".quad {empty}, 0",
            ".popsection",
            empty = sym super::EMPTY_CACHE,
        );
    };
}
#[cfg(all(any(target_arch = "x86_64", target_arch = "aarch64"), not(feature = "portable")))]
use define_thread_words;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_classes_agree_with_the_formula() {
        assert!((0..MAX_SMALL).all(|last| size_class(last) == compute_size_class(last)));
    }

    #[test]
    fn zero_clears_the_block_and_no_more() {
        for size in (8..=512).step_by(8) {
            let mut words = [u64::MAX; 66];
            // SAFETY: the block lies within the array.
            unsafe { zero(words.as_mut_ptr().add(1).cast(), size) };
            let cleared = |index| (1..=size / 8).contains(&index);
            assert!(words.iter().enumerate().all(|(index, &word)| (word == 0) == cleared(index)));
        }
    }

    #[test]
    fn each_thread_has_its_own_words() {
        let fresh = || (thread_word::<BINS_WORD>(), thread_word::<FLAGS_WORD>());
        let seen = std::thread::spawn(move || {
            set_thread_word::<FLAGS_WORD>(7);
            (fresh().1, std::thread::spawn(fresh).join().unwrap())
        });
        assert_eq!(seen.join().unwrap(), (7, ((&raw const EMPTY_CACHE).addr(), 0)));
    }
}
