//! The signals that the calling thread blocks.

use super::preserving_errno;

/// A set of signals, as the kernel has it. The C library's `sigset_t` starts with one.
pub(super) type SignalSet = u64;
pub(super) const ALL_SIGNALS: SignalSet = !0;
const NO_SIGNALS: SignalSet = 0;

/// Sets the calling thread's signal mask, and gives the one before.
///
/// It makes the raw system call, since glibc's unblocks glibc's own signals. Those are the one that
/// its timer thread keeps blocked, and that for `setuid`, whose handler uses the signal stack.
pub(super) fn swap_signal_mask(mask: SignalSet) -> SignalSet {
    let mut old = NO_SIGNALS;
    // SAFETY: the kernel reads one set, and writes the other.
    preserving_errno(|| unsafe {
        let size = size_of::<SignalSet>();
        libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &mask, &mut old, size)
    });
    old
}

pub(crate) fn unblock_all_signals() {
    swap_signal_mask(NO_SIGNALS);
}
