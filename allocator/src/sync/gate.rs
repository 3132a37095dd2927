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

use core::ops::ControlFlow;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU32, compiler_fence};
use core::time::Duration;

use super::protocol::gate::{self as protocol, CLOSED, Entry};
use super::stall;
use crate::arch::CacheLine;
use crate::os;
use crate::thread::{Field, Flag};

/// How many threads can be inside at once. A further one waits for a slot.
pub(crate) const SLOTS: usize = 128;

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

/// The protocol's `SeqCst` accesses need no further barrier. Only its loom model passes one.
fn no_barrier() {}

/// Proof that the calling thread is inside. Dropping it leaves.
#[must_use]
pub(crate) struct Pass {
    /// `None` if this thread was inside already. The outer pass then holds the slot.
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

/// Passes the gate, unless the wait might never end: another thread's `fork` has stalled, or this is
/// a signal handler that interrupted the allocator.
#[inline]
pub(crate) fn try_enter() -> Option<Pass> {
    if Flag::INSIDE_GATE.is_set() {
        return None;
    }
    match try_slot(Field::GATE_SLOT.get().into()) {
        Ok(pass) => Some(pass),
        Err(_) => enter_slowly(stall::wait_or_give_up),
    }
}

/// Passes the gate, and waits for as long as it is closed. The thread may be inside already.
#[inline]
pub(crate) fn enter() -> Pass {
    let wait = |state: &AtomicU32| {
        os::wait(state, CLOSED);
        ControlFlow::Continue(())
    };
    let pass = if Flag::INSIDE_GATE.is_set() { None } else { enter_slowly(wait) };
    pass.unwrap_or(Pass { slot: None })
}

/// Waits until the gate is open, but for no longer than a second.
#[cold]
pub(crate) fn wait_a_while_for_opening() {
    os::wait_at_most(&STATE.word, CLOSED, Duration::from_secs(1));
}

/// One try with one slot. The error says what was in the way.
#[inline(always)]
fn try_slot(index: usize) -> Result<Pass, Entry> {
    let slot = &SLOT_TABLE[index % SLOTS].word;
    Flag::INSIDE_GATE.set(true);
    // A signal handler must see the flag for as long as the slot is held.
    compiler_fence(SeqCst);
    let entry = protocol::enter(slot, &STATE.word, no_barrier);
    // The forking thread may always pass, for the sake of the fork handlers that allocate. That is
    // safe, since it leaves the allocator again before it makes the `fork` system call.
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

/// Tries slot after slot. While the gate is closed it calls `at_closed_gate`, which waits or gives up.
#[inline(never)]
fn enter_slowly(at_closed_gate: fn(&AtomicU32) -> ControlFlow<()>) -> Option<Pass> {
    let first_slot = usize::from(Field::GATE_SLOT.get());
    let mut taken_slots = 0;
    loop {
        match try_slot(first_slot + taken_slots) {
            Ok(pass) => return Some(pass),
            Err(Entry::Closed) => at_closed_gate(&STATE.word).continue_value()?,
            Err(_) => {
                taken_slots += 1;
                if taken_slots.is_multiple_of(SLOTS) {
                    os::sleep(POLL_INTERVAL);
                }
            }
        }
    }
}

/// Closes the gate before a `fork`, and waits until nobody is inside. Forks of several threads
/// take turns here.
///
/// `FORK_DEPTH` counts the forks that this thread is in. It is above 1 if a fork handler or a signal
/// handler forks again, and then only the outermost closes the gate.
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
    while let Err(state) = protocol::close(&STATE.word, no_barrier) {
        os::wait(&STATE.word, state);
    }
    for slot in &SLOT_TABLE {
        while protocol::is_taken(&slot.word) {
            os::sleep(POLL_INTERVAL);
        }
    }
    stall::begin_watching();
}

/// Whether the calling thread is the one that has closed the gate, and nobody is inside.
pub(crate) fn has_heap_to_itself() -> bool {
    Field::FORK_DEPTH.get() == 1 && !Flag::INSIDE_GATE.is_set()
}

/// Undoes [`close`] in the parent. The gate stays as it is if that call did not close it.
pub(crate) fn open_in_parent() {
    if has_heap_to_itself() {
        open();
        os::wake_all(&STATE.word);
    }
    leave_fork();
}

/// Undoes [`close`] in the child. The gate opens whoever closed it, since no other thread is left.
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
    stall::end_watching();
    protocol::open(&STATE.word);
}

fn leave_fork() {
    compiler_fence(SeqCst);
    Field::FORK_DEPTH.set(Field::FORK_DEPTH.get().saturating_sub(1));
}
