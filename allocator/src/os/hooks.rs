//! The two changes to its process that a heap profile can need: a signal's handler, and a variable
//! in the environment.

use core::ffi::{CStr, c_char, c_int};

use super::{map, page_size, preserving_errno};

pub(crate) type SignalHandler = extern "C" fn(c_int);

/// Sets a signal's handler, if the present one is among `expected`. Says whether it was.
fn replace_handler(signal: c_int, expected: &[usize], handler: usize) -> bool {
    // SAFETY: the records are plain numbers, and the handler is a `SignalHandler` or the default.
    preserving_errno(|| unsafe {
        let mut action: libc::sigaction = core::mem::zeroed();
        libc::sigaction(signal, core::ptr::null(), &mut action);
        if !expected.contains(&action.sa_sigaction) {
            return false;
        }
        action.sa_sigaction = handler;
        action.sa_flags = libc::SA_RESTART;
        libc::sigaction(signal, &action, core::ptr::null_mut()) == 0
    })
}

/// Handles a signal, unless the program does. Says whether it now is handled by `handler`.
pub(crate) fn handle_signal(signal: c_int, handler: SignalHandler) -> bool {
    replace_handler(signal, &[libc::SIG_DFL, libc::SIG_IGN], handler as usize)
}

/// Ignores a signal from now on, if `handler` still handles it. The default action is not restored,
/// since for most signals that ends the process.
pub(crate) fn stop_handling_signal(signal: c_int, handler: SignalHandler) {
    replace_handler(signal, &[handler as usize], libc::SIG_IGN);
}

/// Puts `NAME=VALUE` in the environment, in the place of any variable that starts with `prefix`.
///
/// It does not call `setenv`: bash has its own, which must not run before its `main`.
///
/// # Safety
/// No other thread changes the environment meanwhile.
pub(crate) unsafe fn put_variable(prefix: &CStr, variable: &[u8]) {
    unsafe extern "C" {
        static mut environ: *mut *mut c_char;
    }
    // SAFETY: the environment is null, or a list of C strings that ends in null. The new memory has
    // room for the list with one more entry, and then the variable. Its zeros end both.
    unsafe {
        let old = environ;
        let count =
            (0..).take_while(|&index| !old.is_null() && !(*old.add(index)).is_null()).count();
        let list_size = (count + 2) * size_of::<usize>();
        let size = (list_size + variable.len() + 1).next_multiple_of(page_size());
        let Some(memory) = map(size, 1) else { return };
        let text = memory.start().add(list_size);
        text.copy_from_nonoverlapping(variable.as_ptr(), variable.len());

        let is_other =
            |&entry: &*mut c_char| !CStr::from_ptr(entry).to_bytes().starts_with(prefix.to_bytes());
        let others = (0..count).map(|index| *old.add(index)).filter(is_other);
        let new = memory.start().cast::<*mut c_char>();
        for (index, entry) in others.chain([text.cast()]).enumerate() {
            new.add(index).write(entry);
        }
        environ = new;
    }
}
