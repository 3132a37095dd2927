//! The purge thread, which runs `decay` while the program makes no call.
//!
//! It is started late, by an allocation: once the heap is large enough to be worth it, and with
//! `purge_thread:auto` only if the process has other threads just then. A free never starts it, since
//! glibc frees while it holds a lock that `pthread_create` takes.
//!
//! It must not keep the process alive. That cannot happen while the main thread lives, whose exit it
//! is told of. Once that has exited, or if it has never allocated, the thread polls.

use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use core::time::Duration;

use super::decay;
use super::process::{Process, PurgeThread};
use super::shards::ARENA;
use crate::arena::{Purger, without_permit};
use crate::os;
use crate::sync::gate;
use crate::thread::{Field, Flag};

/// The milliseconds between two counts of the process's threads, for a start.
const START_INTERVAL: u64 = 100;
/// The milliseconds after which a start that failed is tried again.
const RETRY_INTERVAL: u64 = 10_000;
/// How often the thread looks whether it is the last one, if nothing would tell it.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The pause between two steps of work, in which the program's threads get the locks.
const PAUSE: Duration = Duration::from_micros(50);

/// There is no thread, or it is about to end. [`HANDLE`] may have yet to be joined.
const ABSENT: u32 = 0;
const STARTING: u32 = 1;
const RUNNING: u32 = 2;
/// No thread may run: the library's constructor has not run yet, or its destructor has.
const FORBIDDEN: u32 = 3;

static STATE: AtomicU32 = AtomicU32::new(FORBIDDEN);
/// The latest thread, until it is joined; or 0.
static HANDLE: AtomicUsize = AtomicUsize::new(0);
/// The process that [`STATE`] is about. The child of a `vfork` or of a `_Fork` has another id.
static PROCESS_ID: AtomicI32 = AtomicI32::new(0);
/// No start is tried before this time.
static NEXT_START: AtomicU64 = AtomicU64::new(0);
/// Whether the main thread is alive, and has a cache, whose destructor will tell of its exit.
static IS_MAIN_WATCHED: AtomicBool = AtomicBool::new(false);

/// The C library is ready to start threads by the time that it runs constructors.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = allow;

extern "C" fn allow() {
    os::find_single_threaded_flag();
    PROCESS_ID.store(os::process_id(), Relaxed);
    STATE.store(ABSENT, Release);
}

/// Starts the thread if it is wanted. The caller is allocating, and is outside the fork gate.
#[inline]
pub(super) fn start_if_wanted() {
    if STATE.load(Relaxed) != ABSENT {
        return;
    }
    let Some(process) = Process::if_started() else { return };
    let may_be_wanted = match process.purge_thread {
        PurgeThread::Auto => os::may_have_threads() && ARENA.has_been_large(),
        PurgeThread::Always => true,
        PurgeThread::Never => false,
    };
    if may_be_wanted && os::now() >= NEXT_START.load(Relaxed) {
        without_permit(|| try_start(process));
    }
}

#[cold]
fn try_start(process: &Process) {
    let is_bad_time = Field::FORK_DEPTH.get() > 0
        || [Flag::INSIDE_GATE, Flag::IN_HANDLER, Flag::EXITING].into_iter().any(Flag::is_set);
    if is_bad_time || STATE.compare_exchange(ABSENT, STARTING, Acquire, Relaxed).is_err() {
        return;
    }
    NEXT_START.store(os::now() + START_INTERVAL, Relaxed);
    let is_same_process = os::process_id() == PROCESS_ID.load(Relaxed);
    let has_started = is_same_process && start(process);
    // This fails if the library is being unloaded.
    let state = if has_started { RUNNING } else { ABSENT };
    let _ = STATE.compare_exchange(STARTING, state, SeqCst, Relaxed);
    ARENA.wake_purger();
}

/// Says whether it has started the thread.
fn start(process: &Process) -> bool {
    join();
    let threads = os::living_threads();
    let has_threads = threads.map_or_else(decay::has_several_caches, |count| count > 1);
    let could_end = threads.is_some() || IS_MAIN_WATCHED.load(Relaxed);
    if !could_end || (process.purge_thread == PurgeThread::Auto && !has_threads) {
        return false;
    }
    let Some(handle) = os::spawn(main) else {
        NEXT_START.store(os::now() + RETRY_INTERVAL, Relaxed);
        if has_threads {
            ARENA.set_purger(Purger::OtherThreads);
        }
        return false;
    };
    HANDLE.store(handle, Release);
    true
}

