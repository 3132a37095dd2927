//! The purge thread, which runs `decay` while the program makes no call.
//!
//! It is started late, by a slow call: once the heap is large enough to be worth it, and with
//! `purge_thread:auto` only if the process has other threads just then.
//!
//! It must not keep the process alive. That cannot happen while the main thread lives. If the main
//! thread has a cache, it is *watched*: the cache's destructor reports its exit. After that exit,
//! or with no such cache, the purge thread polls whether it is the last thread, and ends whenever
//! it has nothing to do.

use core::ffi::c_void;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use core::time::Duration;

use super::decay;
use super::process::{Process, PurgeThread};
use super::shards::ARENA;
use crate::arena::{Purger, without_permit};
use crate::sync::gate;
use crate::thread::{Field, Flag};
use crate::unwind::Caller;
use crate::{os, unwind};

/// The milliseconds between two tries at a start. Each takes some 20 microseconds, to count the
/// process's threads.
const START_INTERVAL: u64 = 20;
/// The milliseconds after which a start that failed is tried again.
const RETRY_INTERVAL: u64 = 10_000;
/// How often the thread looks whether other threads have ended, if nothing would tell it.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A thread counts as living through its other destructors, and nothing tells when those are done. So
/// the threads are counted again and again for this long after an exit.
const RECOUNTING_TIME: Duration = Duration::from_secs(60);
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
/// For each kind of [`Call`], the time before which it tries no start.
static NEXT_START: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];
/// Whether the main thread is alive, and has a cache, whose destructor will tell of its exit.
static IS_MAIN_WATCHED: AtomicBool = AtomicBool::new(false);
/// When a thread with a cache last began to exit; or 0.
static LAST_EXIT_TIME: AtomicU64 = AtomicU64::new(0);

/// The C library is ready to start threads by the time that it runs constructors.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = allow;

extern "C" fn allow() {
    os::find_single_threaded_flag();
    unwind::prepare_caller();
    PROCESS_ID.store(os::process_id(), Relaxed);
    STATE.store(ABSENT, Release);
}

/// The kind of call that may start the thread.
#[derive(Clone, Copy)]
pub(super) enum Call {
    Alloc,
    Free,
}

impl Call {
    /// Whether `pthread_create` is safe within this call. The loader allocates while its list of
    /// libraries is half changed, and glibc frees while it holds the lock on its threads' stacks.
    fn allows_start(self) -> bool {
        match self {
            Self::Alloc => unwind::caller() != Some(Caller::Loader),
            Self::Free => unwind::caller() == Some(Caller::Other),
        }
    }
}

/// Starts the thread if it is wanted. The caller is outside the fork gate.
#[inline]
pub(super) fn start_if_wanted(call: Call) {
    if STATE.load(Relaxed) != ABSENT {
        return;
    }
    let Some(process) = Process::if_started() else { return };
    let may_be_wanted = match process.purge_thread {
        PurgeThread::Auto => os::may_have_threads() && ARENA.has_been_large(),
        PurgeThread::Always => true,
        PurgeThread::Never => false,
    };
    if may_be_wanted && os::now() >= NEXT_START[call as usize].load(Relaxed) {
        without_permit(|| try_start(process, call));
    }
}

#[cold]
fn try_start(process: &Process, call: Call) {
    let is_bad_time = Field::FORK_DEPTH.get() > 0
        || [Flag::INSIDE_GATE, Flag::IN_HANDLER, Flag::EXITING].into_iter().any(Flag::is_set);
    if is_bad_time {
        return;
    }
    if !call.allows_start() {
        // Only frees back off. The loader allocates seldom, and the program's next allocation may
        // be the last chance to start the thread.
        if matches!(call, Call::Free) {
            NEXT_START[call as usize].store(os::now() + START_INTERVAL, Relaxed);
        }
        return;
    }
    set_next_start(os::now() + START_INTERVAL);
    if STATE.compare_exchange(ABSENT, STARTING, Acquire, Relaxed).is_err() {
        return;
    }
    let is_same_process = os::process_id() == PROCESS_ID.load(Relaxed);
    let has_started = is_same_process && start(process);
    // This fails if the library is being unloaded.
    let state = if has_started { RUNNING } else { ABSENT };
    let _ = STATE.compare_exchange(STARTING, state, SeqCst, Relaxed);
    ARENA.wake_purger();
}

