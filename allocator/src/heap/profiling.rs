//! The ways to get a heap profile: by a call, by a signal, and at exit.

use core::ffi::c_int;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};
use std::io;

use super::process::{self, Process};
use super::samples::PROFILE;
use crate::os::{self, Errno, Path};
use crate::params::PROFILE_SIGNAL;
use crate::profile::names;
use crate::profile::pprof::{self, BUSY, IfBusy};
use crate::thread::Flag;
use crate::unwind;

/// Whether a signal has asked for a profile that is yet to be written.
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
/// How many profiles this process has written for signals.
static REQUESTS: AtomicU32 = AtomicU32::new(0);

/// Sets profiling up when the code is loaded. That calls the loader and changes the environment,
/// neither of which is safe within an allocation.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    if !process::may_pick() || !Process::get().rates.is_on() {
        return;
    }
    unwind::use_loader();
    unwind::Object::remember_executable();
    if let Some(names) = names::get() {
        // SAFETY: constructors run before the program's threads. One that loads a library while
        // another changes the environment has a race already, since the loader reads it.
        let _ = unsafe { names.pass_on() };
    }
    let Some(signal) = signal() else { return };
    if names::get().is_none() {
        os::warn(format_args!("`profile_signal` needs `profile_file`; it is ignored"));
    } else if !os::handle_signal(signal, on_signal) {
        os::warn(format_args!("`profile_signal` is ignored: the program handles that signal"));
    }
}

fn signal() -> Option<c_int> {
    let choices = [None, Some(libc::SIGUSR1), Some(libc::SIGUSR2), Some(libc::SIGURG)];
    choices[Process::get().config.size(&PROFILE_SIGNAL)]
}

extern "C" fn on_signal(_signal: c_int) {
    IS_REQUESTED.store(true, Relaxed);
    write_if_requested();
}

/// Whether a signal has asked for a profile that is yet to be written.
#[inline(always)]
pub(super) fn is_requested() -> bool {
    IS_REQUESTED.load(Relaxed)
}

/// Writes the profile that a signal has asked for, if any. A signal handler that has interrupted
/// the allocator cannot lock the profile, nor can one in a thread that a `fork` is waiting for. So
/// slow paths call this too, and so does the end of a `fork`.
#[inline]
pub(super) fn write_if_requested() {
    if !is_requested() || Flag::INSIDE_GATE.is_set() {
        return;
    }
    let is_ours = IS_REQUESTED.swap(false, Relaxed);
    if is_ours {
        write_requested();
    }
}

#[cold]
#[inline(never)]
fn write_requested() {
    let number = REQUESTS.fetch_add(1, Relaxed) + 1;
    let mut path = Path::EMPTY;
    match write_named(&mut path, Some(number), IfBusy::Fail) {
        Ok(()) => {}
        Err(BUSY) => {
            // The next try gets the same number, unless another request has taken a later one.
            let _ = REQUESTS.compare_exchange(number, number - 1, Relaxed, Relaxed);
            IS_REQUESTED.store(true, Relaxed);
        }
        Err(error) => warn(path.as_bytes(), error),
    }
}

/// The child of a `fork` numbers its own profiles.
pub(super) fn forget_in_child() {
    if names::get().is_some() {
        IS_REQUESTED.store(false, Relaxed);
        REQUESTS.store(0, Relaxed);
    }
}

/// Writes `profile_file`, when the process ends or the library is unloaded.
pub(super) fn at_exit() {
    if names::get().is_none() {
        return;
    }
    if let Some(signal) = signal() {
        os::stop_handling_signal(signal, on_signal);
    }
    let mut path = Path::EMPTY;
    if let Err(error) = write_named(&mut path, None, IfBusy::Wait) {
        warn(path.as_bytes(), error);
    }
}

/// Writes a file that is named after `profile_file`, and leaves its name in `path`.
fn write_named(path: &mut Path, request: Option<u32>, if_busy: IfBusy) -> Result<(), Errno> {
    let Some(names) = names::get() else { return Ok(()) };
    names.fill(path, os::process_id(), request)?;
    write(path, if_busy)
}

/// Writes a profile for the program. An error also goes to standard error.
pub(super) fn write_to(text: &[u8]) -> io::Result<()> {
    let mut path = Path::EMPTY;
    path.push(text).and_then(|()| write(&path, IfBusy::Wait)).map_err(|error| {
        warn(text, error);
        io::Error::from_raw_os_error(error.0)
    })
}

fn write(path: &Path, if_busy: IfBusy) -> Result<(), Errno> {
    match Process::get().rates.sample_every {
        0 => Err(Errno(libc::ENODATA)),
        sample_every => pprof::write(&PROFILE, sample_every, path, if_busy),
    }
}

fn warn(path: &[u8], Errno(code): Errno) {
    // The system's own text for an error would be allocated.
    let kind = io::Error::from_raw_os_error(code).kind();
    let cause: &dyn core::fmt::Display = match code {
        libc::ENODATA => &"`sample_every` is not set in WEIR_CONF",
        libc::EEXIST => &"what is there is no regular file",
        libc::ENOENT => &"no such folder",
        libc::EAGAIN => &"the heap is busy with a fork, or was interrupted by a signal",
        _ => &kind,
    };
    let path = path.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    os::warn(format_args!("no heap profile, {cause} (error {code}): {path:?}"));
}
