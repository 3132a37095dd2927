//! Span descriptors, and lists of them. A span is a run of grains that a pool has from an arena.
//! Its descriptor lies in the address map, at the entry of its first granule.

use core::cell::Cell;

use crate::Range;

/// What a pool records of a span.
///
/// The fields are guarded by that pool's lock. While a block in the span is live, the block's
/// holder may also read `owner` and `range`, which do not change meanwhile.
#[repr(C, align(64))]
pub(crate) struct Span {
    links: [Links; 2],
    pub range: Cell<Range>,
    /// How much of it is free, in a unit of the pool's choice.
    pub free: Cell<u32>,
    /// In the process's heap, the number of the shard that has it.
    pub owner: Cell<u8>,
    /// For a slab: which list of its size class it is in, as a number.
    pub list: Cell<u8>,
    /// For a slab: the period of decay in which it became half free.
    pub period: Cell<u16>,
    /// For a slab: a bit for each page that has been purged.
    pub purged_pages: Cell<u32>,
    /// For a slab: how many of its first bytes may hold old data. The rest are zero.
    pub dirty: Cell<u32>,
    /// A bit for each free block.
    pub bits: [Cell<u64>; Span::WORDS],
}

// SAFETY: threads keep to the rule above.
unsafe impl Sync for Span {}

impl Span {
    /// The length of `bits`: enough for a granule of 16-byte blocks.
    pub const WORDS: usize = 16;

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.range.get().base
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        self.range.get().size()
    }
}

type Link = Option<&'static Span>;

struct Links {
    previous: Cell<Link>,
    next: Cell<Link>,
}

/// A doubly linked list of spans. A span has two pairs of links, and `LINKS` says which the list
/// uses. So a span can be in one `List<0>` and one `List<1>` at once.
#[derive(Clone, Copy)]
pub(crate) struct List<const LINKS: usize> {
    first: Link,
    last: Link,
}

impl<const LINKS: usize> List<LINKS> {
    pub const EMPTY: Self = Self { first: None, last: None };

    #[inline]
    pub fn first(&self) -> Link {
        self.first
    }

    #[inline]
    pub fn last(&self) -> Link {
        self.last
    }

    /// Adds a span at the end.
    #[inline]
    pub fn push(&mut self, span: &'static Span) {
        span.links[LINKS].previous.set(self.last);
        span.links[LINKS].next.set(None);
        match self.last {
            Some(previous) => previous.links[LINKS].next.set(Some(span)),
            None => self.first = Some(span),
        }
        self.last = Some(span);
    }

    /// Removes a span, which must be in this list.
    #[inline]
    pub fn remove(&mut self, span: &Span) {
        let previous = span.links[LINKS].previous.get();
        let next = span.links[LINKS].next.get();
        match previous {
            Some(previous) => previous.links[LINKS].next.set(next),
            None => self.first = next,
        }
        match next {
            Some(next) => next.links[LINKS].previous.set(previous),
            None => self.last = previous,
        }
    }

    /// The spans, first to last. The one that was just yielded may be removed.
    pub fn iter(&self) -> impl Iterator<Item = &'static Span> + use<LINKS> {
        core::iter::successors(self.first, |span| span.links[LINKS].next.get())
    }
}
