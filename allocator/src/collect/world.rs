//! Stops the world: suspends a pool's registered threads while the collector marks.
//!
//! The collector sends each thread a signal. The handler records how much of the thread's stack is
//! in use, reports that it has stopped, and sleeps until the collector is done. So a thread that is
//! blocked, or that never allocates, needs to do nothing to be stopped. And the kernel saves its
//! registers on its stack, where they are scanned.
//!
//! A *record* is a pool's entry for one root or one registered thread. They form a linked list.

use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use super::registers;
use super::roots::{Record, Records};
use super::stack::stack_pointer;
use crate::os;

/// Programs have no other use for this signal, and other collectors take it too.
const STOP_SIGNAL: c_int = libc::SIGPWR;

/// The first record of the pool whose threads are being stopped, or null.
static STOPPING: AtomicPtr<Record> = AtomicPtr::new(core::ptr::null_mut());
/// How many threads have been sent the signal, and have yet to stop.
static STILL_RUNNING: AtomicU32 = AtomicU32::new(0);
/// How often threads have been resumed. A stopped thread sleeps until this changes.
static RESUME_COUNT: AtomicU32 = AtomicU32::new(0);

/// The ID of the process in which a thread holds the [`WorldLock`], or 0.
static LOCKING_PROCESS: AtomicU32 = AtomicU32::new(0);

/// The right to stop threads, and to use the statics above. One collector in the process has it at
/// a time, since two that stopped each other would wait for ever.
///
/// The lock records its holder's process ID. So the child of a `fork`, which does not have the
/// thread that held it, finds it free.
struct WorldLock;

impl WorldLock {
    fn acquire() -> Self {
        let process = std::process::id();
        while LOCKING_PROCESS.swap(process, Acquire) == process {
            os::wait(&LOCKING_PROCESS, process);
        }
        // The parent process may have been counting its threads at the time of a `fork`.
        STILL_RUNNING.store(0, Relaxed);
        Self
    }
}

impl Drop for WorldLock {
    fn drop(&mut self) {
        LOCKING_PROCESS.store(0, Release);
        os::wake_one(&LOCKING_PROCESS);
    }
}

/// Installs the handler of the stop signal, and unblocks that signal in the calling thread.
pub(crate) fn prepare_thread() {
    // SAFETY: each call writes only to what it is given, and all zeros is valid for those.
    unsafe {
        let mut action: libc::sigaction = core::mem::zeroed();
        action.sa_sigaction = handle_stop_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        // Another handler must not touch the heap while its thread counts as stopped.
        libc::sigfillset(&mut action.sa_mask);
        libc::sigaction(STOP_SIGNAL, &action, core::ptr::null_mut());

        let mut stop_signal: libc::sigset_t = core::mem::zeroed();
        libc::sigaddset(&mut stop_signal, STOP_SIGNAL);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &stop_signal, core::ptr::null_mut());
    }
}

extern "C" fn handle_stop_signal(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel gives valid information.
    let was_sent_to_this_thread = unsafe { (*info).si_code } == libc::SI_TKILL;
    // The collector signals single threads. A signal to the whole process is someone else's.
    if !was_sent_to_this_thread {
        return;
    }
    // On some processors the collector signals itself, to have the kernel save its registers, and
    // then does its work here. For any other thread this does nothing.
    registers::run_pending_work();

    // SAFETY: the collector keeps the records as they are until this thread has stopped.
    let records = Records { first: unsafe { STOPPING.load(Acquire).as_ref() } };
    let Some(record) = records.find_thread(os::thread_id()) else { return };
    let resume_count = RESUME_COUNT.load(Acquire);
    record.stack_pointer.store(stack_pointer(), Relaxed);
    let is_last_to_stop = STILL_RUNNING.fetch_sub(1, AcqRel) == 1;
    if is_last_to_stop {
        os::wake_one(&STILL_RUNNING);
    }
    while RESUME_COUNT.load(Acquire) == resume_count {
        os::wait(&RESUME_COUNT, resume_count);
    }
}

/// Runs `work` while every other thread in `records` is stopped. Each thread's record, this one's
/// too, then has its stack pointer. `work` must take no lock that a stopped thread may hold.
pub(crate) fn with_threads_stopped(records: Records, work: &mut dyn FnMut()) {
    let _lock = WorldLock::acquire();
    let own_record = records.find_thread(os::thread_id());
    let mut stop_and_work = || {
        if let Some(record) = own_record {
            record.stack_pointer.store(stack_pointer(), Relaxed);
        }
        stop_other_threads(records);
        work();
        resume_other_threads();
    };
    // Only a registered thread's registers may hold references that the marker must see.
    if own_record.is_some() {
        registers::with_registers_on_stack(STOP_SIGNAL, &mut stop_and_work);
    } else {
        stop_and_work();
    }
}

/// Signals each other thread in `records`, and waits until all have stopped.
fn stop_other_threads(records: Records) {
    let first = records.first.map_or(core::ptr::null(), core::ptr::from_ref);
    STOPPING.store(first.cast_mut(), Release);
    let own_thread = os::thread_id();
    let threads = records.iter().filter_map(|record| record.thread);
    for thread in threads.filter(|&thread| thread != own_thread) {
        STILL_RUNNING.fetch_add(1, AcqRel);
        if !os::signal_thread(thread, STOP_SIGNAL) {
            os::die(format_args!(
                "a thread has exited while it was registered with a collected pool"
            ));
        }
    }
    while let running @ 1.. = STILL_RUNNING.load(Acquire) {
        os::wait(&STILL_RUNNING, running);
    }
    STOPPING.store(core::ptr::null_mut(), Release);
}

fn resume_other_threads() {
    RESUME_COUNT.fetch_add(1, Release);
    os::wake_all(&RESUME_COUNT);
}
