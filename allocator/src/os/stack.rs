//! Running work on a new stack, for a signal handler that may have very little of its own.

use super::spawn::with_signals_blocked;
use super::{map, unmap};
use crate::arch;

/// Several times what a report takes in a debug build. Only the pages that are used become resident.
const STACK_SIZE: usize = 256 << 10;

/// Runs `work`, which must not unwind. If there is no memory for a new stack, it uses the present one.
pub(crate) fn on_new_stack(mut work: &mut dyn FnMut()) {
    extern "C" fn enter(work: &mut &mut dyn FnMut()) {
        work();
    }

    let Some(stack) = map(STACK_SIZE, 1) else { return work() };
    // The kernel takes a thread that has left its signal stack to be done with that. So it would put
    // the next handler's frames over those of the present one.
    // SAFETY: the stack is new, and its end is aligned to a page.
    with_signals_blocked(|| unsafe { arch::call_on_stack(stack.limit, enter, &mut work) });
    // SAFETY: the call has returned, so nothing uses the stack.
    unsafe { unmap(stack) };
}
