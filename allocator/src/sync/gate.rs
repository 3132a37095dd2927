//! The fork gate, which keeps the process's heap whole in the child of a `fork`.
//!
//! The child has only the thread that forked. If another thread was changing the heap, the child
//! would find a lock held for ever and a structure half changed. So a thread passes this gate
//! before it takes any lock of the process's heap. The forking thread closes the gate, waits until
//! nobody is inside, and opens it again after the `fork`.
//!
//! The usual way is to take every lock before the `fork`, and that can hang. Other fork handlers
//! can run after ours, and glibc then takes its own locks on the handler list, the name service and
//! the list of streams. Any of those may be held by a thread that is about to call `malloc`. glibc
//! avoids this by locking its own heap last, which no other allocator can do. A closed gate instead
//! turns such a thread away if the `fork` stalls, and its caller serves it without the heap.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, compiler_fence};
use core::time::Duration;

use super::protocol::gate::{self as protocol, CLOSED, CLOSED_TOO_LONG, Entry};
use crate::arch::CacheLine;
use crate::os;
use crate::thread::{Field, Flag};

/// How many threads can be inside at once. A further one waits for a slot.
pub(crate) const SLOTS: usize = 128;

/// A thread that waits at the closed gate suspects that the `fork` is waiting for it, once the forking
/// thread has not run for this long. A `fork` that does wait for the thread loses this much.
const STALL_TIME: Duration = Duration::from_millis(4);
/// It gives up after this many such periods anyway, since a fork handler may be spinning on a lock.
const MAX_PERIODS: usize = 12;

/// The pause between two looks at a slot that is taken. A thread is inside for microseconds.
const POLL_INTERVAL: Duration = Duration::from_micros(20);

/// A word in a cache line of its own.
struct Padded {
    word: AtomicU32,
    _line: CacheLine,
}

impl Padded {
    const fn zero() -> Self {
        Self { word: AtomicU32::new(0), _line: CacheLine }
    }
}

/// Whether the gate is open. Every slow path reads it, and only a `fork` writes it.
static STATE: Padded = Padded::zero();

/// A thread that is inside holds one of these. With a shared counter instead, all threads would
/// write one cache line.
static SLOT_TABLE: [Padded; SLOTS] = [const { Padded::zero() }; SLOTS];

/// What waiting threads know of the `fork` that has closed the gate. It guides only how long they wait.
struct Fork {
    /// Counts the openings of the gate.
    count: AtomicU32,
    /// The clock of the forking thread's processor time.
    clock: AtomicI32,
    /// Whether that thread is still waiting for others to leave.
    is_emptying: AtomicBool,
}

static FORK: Fork =
    Fork { count: AtomicU32::new(0), clock: AtomicI32::new(0), is_emptying: AtomicBool::new(true) };

/// Proof that the calling thread is inside. Dropping it leaves.
#[must_use]
pub(crate) struct Pass {
    /// `None` if the pass is within another of this thread, which leaves for both.
    slot: Option<&'static AtomicU32>,
}

impl Drop for Pass {
    #[inline]
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            protocol::leave(slot);
            // A signal handler must see the flag for as long as the slot is held.
            compiler_fence(SeqCst);
            Flag::INSIDE_GATE.set(false);
        }
    }
}

/// Passes the gate, unless the wait might never end: another thread's `fork` is taking long, or
/// this is a signal handler that interrupted the allocator.
#[inline]
pub(crate) fn try_enter() -> Option<Pass> {
    if Flag::INSIDE_GATE.is_set() {
        return None;
    }
    match try_slot(Field::GATE_SLOT.get().into()) {
        Ok(pass) => Some(pass),
        Err(_) => enter_slowly(),
    }
}

/// Passes the gate, and waits for as long as it is closed. The thread may be inside already.
#[inline]
pub(crate) fn enter() -> Pass {
    if Flag::INSIDE_GATE.is_set() {
        return Pass { slot: None };
    }
    loop {
        if let Some(pass) = try_enter() {
            return pass;
        }
        os::wait(&STATE.word, CLOSED_TOO_LONG);
    }
}

