//! The steps by which threads agree, with their memory orderings: a lock, the fork gate, an inbox,
//! a claim on another thread's cache, a wake-up, sharing a table, and a buffer's commit against a
//! collector's flip.
//!
//! They work on any [`Word`], so that the loom models run this very code.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crate::word::Word;

/// A lock in one word, on which threads can sleep with a futex.
pub(super) mod lock {
    use super::{Acquire, Relaxed, SeqCst, Word};

    const FREE: u32 = 0;
    const HELD: u32 = 1;
    /// Held, and some thread may be asleep on it.
    pub const CONTENDED: u32 = 2;

    #[inline(always)]
    pub fn try_acquire(word: &impl Word<u32>) -> bool {
        word.replace_if(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    pub fn is_held(word: &impl Word<u32>) -> bool {
        word.get(Relaxed) != FREE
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

    /// It is `SeqCst` for the sake of an [`inbox`](super::inbox) that is read after it.
    #[inline(always)]
    pub fn release(word: &impl Word<u32>, wake_one: impl FnOnce()) {
        if word.replace(FREE, SeqCst) == CONTENDED {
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
    use super::{Relaxed, Release, SeqCst, Word};

    const OPEN: u32 = 0;
    pub const CLOSED: u32 = 1;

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

/// An inbox: a stack of blocks that threads leave for whoever holds a lock, so as not to wait for it.
///
/// A sender pushes, and then tries the lock once more. A holder unlocks, and then looks at the inbox.
/// With a barrier between each pair, either the sender gets the lock or the holder sees the blocks.
/// The holder's barrier is its `SeqCst` unlocking, for which loom's model needs a fence.
pub(crate) mod inbox {
    use super::{Acquire, Relaxed, Release, SeqCst, Word};

    /// Pushes a chain of blocks that starts at `first`. `link_last` stores its argument in the last.
    #[inline]
    pub fn push(
        inbox: &impl Word<usize>,
        first: usize,
        link_last: impl Fn(usize),
        barrier: impl FnOnce(),
    ) {
        let mut newest = inbox.get(Relaxed);
        link_last(newest);
        while let Err(newer) = inbox.replace_if(newest, first, Release, Relaxed) {
            newest = newer;
            link_last(newest);
        }
        barrier();
    }

    #[inline(always)]
    pub fn has_blocks(inbox: &impl Word<usize>) -> bool {
        inbox.get(SeqCst) != 0
    }

    /// Takes the whole stack, and gives its first block or 0. No single block is ever popped, so
    /// the stack has no ABA problem.
    pub fn take_all(inbox: &impl Word<usize>) -> usize {
        inbox.replace(0, Acquire)
    }
}

/// A claim, by which a thread keeps a cache's owner out of that cache's slow paths.
///
/// The owner marks the cache as in use, and then looks for a claim. A claimer claims it, and then
/// looks at the mark. With a barrier between each pair, at least one sees the other. The claimer
/// has the kernel run a barrier on every thread, so the owner needs only a compiler fence.
pub(crate) mod claim {
    use super::{Acquire, Relaxed, Release, Word};

    const NO: u32 = 0;
    const YES: u32 = 1;

    #[derive(Default)]
    pub struct Claim<W> {
        is_in_use: W,
        is_claimed: W,
    }

    impl<W: Word<u32>> Claim<W> {
        /// For the owner. If it is true, the owner has the cache until [`end_use`](Self::end_use).
        #[inline(always)]
        pub fn try_use(&self, barrier: impl FnOnce()) -> bool {
            self.is_in_use.set(YES, Release);
            barrier();
            let is_claimed = self.is_claimed();
            if is_claimed {
                self.end_use();
            }
            !is_claimed
        }

        #[inline(always)]
        pub fn end_use(&self) {
            self.is_in_use.set(NO, Release);
        }

        /// False if another thread has a claim.
        pub fn try_claim(&self) -> bool {
            self.is_claimed.replace_if(NO, YES, Acquire, Relaxed).is_ok()
        }

        /// For a claimer, after its barrier. If it is false, the claimer has the cache.
        pub fn is_in_use(&self) -> bool {
            self.is_in_use.get(Acquire) == YES
        }

        #[inline(always)]
        pub fn is_claimed(&self) -> bool {
            self.is_claimed.get(Acquire) == YES
        }

        pub fn end_claim(&self) {
            self.is_claimed.set(NO, Release);
        }
    }
}

/// A count of wake-ups, on which a thread sleeps until there is work.
///
/// The sleeper reads the count, looks for work, and sleeps only if the count is unchanged. A waker
/// makes its work known, adds to the count, and has the kernel wake the sleeper.
pub(crate) mod wake_ups {
    use super::{Acquire, Relaxed, Release, Word};

    pub fn read(count: &impl Word<u32>) -> u32 {
        count.get(Acquire)
    }

    pub fn add(count: &impl Word<u32>) {
        let mut old = count.get(Relaxed);
        while let Err(newer) = count.replace_if(old, old.wrapping_add(1), Release, Relaxed) {
            old = newer;
        }
    }
}

/// A word that holds the address of a page-aligned table, with a count of its users in the low bits;
/// or 0 while there is no table. One word has both, so that no thread can join a table that another
/// is removing.
pub(crate) mod counted {
    use super::{AcqRel, Acquire, Word};

    /// An address has 48 bits, and the low 12 of a table's are 0. So shifting it this far leaves 28 bits
    /// for the count. A table has 256 granules, but each can be counted several times: a thread may
    /// be slow to uncover a range that it has unmapped, and that others have mapped since.
    const ADDRESS_SHIFT: u32 = 16;
    const COUNT_MASK: usize = (1 << (ADDRESS_SHIFT + 12)) - 1;

    #[inline(always)]
    pub fn address(value: usize) -> usize {
        (value & !COUNT_MASK) >> ADDRESS_SHIFT
    }

    /// Adds to the count. False if there is no table.
    pub fn try_add(word: &impl Word<usize>, count: usize) -> bool {
        let mut value = word.get(Acquire);
        while value != 0 {
            match word.replace_if(value, value + count, AcqRel, Acquire) {
                Ok(_) => return true,
                Err(newer) => value = newer,
            }
        }
        false
    }

    /// Puts a table there, with its first count. False if there is one already.
    pub fn try_create(word: &impl Word<usize>, table: usize, count: usize) -> bool {
        super::publish(word, (table << ADDRESS_SHIFT) + count).is_ok()
    }

    /// Takes from the count. If that leaves 0, it also takes the table out, and gives its address.
    pub fn remove(word: &impl Word<usize>, count: usize) -> Option<usize> {
        let mut value = word.get(Acquire);
        loop {
            let is_last = value & COUNT_MASK == count;
            let new = if is_last { 0 } else { value - count };
            match word.replace_if(value, new, AcqRel, Acquire) {
                Ok(_) => return is_last.then_some(address(value)),
                Err(newer) => value = newer,
            }
        }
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
