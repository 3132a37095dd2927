//! Ctrl-C and its kin. They become an error, so that workers are ended and scratch files removed.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use crate::base::error::{Error, Result};

static SIGNAL: AtomicI32 = AtomicI32::new(0);

/// The first signal is noted, and a second of its kind ends the process at once.
pub(crate) fn catch() {
    extern "C" fn note(signal: libc::c_int) {
        SIGNAL.store(signal, Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler only stores to an atomic, and all zeros is a valid `sigaction`.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            // `nohup` asks for a hang-up to be ignored.
            if signal != libc::SIGHUP || action.sa_sigaction != libc::SIG_IGN {
                (action.sa_sigaction, action.sa_flags) =
                    (note as *const () as usize, libc::SA_RESETHAND);
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
    }
}

/// The exit status that a shell would give, if a signal has come.
pub(crate) fn status() -> Option<u8> {
    Some(SIGNAL.load(Relaxed)).filter(|&signal| signal != 0).map(|signal| 128 + signal as u8)
}

pub(crate) fn check() -> Result<()> {
    status().map_or(Ok(()), |_| Err(Error::new("interrupted")))
}
