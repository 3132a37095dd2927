//! Turns Ctrl-C, `SIGTERM` and `SIGHUP` into an ordinary error.
//!
//! The handler only records the signal. Long-running code calls [`check`] and returns the error, so
//! that destructors end the workers and remove temporary files.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use libc::c_int;

use crate::base::error::{Error, Result};

const NO_SIGNAL: c_int = 0;
/// A shell reports a death by signal as this plus the signal's number.
const SIGNAL_STATUS_BASE: u8 = 128;

/// The signal that arrived last, or [`NO_SIGNAL`].
static RECEIVED: AtomicI32 = AtomicI32::new(NO_SIGNAL);

/// Starts recording the signals. A second signal of the same kind ends the process at once.
pub(crate) fn catch() {
    record_once(libc::SIGINT);
    record_once(libc::SIGTERM);
    // `nohup` asks for a hang-up to be ignored.
    if !is_ignored(libc::SIGHUP) {
        record_once(libc::SIGHUP);
    }
}

/// Installs a handler that records `signal`, after which the signal has its default action again.
///
/// It leaves out `SA_RESTART`, so that the signal also ends a system call that is waiting.
fn record_once(signal: c_int) {
    extern "C" fn record(signal: c_int) {
        RECEIVED.store(signal, Relaxed);
    }
    // SAFETY: the handler only stores to an atomic, and all zeros is a valid `sigaction`.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = record as *const () as usize;
        action.sa_flags = libc::SA_RESETHAND;
        libc::sigaction(signal, &action, std::ptr::null_mut());
    }
}

/// Whether this process ignores `signal`.
pub(crate) fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeros is a valid `sigaction`. With no new action, the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current);
        current.sa_sigaction == libc::SIG_IGN
    }
}

/// If a signal has arrived, the exit status that a shell would give for it.
pub(crate) fn status() -> Option<u8> {
    match RECEIVED.load(Relaxed) {
        NO_SIGNAL => None,
        signal => Some(SIGNAL_STATUS_BASE + signal as u8),
    }
}

/// Fails if a signal has arrived.
pub(crate) fn check() -> Result<()> {
    match status() {
        Some(_) => Err(Error::new("interrupted")),
        None => Ok(()),
    }
}
