//! The handler for `SIGSEGV`. It reports a fault in a guarded block, and then passes every signal on
//! to the action that it replaced.
//!
//! It is installed with the first guarded block, and again with the next one after the program has
//! replaced it. The program's handler may call the one that it replaced, as weir's does. If weir
//! then passed the signal back to the program, that would loop. So each installation, or *link*,
//! has its own function, and passes the signal only to the action that it replaced.

use core::ffi::{c_int, c_void};
use std::sync::OnceLock;

use super::report;
use super::slots::Slots;
use crate::os;
use crate::range::pointer;
use crate::sync::Lock;

type PlainHandler = extern "C" fn(c_int);
type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// After this many installations, weir leaves the signal to the program. Programs tend to set a
/// handler once or twice.
const LINKS: usize = 8;
static HANDLERS: [Handler; LINKS] =
    [on::<0>, on::<1>, on::<2>, on::<3>, on::<4>, on::<5>, on::<6>, on::<7>];

/// For each link, the action that it replaced.
static REPLACED: [OnceLock<libc::sigaction>; LINKS] = [const { OnceLock::new() }; _];

/// How many links have been used. Only a thread that is inside the fork gate locks it.
static USED_LINKS: Lock<usize> = Lock::new(0);

fn link_of(action: &libc::sigaction) -> Option<usize> {
    HANDLERS.iter().position(|&handler| handler as usize == action.sa_sigaction)
}

fn has_handler(action: &libc::sigaction) -> bool {
    !matches!(action.sa_sigaction, libc::SIG_DFL | libc::SIG_IGN)
}

/// Puts a link in front of the present action, unless that is one. The caller is inside the fork gate.
pub(super) fn install() {
    let mut used_links = USED_LINKS.lock();
    let link = *used_links;
    let present = os::fault_action();
    if link == LINKS || link_of(&present).is_some() {
        return;
    }
    *used_links += 1;
    REPLACED[link].get_or_init(|| present);

    // Keep the program's flags and mask, so that its handler runs on the stack and with the blocked
    // signals that it expects.
    let mut action = present;
    if !has_handler(&present) {
        action.sa_flags = libc::SA_ONSTACK | libc::SA_RESTART;
    }
    action.sa_flags |= libc::SA_SIGINFO;
    action.sa_sigaction = HANDLERS[link] as usize;
    // SAFETY: the handler takes three arguments; and the other action is the program's.
    unsafe {
        let replaced = os::swap_fault_action(&action);
        // Another thread has set an action meanwhile, which must not be lost.
        if replaced.sa_sigaction != present.sa_sigaction {
            os::swap_fault_action(&replaced);
        }
    }
}

/// Gives the program its own action back, since this code is about to be unloaded.
pub(in crate::heap) fn uninstall() {
    if REPLACED[0].get().is_none() {
        return;
    }
    if let Some(replaced) = link_of(&os::fault_action()).and_then(|link| REPLACED[link].get()) {
        // SAFETY: the action is the program's.
        unsafe { os::swap_fault_action(replaced) };
    }
}

/// # Safety
/// The arguments are those that the kernel gives a handler of `SIGSEGV`.
unsafe extern "C" fn on<const LINK: usize>(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the caller's promise.
    unsafe { handle(LINK, signal, info, context) }
}

/// # Safety
/// As for [`on`].
#[inline(never)]
unsafe fn handle(link: usize, signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(replaced) = REPLACED[link].get() else { return };
    // SAFETY: the caller's promise. A signal that no process has sent has an address.
    unsafe {
        // A handler that chains to this one may have had no details to pass on.
        let is_fault = info.as_ref().is_some_and(|info| info.si_code > 0);
        let address = if is_fault { (*info).si_addr().addr() } else { 0 };
        let slot = Slots::find_used(address);
        if let Some(slot) = slot {
            // The program's signal stack may be small, as that of Rust's runtime is.
            os::on_new_stack(&mut || report::report_touch(address, slot, context.cast()));
        }

        if has_handler(replaced) {
            call(replaced, signal, info, context);
        }
        let is_fatal = match replaced.sa_sigaction {
            libc::SIG_DFL => true,
            // The kernel lets no fault be ignored.
            libc::SIG_IGN => is_fault,
            // The program's handler has returned. After a fault in a guarded block, the instruction
            // would only fault again, for ever.
            _ => slot.is_some(),
        };
        if is_fatal {
            os::swap_fault_action(&os::default_fault_action());
            // A fault comes again by itself, when the instruction is run once more.
            if !is_fault {
                libc::raise(signal);
            }
        }
    }
}

/// # Safety
/// The action has a handler, and the other arguments are as for [`on`].
unsafe fn call(
    action: &libc::sigaction,
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    let code = pointer::<()>(action.sa_sigaction);
    // SAFETY: the caller's promise; and the flags say which type the handler has.
    unsafe {
        if action.sa_flags & libc::SA_SIGINFO == 0 {
            core::mem::transmute::<*mut (), PlainHandler>(code)(signal);
        } else {
            core::mem::transmute::<*mut (), Handler>(code)(signal, info, context);
        }
    }
}
