//! The program's low-memory handler, which runs before a request is refused.

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use core::time::Duration;

use crate::thread::Flag;
use crate::{os, with_permit};

/// How many milliseconds a thread waits for another's handler to return. It cannot wait for ever,
/// since that handler may be waiting for a lock of the program's which this thread holds.
const MAX_WAIT_MS: u32 = 1000;

/// Null, or a `fn(usize)`.
static HANDLER: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());
/// Whether some thread is in the handler.
static IS_RUNNING: AtomicBool = AtomicBool::new(false);

pub(super) fn set_handler(handler: Option<fn(usize)>) {
    HANDLER.store(handler.map_or(core::ptr::null_mut(), |handler| handler as *mut ()), Release);
}

/// Runs the handler with a permit, or waits for another thread that is in it. Says whether the
/// request is worth another try. No lock may be held.
///
/// It is `extern "C"` so that the program is aborted if the handler unwinds.
pub(super) extern "C" fn run_handler(size: usize) -> bool {
    let handler = HANDLER.load(Acquire);
    if handler.is_null() || Flag::IN_HANDLER.is_set() {
        return false;
    }
    if wait_for_turn() {
        // SAFETY: `set_handler` stored a function of this type.
        let handler = unsafe { core::mem::transmute::<*mut (), fn(usize)>(handler) };
        Flag::IN_HANDLER.with_value(true, || with_permit(|| handler(size)));
        IS_RUNNING.store(false, Release);
    }
    true
}

/// Says whether this thread may now run the handler.
fn wait_for_turn() -> bool {
    for _ in 0..MAX_WAIT_MS {
        let was_running = IS_RUNNING.swap(true, Acquire);
        if !was_running {
            return true;
        }
        os::sleep(Duration::from_millis(1));
    }
    false
}

/// In the child of a `fork`, only the calling thread can be in the handler.
pub(super) fn forget_other_threads() {
    IS_RUNNING.store(Flag::IN_HANDLER.is_set(), Release);
}
