//! Each thread's flags, and the permit that is one of them.

use crate::arch::{FLAGS_WORD, set_thread_word, thread_word};

/// A bit of the calling thread's flags.
#[derive(Clone, Copy)]
pub(crate) struct Flag(usize);

impl Flag {
    /// It may withdraw from a reservoir.
    pub const PERMIT: Self = Self(1);
    /// It is in the low-memory handler.
    pub const IN_HANDLER: Self = Self(2);
    /// It is exiting, and would never give another heap back.
    pub const EXITING: Self = Self(4);

    /// It is in a call that is being logged.
    #[cfg(feature = "events")]
    pub const IN_LOGGED_CALL: Self = Self(8);

    #[inline]
    pub fn is_set(self) -> bool {
        thread_word::<FLAGS_WORD>() & self.0 != 0
    }

    pub fn set(self, on: bool) {
        let others = thread_word::<FLAGS_WORD>() & !self.0;
        set_thread_word::<FLAGS_WORD>(if on { others | self.0 } else { others });
    }

    /// Runs `work` with the flag on or off, and restores it even if `work` unwinds.
    pub fn with_value<T>(self, on: bool, work: impl FnOnce() -> T) -> T {
        struct Restore(Flag, bool);
        impl Drop for Restore {
            fn drop(&mut self) {
                self.0.set(self.1);
            }
        }
        let _restore = Restore(self, self.is_set());
        self.set(on);
        work()
    }
}

/// Counts a call that the thread made without a heap, and returns how many it made before.
pub(crate) fn count_bare_call() -> usize {
    const ONE: usize = 1 << 8;
    let flags = thread_word::<FLAGS_WORD>();
    set_thread_word::<FLAGS_WORD>(flags.wrapping_add(ONE));
    flags / ONE
}
