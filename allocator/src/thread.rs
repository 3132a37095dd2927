//! The allocator's thread-local state, which is four words: the address of the thread's bins, its
//! flags and small counters, and two more addresses of bins. Those equal the first unless blocks are
//! being sampled or guarded.
//!
//! By default the words are a `thread_local!`. In an executable that compiles to one load, and a
//! shared library can be loaded at any time. But in a shared library each access calls
//! `__tls_get_addr`, which is slow and may call `malloc`. So `libweir.so` sets the feature
//! `static-tls`, which reaches the words by assembly, in ELF's initial-exec model. The price is that
//! `dlopen` must find room for all of the library's thread-local data in a small reserve.

use crate::bins::{Bins, NO_BINS};
use crate::range::pointer;

/// The byte offset of the word that points to the thread's [`Bins`].
const BINS_WORD: usize = 0;
/// The byte offset of the word with the thread's [`Flag`]s and [`Field`]s.
const STATE_WORD: usize = 8;
/// The byte offsets of the words for [`bins_for_alloc`] and [`bins_for_sized_free`].
const ALLOC_WORD: usize = 16;
const SIZED_FREE_WORD: usize = 24;

cfg_select! {
    all(
        feature = "static-tls",
        not(feature = "portable"),
        any(target_arch = "x86_64", target_arch = "aarch64")
    ) => {
        use crate::arch::static_tls::{read, write};

        core::arch::global_asm!(
            ".pushsection .tdata.weir,\"awT\",@progbits",
            ".balign 16",
            concat!(".globl ", thread_words_symbol!()),
            concat!(".hidden ", thread_words_symbol!()),
            concat!(".type ", thread_words_symbol!(), ",@tls_object"),
            concat!(".size ", thread_words_symbol!(), ",32"),
            concat!(thread_words_symbol!(), ":"),
            ".quad {no_bins}, 0, {no_bins}, {no_bins}",
            ".popsection",
            no_bins = sym NO_BINS,
        );
    }
    _ => {
        use core::cell::Cell;

        thread_local! {
            // With a constant value and no destructor, this is usable until the thread is gone.
            // The words are pointers only because a constant cannot turn an address into a number.
            static WORDS: [Cell<*const Bins>; 4] = const {
                let no_bins = &raw const NO_BINS;
                [Cell::new(no_bins), Cell::new(core::ptr::null()), Cell::new(no_bins), Cell::new(no_bins)]
            };
        }

        #[inline(always)]
        fn read<const AT: usize>() -> usize {
            WORDS.with(|words| words[AT / 8].get().expose_provenance())
        }

        #[inline(always)]
        fn write<const AT: usize>(value: usize) {
            WORDS.with(|words| words[AT / 8].set(pointer(value)));
        }
    }
}

/// The calling thread's bins, for a free that has read its block's tag. They are [`NO_BINS`] while
/// it has no cache.
#[inline(always)]
pub(crate) fn bins() -> &'static Bins {
    // SAFETY: the word starts as `NO_BINS`, and the caller of `set_bins` vouches for any others.
    unsafe { &*pointer::<Bins>(read::<BINS_WORD>()) }
}

/// The bins that the fast path allocates from.
#[inline(always)]
pub(crate) fn bins_for_alloc() -> &'static Bins {
    // SAFETY: as in `bins`.
    unsafe { &*pointer::<Bins>(read::<ALLOC_WORD>()) }
}

/// The bins for a free that is told the size, and so need not read its block's tag in the address
/// map.
#[inline(always)]
pub(crate) fn bins_for_sized_free() -> &'static Bins {
    // SAFETY: as in `bins`.
    unsafe { &*pointer::<Bins>(read::<SIZED_FREE_WORD>()) }
}

/// # Safety
/// The bins stay valid, and are used by no other thread, until they are replaced.
pub(crate) unsafe fn set_bins(bins: *const Bins) {
    write::<BINS_WORD>(bins.expose_provenance());
    write::<ALLOC_WORD>(bins.expose_provenance());
    write::<SIZED_FREE_WORD>(bins.expose_provenance());
}

/// Gives the thread separate bins for allocating and for freeing, while blocks are being sampled or
/// guarded. A sized free then finds only closed bins, so that it too reads its block's tag.
///
/// # Safety
/// As for [`set_bins`].
pub(crate) unsafe fn set_metered_bins(for_alloc: *const Bins, for_free: *const Bins) {
    write::<BINS_WORD>(for_free.expose_provenance());
    write::<ALLOC_WORD>(for_alloc.expose_provenance());
    write::<SIZED_FREE_WORD>((&raw const NO_BINS).expose_provenance());
}

/// A bit of the calling thread's state.
#[derive(Clone, Copy)]
pub(crate) struct Flag(usize);

impl Flag {
    /// The thread may withdraw from a reservoir.
    pub const PERMIT: Self = Self(1);
    /// It is in the low-memory handler.
    pub const IN_HANDLER: Self = Self(2);
    /// It is exiting, so it must get no new cache.
    pub const EXITING: Self = Self(4);
    /// It is in a call that is being logged.
    #[cfg(feature = "events")]
    pub const IN_LOGGED_CALL: Self = Self(8);
    /// It has passed the fork gate, and may hold the allocator's locks.
    pub const INSIDE_GATE: Self = Self(16);

    #[inline]
    pub fn is_set(self) -> bool {
        read::<STATE_WORD>() & self.0 != 0
    }

    #[inline]
    pub fn set(self, value: bool) {
        let others = read::<STATE_WORD>() & !self.0;
        write::<STATE_WORD>(if value { others | self.0 } else { others });
    }

    /// Runs `work` with the flag set to `value`, and restores it even if `work` unwinds.
    pub fn with_value<T>(self, value: bool, work: impl FnOnce() -> T) -> T {
        struct Restore {
            flag: Flag,
            value: bool,
        }
        impl Drop for Restore {
            fn drop(&mut self) {
                self.flag.set(self.value);
            }
        }
        let _restore = Restore { flag: self, value: self.is_set() };
        self.set(value);
        work()
    }
}

/// A byte of the calling thread's state. Each starts as 0.
#[derive(Clone, Copy)]
pub(crate) struct Field {
    shift: u32,
}

impl Field {
    /// The frees that the thread has made while it had no cache.
    pub const FREES_WITHOUT_CACHE: Self = Self { shift: 8 };
    /// The calls of `fork` that the thread is in. A fork handler or a signal handler can nest them.
    pub const FORK_DEPTH: Self = Self { shift: 16 };
    /// Counts the thread's slow calls. It wraps.
    pub const SLOW_CALLS: Self = Self { shift: 32 };
    /// A thread inside the fork gate holds one of the gate's slots. This is the one it tries first.
    pub const GATE_SLOT: Self = Self { shift: 24 };

    #[inline]
    pub fn get(self) -> u8 {
        (read::<STATE_WORD>() >> self.shift) as u8
    }

    #[inline]
    pub fn set(self, value: u8) {
        let others = read::<STATE_WORD>() & !(0xff << self.shift);
        write::<STATE_WORD>(others | usize::from(value) << self.shift);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_thread_has_its_own_words() {
        let words = || (read::<BINS_WORD>(), read::<STATE_WORD>());
        let seen = std::thread::spawn(move || {
            write::<STATE_WORD>(7);
            (words().1, std::thread::spawn(words).join().unwrap())
        });
        assert_eq!(seen.join().unwrap(), (7, ((&raw const NO_BINS).addr(), 0)));
    }
}
