//! Locking, publishing, and commit against flip.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::Word;

const FREE: u32 = 0;
const HELD: u32 = 1;
/// Held, and some thread may be asleep on it.
pub(super) const WANTED: u32 = 2;

#[inline(always)]
pub(super) fn try_acquire(word: &impl Word<u32>) -> bool {
    word.replace_if(FREE, HELD, Acquire, Relaxed).is_ok()
}

/// `sleep` blocks while the word is [`WANTED`].
pub(super) fn acquire(word: &impl Word<u32>, spins: u32, sleep: impl Fn()) {
    for _ in 0..spins {
        if word.get(Relaxed) == FREE && try_acquire(word) {
            return;
        }
        core::hint::spin_loop();
    }
    while word.replace(WANTED, Acquire) != FREE {
        sleep();
    }
}

#[inline(always)]
pub(super) fn release(word: &impl Word<u32>, wake_one: impl FnOnce()) {
    if word.replace(FREE, Release) == WANTED {
        wake_one();
    }
}

/// Sets a word that is 0 to `candidate`, once and for all. A loser gets the winner's value, and
/// sees all that the winner did before.
pub(crate) fn publish(word: &impl Word<usize>, candidate: usize) -> Result<(), usize> {
    word.replace_if(0, candidate, AcqRel, Acquire).map(drop)
}

/// Declares all below `end` initialized, and says whether the buffer is still untrapped.
///
/// Either this sees a concurrent [`flip`], or that sees `end`.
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

/// The second half of a flip: where the buffer's initialized objects end.
#[inline]
pub(crate) fn flip(init: &impl Word<usize>) -> usize {
    init.get(Acquire)
}
