//! A land that is kept in the free memory itself, and so never needs a node.
//!
//! Ranges are linked in address order. The first word of each is the next one's base, and the second
//! is its own limit. A range of one word has no second, and says so in the low bit of its first.

use super::{Land, Refusal};
use crate::error::{Checked, ensure};
use crate::link::{decode_link, encode_link};
use crate::range::{Range, pointer};

const WORD: usize = size_of::<usize>();
const ONE_WORD: usize = 1;

/// A land that never allocates, and takes linear time.
#[derive(Debug, Default)]
pub struct Freelist {
    first: usize,
    size: usize,
}

/// A range in the list, with the base of the next one, or 0.
#[derive(Clone, Copy)]
struct Entry {
    range: Range,
    next: usize,
}

impl Entry {
    fn read(base: usize) -> Option<Self> {
        let words = (base != 0).then(|| pointer::<usize>(base))?;
        // SAFETY: `base` comes from the list, so `write` wrote these words.
        unsafe {
            let link = decode_link(*words, base);
            let limit = if link & ONE_WORD != 0 { base + WORD } else { *words.add(1) };
            Some(Self { range: Range::new(base, limit), next: link & !ONE_WORD })
        }
    }

    fn write(self) {
        let words = pointer::<usize>(self.range.base);
        let link = |tag| encode_link(self.next | tag, self.range.base);
        // SAFETY: the range is the land's, and the words lie in it.
        unsafe {
            match self.range.size() {
                WORD => words.write(link(ONE_WORD)),
                _ => words.cast::<[usize; 2]>().write([link(0), self.range.limit]),
            }
        }
    }

    /// Memory that was zero when it came in is zero when it leaves.
    fn erase(self) {
        let header = self.range.head(2 * WORD);
        // SAFETY: the range is still the land's.
        unsafe { header.start().write_bytes(0, header.size()) };
    }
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

    /// The last entry that ends at or below `address`, and the one after it.
    fn around(&self, address: usize) -> (Option<Entry>, Option<Entry>) {
        let before = self.entries().take_while(|entry| entry.range.limit <= address).last();
        (before, Entry::read(before.map_or(self.first, |entry| entry.next)))
    }

    fn link(&mut self, before: Option<Entry>, next: usize) {
        match before {
            Some(entry) => Entry { next, ..entry }.write(),
            None => self.first = next,
        }
    }

    pub(super) fn overlaps(&self, range: Range) -> bool {
        self.around(range.base).1.is_some_and(|after| after.range.base < range.limit)
    }
}

impl Land for Freelist {
    #[inline]
    fn size(&self) -> usize {
        self.size
    }

    unsafe fn insert(&mut self, range: Range) -> Result<Range, Refusal> {
        let (before, after) = self.around(range.base);
        let mut new = Entry { range, next: after.map_or(0, |after| after.range.base) };
        match after {
            Some(after) if after.range.base < range.limit => return Err(Refusal::Overlap),
            Some(after) if after.range.base == range.limit => {
                after.erase();
                (new.range.limit, new.next) = (after.range.limit, after.next);
            }
            _ => {}
        }
        match before {
            Some(before) if before.range.limit == range.base => new.range.base = before.range.base,
            _ => self.link(before, range.base),
        }
        new.write();
        self.size += range.size();
        Ok(new.range)
    }

    fn delete(&mut self, range: Range) -> Result<Range, Refusal> {
        let (before, found) = self.around(range.base);
        let found = found.filter(|entry| entry.range.contains(range)).ok_or(Refusal::Absent)?;
        found.erase();
        let mut next = found.next;
        for range in found.range.around(range).into_iter().rev().filter(|part| !part.is_empty()) {
            Entry { range, next }.write();
            next = range.base;
        }
        self.link(before, next);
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
        self.ranges().min_by_key(|range| core::cmp::Reverse(range.size()))
    }

    fn find_at(&mut self, address: usize) -> Option<Range> {
        self.around(address).1.map(|entry| entry.range).filter(|range| range.base <= address)
    }

    fn for_each(&self, visit: &mut dyn FnMut(Range)) {
        self.ranges().for_each(visit);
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