/// One try with one slot. The error says what was in the way.
#[inline(always)]
fn try_slot(index: usize) -> Result<Pass, Entry> {
    let slot = &SLOT_TABLE[index % SLOTS].word;
    Flag::INSIDE_GATE.set(true);
    // A signal handler must see the flag for as long as the slot is held.
    compiler_fence(SeqCst);
    let entry = protocol::enter(slot, &STATE.word, || ());
    // The forking thread may always pass, for the sake of the fork handlers that allocate. It
    // cannot be in the allocator and in the system call at once.
    if entry == Entry::Inside || (entry == Entry::Closed && Field::FORK_DEPTH.get() > 0) {
        return Ok(Pass { slot: Some(slot) });
    }
    if entry == Entry::Closed {
        protocol::leave(slot);
    }
    compiler_fence(SeqCst);
    Flag::INSIDE_GATE.set(false);
    Err(entry)
}

#[cold]
#[inline(never)]
fn enter_slowly() -> Option<Pass> {
    let first_slot = usize::from(Field::GATE_SLOT.get());
    let mut taken_slots = 0;
    loop {
        match try_slot(first_slot + taken_slots) {
            Ok(pass) => return Some(pass),
            Err(Entry::Closed) if STATE.word.load(Relaxed) == CLOSED_TOO_LONG => return None,
            Err(Entry::Closed) => wait_while_fork_runs(),
            Err(_) => {
                taken_slots += 1;
                if taken_slots.is_multiple_of(SLOTS) {
                    os::sleep(POLL_INTERVAL);
                }
            }
        }
    }
}

/// Waits while the `fork` makes progress. If it makes none, no thread waits again until it is over:
/// one that holds what the `fork` needs may have thousands of calls to make before it lets go.
fn wait_while_fork_runs() {
    let forks = FORK.count.load(Relaxed);
    let time_of_forker = || os::processor_time(FORK.clock.load(Relaxed));
    let mut periods = 0;
    while STATE.word.load(Relaxed) == CLOSED && FORK.count.load(Relaxed) == forks {
        let time_before = time_of_forker();
        // Until the heap is empty the forking thread sleeps, but only for threads that will leave.
        let was_emptying = FORK.is_emptying.load(Relaxed);
        os::wait_at_most(&STATE.word, CLOSED, STALL_TIME);
        periods += usize::from(!was_emptying);
        let has_stalled = !was_emptying && time_of_forker() == time_before;
        if (has_stalled || periods == MAX_PERIODS) && FORK.count.load(Relaxed) == forks {
            let _ = STATE.word.compare_exchange(CLOSED, CLOSED_TOO_LONG, Relaxed, Relaxed);
        }
    }
}

/// Closes the gate before a `fork`, and waits until nobody is inside. Forks of several threads
/// take turns here.
pub(crate) fn close() {
    let depth = Field::FORK_DEPTH.get();
    Field::FORK_DEPTH.set(depth.saturating_add(1));
    compiler_fence(SeqCst);
    // A signal handler that interrupted the allocator must wait for nobody, since others may be
    // waiting for a lock of this thread. POSIX does not let the child of such a `fork` allocate
    // until the handler has returned.
    if depth > 0 || Flag::INSIDE_GATE.is_set() {
        return;
    }
    while let Err(state) = protocol::close(&STATE.word, || ()) {
        os::wait(&STATE.word, state);
    }
    FORK.clock.store(os::processor_clock(), Relaxed);
    for slot in &SLOT_TABLE {
        while protocol::is_taken(&slot.word) {
            os::sleep(POLL_INTERVAL);
        }
    }
    FORK.is_emptying.store(false, Relaxed);
}

/// Whether the calling thread is between a [`close`] that emptied the heap and its opening.
pub(crate) fn has_heap_to_itself() -> bool {
    Field::FORK_DEPTH.get() == 1 && !Flag::INSIDE_GATE.is_set()
}

/// Undoes [`close`] in the parent.
pub(crate) fn open_in_parent() {
    if has_heap_to_itself() {
        open();
        os::wake_all(&STATE.word);
    }
    leave_fork();
}

/// Undoes [`close`] in the child.
pub(crate) fn open_in_child() {
    // A thread may have held a slot just long enough to see that the gate was closed. Only those
    // slots are written, since the child's first write to a page copies it.
    for slot in SLOT_TABLE.iter().filter(|slot| protocol::is_taken(&slot.word)) {
        protocol::leave(&slot.word);
    }
    open();
    leave_fork();
}

fn open() {
    FORK.is_emptying.store(true, Relaxed);
    FORK.count.fetch_add(1, Relaxed);
    protocol::open(&STATE.word);
}

fn leave_fork() {
    compiler_fence(SeqCst);
    Field::FORK_DEPTH.set(Field::FORK_DEPTH.get().saturating_sub(1));
}