fn join() {
    let handle = HANDLE.swap(0, Acquire);
    if handle != 0 {
        // SAFETY: only one thread gets the handle, and the child of a `fork` forgets it.
        unsafe { os::join(handle) };
    }
}

/// Whether the thread would be running, if the program had allocated since it got a second thread.
pub(super) fn is_overdue() -> bool {
    Process::get().purge_thread == PurgeThread::Auto
        && os::may_have_threads()
        && os::living_threads().is_some_and(|count| count > 1)
}

extern "C" fn main(_argument: *mut c_void) -> *mut c_void {
    os::name_thread(c"weir-purge");
    // The C library frees a few blocks as a thread ends, which must not give this one a cache.
    Flag::EXITING.set(true);
    loop {
        let wake_ups = ARENA.wake_ups();
        match STATE.load(SeqCst) {
            STARTING => ARENA.sleep_until_woken(wake_ups, None),
            RUNNING if has_more_work_after_step() => os::sleep(PAUSE),
            RUNNING if is_needed() => ARENA.sleep_until_woken(wake_ups, time_to_sleep()),
            _ => break,
        }
    }
    ARENA.set_purger(Purger::None);
    let _ = STATE.compare_exchange(RUNNING, ABSENT, Release, Relaxed);
    core::ptr::null_mut()
}

/// Whether the program still has a thread, or with `auto` either two threads or memory to purge.
fn is_needed() -> bool {
    let is_watched = IS_MAIN_WATCHED.load(SeqCst);
    let is_auto = Process::get().purge_thread == PurgeThread::Auto;
    let needs_two_threads = is_auto && !decay::is_pending();
    if is_watched && (!needs_two_threads || decay::has_several_caches()) {
        return true;
    }
    let least = if needs_two_threads { 2 } else { 1 };
    // The count includes this thread.
    os::living_threads().map_or(is_watched, |count| count > least)
}

/// Does one step of what is due. The gate is left between steps, so a `fork` waits for one at most.
fn has_more_work_after_step() -> bool {
    let Some(_pass) = gate::try_enter() else {
        os::sleep(POLL_INTERVAL);
        return true;
    };
    ARENA.set_purger(Purger::PurgeThread);
    decay::step()
}

/// `None` is for as long as nothing wakes the thread.
fn time_to_sleep() -> Option<Duration> {
    let until_poll = (!IS_MAIN_WATCHED.load(SeqCst)).then_some(POLL_INTERVAL);
    ARENA.time_until_decay().into_iter().chain(until_poll).min()
}

/// Records that the main thread has got a cache, or that it is exiting.
pub(super) fn set_main_watched(is_watched: bool) {
    IS_MAIN_WATCHED.store(is_watched, SeqCst);
    if !is_watched {
        ARENA.wake_purger();
    }
}

/// Has the next allocation count the threads again, since there is a new one.
pub(super) fn note_new_thread() {
    let next_start = NEXT_START.load(Relaxed);
    if STATE.load(Relaxed) == ABSENT && next_start != 0 && next_start <= os::now() + START_INTERVAL
    {
        NEXT_START.store(0, Relaxed);
    }
}

/// In the child of a `fork`, the thread is gone, and the one that forked is the main thread.
pub(super) fn forget_in_child(has_cache: bool) {
    HANDLE.store(0, Relaxed);
    PROCESS_ID.store(os::process_id(), Relaxed);
    NEXT_START.store(0, Relaxed);
    IS_MAIN_WATCHED.store(has_cache, Relaxed);
    if STATE.load(Relaxed) != FORBIDDEN {
        STATE.store(ABSENT, Relaxed);
    }
}

/// Ends the thread for good, since its code may be about to be unloaded.
pub(super) fn stop() {
    STATE.store(FORBIDDEN, SeqCst);
    // A signal handler that exits from inside the allocator may hold a lock that the thread waits for.
    let can_wait = !Flag::INSIDE_GATE.is_set() && Field::FORK_DEPTH.get() == 0;
    if HANDLE.load(Relaxed) != 0 && can_wait && os::process_id() == PROCESS_ID.load(Relaxed) {
        ARENA.wake_purger();
        join();
    }
}
