//! Running work on a new stack, for a signal handler that may have very little of its own.
//!
//! The kernel takes a thread that has left its signal stack to be done with that. It would put the
//! next handler's frames over those of the present one. So the signal stack is turned off meanwhile,
//! and signals are blocked during the switches. They are not blocked throughout, since work that hangs
//! must not keep `SIGTERM` from ending the process.

use core::ptr::null_mut;

use super::signal_mask::{ALL_SIGNALS, SignalSet, swap_signal_mask};
use super::{map, preserving_errno, unmap};
use crate::arch;

/// Several times what a report takes in a debug build. Only the pages that are used become resident.
const STACK_SIZE: usize = 256 << 10;

/// What the new stack's first function gets.
struct Task<'a> {
    work: &'a mut dyn FnMut(),
    /// The signals that were blocked before the switch.
    mask: SignalSet,
}

/// Runs `work`, which must not unwind. If there is no memory for a new stack, it uses the present one.
pub(crate) fn on_new_stack(work: &mut dyn FnMut()) {
    let Some(stack) = map(STACK_SIZE, 1) else { return work() };
    let mut task = Task { work, mask: swap_signal_mask(ALL_SIGNALS) };
    // SAFETY: the stack is new, and its end is aligned to a page.
    unsafe { arch::call_on_stack(stack.limit, run_without_signal_stack, &mut task) };
    swap_signal_mask(task.mask);
    // SAFETY: the call has returned, so nothing uses the stack.
    unsafe { unmap(stack) };
}

/// All signals are blocked before and after it.
extern "C" fn run_without_signal_stack(task: &mut Task) {
    let none = libc::stack_t { ss_sp: null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
    let mut own = none;
    // SAFETY: the call reads one structure, and writes the other.
    let is_off = preserving_errno(|| unsafe { libc::sigaltstack(&none, &mut own) }) == 0;
    if !is_off {
        return (task.work)();
    }
    swap_signal_mask(task.mask);
    (task.work)();
    swap_signal_mask(ALL_SIGNALS);
    // SAFETY: this is the signal stack that the thread had.
    preserving_errno(|| unsafe { libc::sigaltstack(&own, null_mut()) });
}
