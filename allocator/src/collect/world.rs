//! Stopping threads, by a signal. So a thread that is blocked, or that never allocates, needs to do
//! nothing; and the kernel saves its registers on its stack, where they are scanned.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use super::roots::{Record, Records};
use crate::sync::Lock;
use crate::{Error, Range, os};

/// Programs have no other use for it, and other collectors take it too.
const SIGNAL: libc::c_int = libc::SIGPWR;

/// Two pools that stopped each other's collecting threads would wait for ever.
static ONE_AT_A_TIME: Lock<()> = Lock::new(());
static STOPPING: AtomicPtr<Record> = AtomicPtr::new(core::ptr::null_mut());
/// Threads that have yet to stop.
static RUNNING: AtomicU32 = AtomicU32::new(0);
/// Counts the times that the threads were let go.
static RESUMES: AtomicU32 = AtomicU32::new(0);

#[inline(never)]
fn stack_pointer() -> usize {
    let marker = 0usize;
    core::hint::black_box(&raw const marker).expose_provenance()
}

fn note_stack(records: Records, thread: libc::pid_t) -> bool {
    let below = stack_pointer();
    records
        .iter()
        .filter(|it| it.thread == Some(thread))
        .map(|it| it.stack_pointer.store(below, Relaxed))
        .count()
        > 0
}

extern "C" fn stand_still(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel gives valid information. The collector keeps the records as they are until
    // it has heard from this thread.
    let (is_ours, records) =
        unsafe { ((*info).si_code == libc::SI_TKILL, Records(STOPPING.load(Acquire).as_ref())) };
    let resumes = RESUMES.load(Acquire);
    if is_ours && note_stack(records, os::thread_id()) {
        if RUNNING.fetch_sub(1, AcqRel) == 1 {
            os::wake_one(&RUNNING);
        }
        while RESUMES.load(Acquire) == resumes {
            os::wait(&RESUMES, resumes);
        }
    }
}

/// Makes the calling thread ready to be stopped, and gives its whole stack.
pub(crate) fn prepare_thread() -> Result<Range, Error> {
    // SAFETY: each call writes only to what it is given, and all zeros is valid for those.
    unsafe {
        let (mut action, mut own): (libc::sigaction, libc::sigset_t) = core::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) =
            (stand_still as *const () as usize, libc::SA_SIGINFO | libc::SA_RESTART);
        // Another handler must not touch the heap while its thread counts as stopped.
        libc::sigfillset(&mut action.sa_mask);
        libc::sigaction(SIGNAL, &action, core::ptr::null_mut());
        libc::sigaddset(&mut own, SIGNAL);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &own, core::ptr::null_mut());

        let (mut attributes, mut low, mut size) = (core::mem::zeroed(), core::ptr::null_mut(), 0);
        if libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) != 0 {
            return Err(Error::System);
        }
        libc::pthread_attr_getstack(&attributes, &mut low, &mut size);
        libc::pthread_attr_destroy(&mut attributes);
        Ok(Range::at(low.expose_provenance(), size))
    }
}

/// Runs `work` while every other registered thread is stopped. It must take no lock that one of
/// them may hold.
#[inline(never)]
pub(crate) fn stopped(records: Records, work: &mut dyn FnMut()) {
    unsafe extern "C" {
        fn getcontext(context: *mut [u128; 320]) -> libc::c_int;
    }
    // This thread's callers may have references that are only in registers.
    let mut registers = [0; _];
    // SAFETY: the array is larger than any processor's context.
    unsafe { getcontext(&mut registers) };
    let (_turn, own) = (ONE_AT_A_TIME.lock(), os::thread_id());
    note_stack(records, own);

    STOPPING.store(records.0.map_or(core::ptr::null(), core::ptr::from_ref).cast_mut(), Release);
    for thread in records.iter().filter_map(|it| it.thread).filter(|&thread| thread != own) {
        RUNNING.fetch_add(1, AcqRel);
        if !os::signal_thread(thread, SIGNAL) {
            os::die(format_args!(
                "a thread has exited while it was registered with a collected pool"
            ));
        }
    }
    while let running @ 1.. = RUNNING.load(Acquire) {
        os::wait(&RUNNING, running);
    }
    STOPPING.store(core::ptr::null_mut(), Release);
    work();
    RESUMES.fetch_add(1, Release);
    os::wake_all(&RESUMES);
    core::hint::black_box(&registers);
}
