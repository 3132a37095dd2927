//! Lets a unit test make the calling thread's memory system calls fail. In any other build, no
//! call is made to fail.

#[cfg(test)]
pub(crate) use injection::failing;
#[cfg(test)]
pub(super) use injection::should_fail;

/// Whether the system call that is about to be made must report failure instead.
#[cfg(not(test))]
#[inline(always)]
pub(super) fn should_fail() -> bool {
    false
}

#[cfg(test)]
mod injection {
    use std::cell::{Cell, RefCell};
    use std::ops::Range;

    thread_local! {
        static CALLS_MADE: Cell<u64> = const { Cell::new(0) };
        static CALLS_TO_FAIL: RefCell<Range<u64>> = const { RefCell::new(0..0) };
    }

    /// Counts a system call, and says whether it must report failure.
    pub(in crate::os) fn should_fail() -> bool {
        let number = CALLS_MADE.get();
        CALLS_MADE.set(number + 1);
        CALLS_TO_FAIL.with_borrow(|calls| calls.contains(&number))
    }

    /// Runs `work` with these of its calls failing, and returns how many calls it made.
    pub(crate) fn failing(calls: Range<u64>, work: impl FnOnce()) -> u64 {
        CALLS_MADE.set(0);
        CALLS_TO_FAIL.set(calls);
        work();
        CALLS_TO_FAIL.set(0..0);
        CALLS_MADE.get()
    }
}
