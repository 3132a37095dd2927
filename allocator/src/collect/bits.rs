//! Bit tables, in which a segment records which of its parts are allocated and which are marked.

use core::cell::Cell;
use core::ops::Range;

use crate::arch;

pub(super) const WORD_BITS: usize = 64;

/// A view of some words as a row of bits. Bit 0 is the lowest bit of the first word.
#[derive(Clone, Copy)]
pub(crate) struct BitTable<'a> {
    words: &'a [Cell<u64>],
}

impl<'a> BitTable<'a> {
    #[inline(always)]
    pub fn new(words: &'a [Cell<u64>]) -> Self {
        Self { words }
    }

    /// The number of bits.
    pub fn len(self) -> usize {
        WORD_BITS * self.words.len()
    }

    #[inline(always)]
    pub fn get(self, index: usize) -> bool {
        let word = self.words[index / WORD_BITS].get();
        (word >> (index % WORD_BITS)) & 1 != 0
    }

    /// Sets a bit, and returns whether it was clear before.
    #[inline(always)]
    pub fn set_if_clear(self, index: usize) -> bool {
        let word = &self.words[index / WORD_BITS];
        let bit = 1 << (index % WORD_BITS);
        let was_clear = word.get() & bit == 0;
        if was_clear {
            word.set(word.get() | bit);
        }
        was_clear
    }

    /// Gives a range of bits one value. Whatever lies past the table's end is ignored.
    #[inline(always)]
    pub fn fill(self, indices: Range<usize>, value: bool) {
        let end = indices.end.min(self.len());
        let mut index = indices.start;
        while index < end {
            // Each round fills as much of the range as lies in one word.
            let offset = index % WORD_BITS;
            let count = (end - index).min(WORD_BITS - offset);
            let mask = (u64::MAX >> (WORD_BITS - count)) << offset;
            let word = &self.words[index / WORD_BITS];
            word.update(|bits| if value { bits | mask } else { bits & !mask });
            index += count;
        }
    }

    /// The index of the first bit from `from` on that has this value; or else the table's length.
    #[inline]
    pub fn find(self, from: usize, value: bool) -> usize {
        // A word in which no bit has the value. XOR with it turns the bits that do into ones.
        let no_match = if value { 0 } else { u64::MAX };
        let Some(first_word) = self.words.get(from / WORD_BITS) else { return self.len() };
        let matches = (first_word.get() ^ no_match) >> (from % WORD_BITS);
        if matches != 0 {
            return from + matches.trailing_zeros() as usize;
        }
        let next = from / WORD_BITS + 1;
        let word_index = next + arch::count_leading(&self.words[next..], no_match);
        match self.words.get(word_index) {
            Some(word) => {
                WORD_BITS * word_index + (word.get() ^ no_match).trailing_zeros() as usize
            }
            None => self.len(),
        }
    }

    /// The start of the run of set bits that `index` is in: one past the last clear bit below it.
    pub fn start_of_run(self, index: usize) -> usize {
        // In the first word to be searched, only the bits below `index` count.
        let mut mask = (1 << (index % WORD_BITS)) - 1;
        for word_index in (0..=index / WORD_BITS).rev() {
            let clear_bits = !self.words[word_index].get() & mask;
            if let Some(highest) = clear_bits.checked_ilog2() {
                return WORD_BITS * word_index + highest as usize + 1;
            }
            mask = u64::MAX;
        }
        0
    }

    /// How many bits are set.
    pub fn count_ones(self) -> usize {
        self.words.iter().map(|word| word.get().count_ones() as usize).sum()
    }

    /// Overwrites this table with `source`, which has the same length, and clears `source`.
    #[inline]
    pub fn take_from(self, source: Self) {
        for (word, source_word) in self.words.iter().zip(source.words) {
            word.set(source_word.take());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_array() {
        const WORDS: usize = 23;
        const LEN: usize = WORDS * WORD_BITS;
        let words = vec![Cell::new(0); WORDS];
        let table = BitTable::new(&words);
        let mut plain = [false; LEN];
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..5000 {
            let value = rng.bool();
            let start = rng.usize(..LEN);
            let max_count = 1 << rng.u32(..11);
            let end = start + rng.usize(..max_count);
            table.fill(start..end, value);
            plain[start..end.min(LEN)].fill(value);

            let index = rng.usize(..LEN);
            assert_eq!(table.get(index), plain[index]);
            let next_match = (index..LEN).find(|&at| plain[at] == value);
            assert_eq!(table.find(index, value), next_match.unwrap_or(LEN));
            let last_clear = plain[..index].iter().rposition(|&bit| !bit);
            assert_eq!(table.start_of_run(index), last_clear.map_or(0, |at| at + 1));
            assert_eq!(table.count_ones(), plain.iter().filter(|&&bit| bit).count());
        }
    }
}
