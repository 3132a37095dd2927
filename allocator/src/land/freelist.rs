//! A land that is kept in the free memory itself, and so never needs a node. It is the fallback of
//! the fail-over land.
//!
//! Ranges are linked in address order, by a header at the start of each:
//!
//! ```text
//! two words or more:  | base of the next range     | own limit | ...
//! one word:           | base of the next range + 1 |
//! ```
//!
//! The `checked` build scrambles the first word, with `encode_link`, to notice stray writes.

use core::cmp::Reverse;

use super::{Land, Refusal};
use crate::error::{Checked, ensure};
use crate::link::{decode_link, encode_link};
use crate::range::{Range, pointer};

const WORD: usize = size_of::<usize>();
/// Set in the link of a range that has no room for its limit.
const ONE_WORD_TAG: usize = 1;

/// A land that never allocates, and takes linear time.
#[derive(Debug, Default)]
pub struct Freelist {
    /// The base of the lowest range, or 0.
    first: usize,
    size: usize,
}

/// What the header of a range says.
#[derive(Clone, Copy)]
struct Entry {
    range: Range,
    /// The base of the next range, or 0.
    next: usize,
}

impl Entry {
    /// Reads the header at `base`, which is 0 or the base of a range in the list.
    fn read(base: usize) -> Option<Self> {
        if base == 0 {
            return None;
        }
        let header = pointer::<usize>(base);
        // SAFETY: the range is in the list, so `write` wrote these words.
        unsafe {
            let link = decode_link(header.read(), base);
            let limit = if link & ONE_WORD_TAG != 0 { base + WORD } else { header.add(1).read() };
            Some(Self { range: Range::new(base, limit), next: link & !ONE_WORD_TAG })
        }
    }

    /// Writes the header of a range that is the land's.
    fn write(self) {
        let Range { base, limit } = self.range;
        let header = pointer::<usize>(base);
        // SAFETY: the range is the land's, and the words lie in it.
        unsafe {
            if self.range.size() == WORD {
                header.write(encode_link(self.next | ONE_WORD_TAG, base));
            } else {
                header.write(encode_link(self.next, base));
                header.add(1).write(limit);
            }
        }
    }

    /// Zeroes the header, so that memory which was zero when it came in is zero when it leaves.
    fn erase(self) {
        let header = self.range.head(2 * WORD);
        // SAFETY: the range is still the land's.
        unsafe { header.start().write_bytes(0, header.size()) };
    }
}

/// A place in the list.
struct Position {
    /// The last entry that ends at or below some address.
    previous: Option<Entry>,
    /// The entry after that. It has the address, or lies above it.
    next: Option<Entry>,
}

impl Freelist {
    /// An empty list.
    pub const fn new() -> Self {
        Self { first: 0, size: 0 }
    }

    fn entries(&self) -> impl Iterator<Item = Entry> {
        core::iter::successors(Entry::read(self.first), |entry| Entry::read(entry.next))
    }

    fn ranges(&self) -> impl Iterator<Item = Range> {
        self.entries().map(|entry| entry.range)
    }

    fn position_of(&self, address: usize) -> Position {
        let previous = self.entries().take_while(|entry| entry.range.limit <= address).last();
        let next = Entry::read(previous.map_or(self.first, |entry| entry.next));
        Position { previous, next }
    }

    /// Makes the range at `next` follow `previous`; or be the first, if there is no previous one.
    fn set_next(&mut self, previous: Option<Entry>, next: usize) {
        match previous {
            Some(previous) => Entry { range: previous.range, next }.write(),
            None => self.first = next,
        }
    }
}

impl Land for Freelist {
    #[inline]
    fn size(&self) -> usize {
        self.size
    }

    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal> {
        let Position { previous, next } = self.position_of(range.base);
        let mut new = Entry { range, next: 0 };
        if let Some(next) = next {
            if next.range.base < range.limit {
                return Err(Refusal::Overlap);
            }
            if next.range.base == range.limit {
                next.erase();
                new.range.limit = next.range.limit;
                new.next = next.next;
            } else {
                new.next = next.range.base;
            }
        }
        if let Some(previous) = previous
            && previous.range.limit == range.base
        {
            new.range.base = previous.range.base;
        } else {
            self.set_next(previous, range.base);
        }
        new.write();
        self.size += range.size();
        Ok(new.range)
    }

    fn delete(&mut self, range: Range) -> Result<Range, Refusal> {
        let position = self.position_of(range.base);
        let found = position.next.filter(|entry| entry.range.contains(range));
        let found = found.ok_or(Refusal::Absent)?;
        found.erase();
        // What is left of it goes back in, the higher part first, since the lower one links to it.
        let [below, above] = found.range.around(range);
        let mut next = found.next;
        for remainder in [above, below] {
            if !remainder.is_empty() {
                Entry { range: remainder, next }.write();
                next = remainder.base;
            }
        }
        self.set_next(position.previous, next);
        self.size -= range.size();
        Ok(found.range)
    }

    fn find_first(&mut self, size: usize) -> Option<Range> {
        self.ranges().find(|range| range.size() >= size)
    }

    fn find_last(&mut self, size: usize) -> Option<Range> {
        self.ranges().filter(|range| range.size() >= size).last()
    }

    fn find_largest(&mut self) -> Option<Range> {
        // Among equals, `min_by_key` gives the first, while `max_by_key` would give the last.
        self.ranges().min_by_key(|range| Reverse(range.size()))
    }

    fn find_at(&mut self, address: usize) -> Option<Range> {
        let range = self.position_of(address).next?.range;
        (range.base <= address).then_some(range)
    }

    fn for_each(&self, visit: &mut dyn FnMut(Range)) {
        self.ranges().for_each(visit);
    }

    fn overlaps(&self, range: Range) -> bool {
        self.position_of(range.base).next.is_some_and(|next| next.range.base < range.limit)
    }

    fn check(&self) -> Checked {
        let mut size = 0;
        for Entry { range, next } in self.entries() {
            ensure(range.base < range.limit, "a freelist range is empty")?;
            ensure(next == 0 || range.limit < next, "freelist ranges touch or are out of order")?;
            size += range.size();
        }
        ensure(size == self.size, "a freelist's size is not the sum of its ranges")
    }
}
