//! The descriptor of a run of grains, and lists of them.

use core::cell::Cell;

use crate::Range;

/// What a pool records of memory that it has from an arena.
///
/// Fields are guarded by that pool's lock. While a block in the span is live, its holder may also
/// read `owner` and `range`, which do not change meanwhile.
#[repr(C, align(64))]
pub(crate) struct Span {
    links: [Links; 2],
    pub range: Cell<Range>,
    /// How much of it is free, in a unit of the pool's choice.
    pub free: Cell<u32>,
    /// Which of the thread heaps' pools has it.
    pub owner: Cell<u8>,
    /// A bit for each free block.
    pub bits: [Cell<u64>; Span::WORDS],
}

// SAFETY: threads keep to the rule above.
unsafe impl Sync for Span {}

impl Span {
    pub const WORDS: usize = 16;

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.range.get().base
    }
}

type Link = Option<&'static Span>;

struct Links {
    before: Cell<Link>,
    after: Cell<Link>,
}

/// A queue of spans. A span can be in one list for each value of `WAY` at once.
#[derive(Clone, Copy)]
pub(crate) struct List<const WAY: usize> {
    first: Link,
    last: Link,
}

impl<const WAY: usize> List<WAY> {
    pub const EMPTY: Self = Self { first: None, last: None };

    #[inline]
    pub fn first(&self) -> Link {
        self.first
    }

    #[inline]
    pub fn last(&self) -> Link {
        self.last
    }

    #[inline]
    pub fn push(&mut self, span: &'static Span) {
        span.links[WAY].before.set(self.last);
        span.links[WAY].after.set(None);
        match self.last.replace(span) {
            Some(before) => before.links[WAY].after.set(Some(span)),
            None => self.first = Some(span),
        }
    }

    /// The span must be in this list.
    #[inline]
    pub fn remove(&mut self, span: &Span) {
        let (before, after) = (span.links[WAY].before.get(), span.links[WAY].after.get());
        match before {
            Some(before) => before.links[WAY].after.set(after),
            None => self.first = after,
        }
        match after {
            Some(after) => after.links[WAY].before.set(before),
            None => self.last = before,
        }
    }

    /// The span that was just yielded may be removed.
    pub fn iter(&self) -> impl Iterator<Item = &'static Span> + use<WAY> {
        core::iter::successors(self.first, |span| span.links[WAY].after.get())
    }
}
