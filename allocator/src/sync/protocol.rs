//! The steps by which threads agree, with their memory orderings: a lock, the fork gate, publishing
//! a table, and a buffer's commit against a collector's flip.
//!
//! They work on any [`Word`], so that the loom models run this very code.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::Word;

/// A lock in one word, on which threads can sleep with a futex.
pub(super) mod lock {
    use super::{Acquire, Relaxed, Release, Word};

    const FREE: u32 = 0;
    const HELD: u32 = 1;
    /// Held, and some thread may be asleep on it.
    pub const CONTENDED: u32 = 2;

    #[inline(always)]
    pub fn try_acquire(word: &impl Word<u32>) -> bool {
        word.replace_if(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    /// Tries `spins` times, and then sleeps. `sleep` blocks while the word is [`CONTENDED`].
    pub fn acquire(word: &impl Word<u32>, spins: u32, sleep: impl Fn()) {
        for _ in 0..spins {
            if word.get(Relaxed) == FREE && try_acquire(word) {
                return;
            }
            core::hint::spin_loop();
        }
        while word.replace(CONTENDED, Acquire) != FREE {
            sleep();
        }
    }

    #[inline(always)]
    pub fn release(word: &impl Word<u32>, wake_one: impl FnOnce()) {
        if word.replace(FREE, Release) == CONTENDED {
            wake_one();
        }
    }
}

/// The fork gate. A thread that enters takes a slot and then reads the state. One that closes
/// writes the state and then reads the slots. So at least one of the two sees the other.
///
/// That needs the four accesses to be `SeqCst`. loom treats such an access as `AcqRel`, and so its
/// model passes a fence as `barrier`. The allocator passes a function that does nothing.
pub(super) mod gate {
    use core::sync::atomic::Ordering::SeqCst;

    use super::{Relaxed, Release, Word};

    const OPEN: u32 = 0;
    pub const CLOSED: u32 = 1;
    /// Closed for so long that threads have stopped waiting for it.
    pub const CLOSED_TOO_LONG: u32 = 2;

    const SLOT_FREE: u32 = 0;
    const SLOT_TAKEN: u32 = 1;

    /// What a thread found when it tried to enter.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Entry {
        /// It holds the slot, and the gate is open.
        Inside,
        /// It holds the slot, but the gate is closed, so it must [`leave`].
        Closed,
        /// Another thread holds the slot.
        SlotTaken,
    }

    #[inline(always)]
    pub fn enter<W: Word<u32>>(slot: &W, state: &W, barrier: impl FnOnce()) -> Entry {
        if slot.replace_if(SLOT_FREE, SLOT_TAKEN, SeqCst, Relaxed).is_err() {
            return Entry::SlotTaken;
        }
        barrier();
        if state.get(SeqCst) == OPEN { Entry::Inside } else { Entry::Closed }
    }

    #[inline(always)]
    pub fn leave(slot: &impl Word<u32>) {
        slot.set(SLOT_FREE, Release);
    }

    /// The error is the state of a gate that another thread has closed.
    pub fn close(state: &impl Word<u32>, barrier: impl FnOnce()) -> Result<(), u32> {
        state.replace_if(OPEN, CLOSED, SeqCst, Relaxed)?;
        barrier();
        Ok(())
    }

    pub fn is_taken(slot: &impl Word<u32>) -> bool {
        slot.get(SeqCst) == SLOT_TAKEN
    }

    pub fn open(state: &impl Word<u32>) {
        state.set(OPEN, Release);
    }
}

/// Sets a word that is 0 to `candidate`. A loser gets the winner's value, and sees all that the
/// winner did before.
pub(crate) fn publish(word: &impl Word<usize>, candidate: usize) -> Result<(), usize> {
    word.replace_if(0, candidate, AcqRel, Acquire).map(drop)
}

/// Declares all of a buffer below `end` initialized, and says whether the buffer is still
/// untrapped. Either this sees a concurrent [`trap`], or the [`flip`] after that sees `end`.
#[inline(always)]
pub(crate) fn commit<W: Word<usize>>(
    init: &W,
    limit: &W,
    end: usize,
    barrier: impl FnOnce(),
) -> bool {
    init.set(end, Release);
    barrier();
    limit.get(Relaxed) != 0
}

/// The first half of a flip, for each buffer. A barrier follows, and then [`flip`].
#[inline]
pub(crate) fn trap(limit: &impl Word<usize>) {
    limit.set(0, Relaxed);
}

/// The second half of a flip: reads where the buffer's initialized objects end.
#[inline]
pub(crate) fn flip(init: &impl Word<usize>) -> usize {
    init.get(Acquire)
}