fn set_next_start(time: u64) {
    NEXT_START.iter().for_each(|next_start| next_start.store(time, Relaxed));
}

/// Says whether it has started the thread.
fn start(process: &Process) -> bool {
    join();
    let threads = os::living_threads();
    let has_threads = threads.map_or_else(decay::has_several_caches, |count| count > 1);
    // Without `/proc` or a watched main thread, it could never learn that it is the last.
    let could_end = threads.is_some() || IS_MAIN_WATCHED.load(Relaxed);
    if !could_end || (process.purge_thread == PurgeThread::Auto && !has_threads) {
        return false;
    }
    let Some(handle) = os::spawn(main) else {
        set_next_start(os::now() + RETRY_INTERVAL);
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
    // If this is the last thread, it will run the program's exit handlers, and those must not run
    // with every signal blocked.
    if !IS_MAIN_WATCHED.load(SeqCst) && os::living_threads() == Some(1) {
        os::unblock_all_signals();
    }
    core::ptr::null_mut()
}

/// Whether the thread is to go on. Its counts of threads include itself.
fn is_needed() -> bool {
    if !IS_MAIN_WATCHED.load(SeqCst) {
        // The other threads may be those of further copies of weir, which wait in the same way.
        return decay::is_pending() && os::living_threads().is_some_and(|count| count > 1);
    }
    Process::get().purge_thread == PurgeThread::Always
        || decay::is_pending()
        || decay::has_several_caches()
        || os::living_threads().is_none_or(|count| count > 2)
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
    let until_work = ARENA.time_until_decay().into_iter().chain(until_poll).min();
    until_work.or_else(time_until_recount)
}

/// When to count the threads again after an exit, if only that count keeps this one running.
fn time_until_recount() -> Option<Duration> {
    if Process::get().purge_thread == PurgeThread::Always || decay::has_several_caches() {
        return None;
    }
    let exit_time = Some(LAST_EXIT_TIME.load(SeqCst)).filter(|&time| time != 0)?;
    let since_exit = Duration::from_millis(os::now().saturating_sub(exit_time));
    // Sleeping for as long again doubles the intervals, so there are fewer than ten.
    (since_exit < RECOUNTING_TIME).then(|| since_exit.max(POLL_INTERVAL))
}

/// Has the purge thread count the threads again, since it ends when the program is down to one.
pub(super) fn note_exiting_thread() {
    LAST_EXIT_TIME.store(os::now(), SeqCst);
    ARENA.request_visit();
}

/// Records that the main thread has got a cache, or that it is exiting.
pub(super) fn set_main_watched(is_watched: bool) {
    IS_MAIN_WATCHED.store(is_watched, SeqCst);
    if !is_watched {
        ARENA.wake_purger();
    }
}

/// Has the next slow call count the threads again, since there is a new one.
pub(super) fn note_new_thread() {
    let next_start = NEXT_START[Call::Alloc as usize].load(Relaxed);
    if STATE.load(Relaxed) == ABSENT && next_start != 0 && next_start <= os::now() + START_INTERVAL
    {
        set_next_start(0);
    }
}

/// In the child of a `fork`, the thread is gone, and the one that forked is the main thread.
pub(super) fn forget_in_child(has_cache: bool) {
    HANDLE.store(0, Relaxed);
    LAST_EXIT_TIME.store(0, Relaxed);
    PROCESS_ID.store(os::process_id(), Relaxed);
    set_next_start(0);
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
