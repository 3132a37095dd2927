//! Advice on page sizes: the `madvise` calls that turn huge pages on or off for a range. They are
//! queued under the arena's lock, and made after the unlocking.

use crate::os;
use crate::range::Range;

/// The size of page to ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PageSize {
    Small,
    Huge,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Advice {
    range: Range,
    size: PageSize,
}

impl Advice {
    fn give(self) {
        match self.size {
            PageSize::Small => os::prefer_small_pages(self.range),
            PageSize::Huge => os::prefer_huge_pages(self.range),
        }
    }
}

/// Advice that is yet to be given, in order. One request causes at most four pieces.
pub(super) struct AdviceQueue {
    pieces: [Advice; 4],
    length: usize,
}

impl AdviceQueue {
    pub const EMPTY: Self =
        Self { pieces: [Advice { range: Range::EMPTY, size: PageSize::Small }; _], length: 0 };

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Adds a piece. If the queue is full, as when the reservoir is filled, its system calls are
    /// made first, under the lock.
    pub fn push(&mut self, range: Range, size: PageSize) {
        let piece = Advice { range, size };
        if self.pieces[..self.length].last() == Some(&piece) {
            return;
        }
        if self.length == self.pieces.len() {
            self.give_all();
        }
        self.pieces[self.length] = piece;
        self.length += 1;
    }

    /// Makes the system calls. Advice that comes late, even for memory that has changed hands, only
    /// changes how that memory is backed.
    pub fn give_all(&mut self) {
        for piece in &self.pieces[..self.length] {
            piece.give();
        }
        self.length = 0;
    }
}
