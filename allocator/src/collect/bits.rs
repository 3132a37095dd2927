//! A table with a bit for each grain of a segment.

use core::cell::Cell;
use core::ops::Range;

use crate::arch;

#[derive(Clone, Copy)]
pub(crate) struct Bits<'a>(pub &'a [Cell<u64>]);

impl Bits<'_> {
    pub fn len(self) -> usize {
        64 * self.0.len()
    }

    #[inline(always)]
    pub fn get(self, index: usize) -> bool {
        self.0[index / 64].get() >> (index % 64) & 1 != 0
    }

    /// Sets a bit, and says whether it was clear.
    #[inline(always)]
    pub fn claim(self, index: usize) -> bool {
        let (word, bit) = (&self.0[index / 64], 1 << (index % 64));
        let was_clear = word.get() & bit == 0;
        if was_clear {
            word.set(word.get() | bit);
        }
        was_clear
    }

    /// Whatever lies past the table's end is ignored.
    #[inline(always)]
    pub fn fill(self, bits: Range<usize>, value: bool) {
        let (mut at, end) = (bits.start, bits.end.min(self.len()));
        while at < end {
            let count = (end - at).min(64 - at % 64);
            let mask = u64::MAX >> (64 - count) << (at % 64);
            self.0[at / 64].update(|word| if value { word | mask } else { word & !mask });
            at += count;
        }
    }

    /// The first bit from `from` on that has this value, or the table's length.
    #[inline]
    pub fn find(self, from: usize, value: bool) -> usize {
        let unwanted = if value { 0 } else { u64::MAX };
        let Some(first) = self.0.get(from / 64) else { return self.len() };
        match (first.get() ^ unwanted) >> (from % 64) {
            0 => {
                let word = from / 64 + 1 + arch::count_leading(&self.0[from / 64 + 1..], unwanted);
                64 * word
                    + self
                        .0
                        .get(word)
                        .map_or(0, |it| (it.get() ^ unwanted).trailing_zeros() as usize)
            }
            wanted => from + wanted.trailing_zeros() as usize,
        }
    }

    /// The start of the run of set bits that `index` is in.
    pub fn start_of_run(self, index: usize) -> usize {
        let clear_in = |word: usize| {
            !self.0[word].get()
                & if word == index / 64 { (1 << (index % 64)) - 1 } else { u64::MAX }
        };
        (0..=index / 64)
            .rev()
            .find_map(|word| Some(64 * word + clear_in(word).checked_ilog2()? as usize + 1))
            .unwrap_or(0)
    }

    pub fn count(self) -> usize {
        self.0.iter().map(|word| word.get().count_ones() as usize).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_array() {
        let (words, mut plain, mut rng) =
            (vec![Cell::new(0); 23], [false; 23 * 64], fastrand::Rng::with_seed(0));
        let bits = Bits(&words);
        for _ in 0..5000 {
            let (start, value, at) =
                (rng.usize(..plain.len()), rng.bool(), rng.usize(..plain.len()));
            let end = start + rng.usize(..1 << rng.clone().u32(..11));
            bits.fill(start..end, value);
            plain[start..end.min(23 * 64)].fill(value);
            assert_eq!(
                bits.find(at, value),
                (at..plain.len()).find(|&it| plain[it] == value).unwrap_or(plain.len())
            );
            assert_eq!(
                bits.start_of_run(at),
                plain[..at].iter().rposition(|it| !it).map_or(0, |it| it + 1)
            );
            assert_eq!(
                (bits.get(at), bits.count()),
                (plain[at], plain.iter().filter(|&&it| it).count())
            );
        }
    }
}
