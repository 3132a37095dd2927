//! Chains: the free lists of `mfs`, which are linked through the free units themselves.

use crate::link::{decode_link, encode_link};
use crate::range::pointer;

/// A stack of free units, each of which holds the address of the next in its first word.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Chain {
    /// The address of the top unit, or 0.
    pub first: usize,
    pub len: usize,
}

impl Chain {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.first == 0
    }

    /// # Safety
    /// The word at `unit` is free memory of the pool, and in no chain.
    #[inline(always)]
    pub unsafe fn push(&mut self, unit: usize) {
        // SAFETY: the caller's promise.
        unsafe { pointer::<usize>(unit).write(encode_link(self.first, unit)) };
        self.first = unit;
        self.len += 1;
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<usize> {
        if self.is_empty() {
            return None;
        }
        let unit = self.first;
        // SAFETY: `push` wrote the link.
        let stored = unsafe { pointer::<usize>(unit).read() };
        self.first = decode_link(stored, unit);
        self.len -= 1;
        Some(unit)
    }

    /// The units, top first. A link is read before its unit is yielded, so the caller may then push
    /// that unit on another chain.
    pub fn units(mut self) -> impl Iterator<Item = usize> {
        core::iter::from_fn(move || self.pop())
    }

    /// Whether it has as many units as `len` says. This ends even if the links form a loop.
    pub fn has_its_length(&self) -> bool {
        let unbounded = Self { first: self.first, len: usize::MAX };
        unbounded.units().take(self.len + 1).count() == self.len
    }
}

/// A stack of chains that all have one length. It lets a whole chain change hands in constant time.
///
/// It is itself a chain, through the *second* word of the top unit of each.
pub(super) struct Batches {
    second_words: Chain,
    /// The number of units in each chain.
    pub batch_len: usize,
}

const SECOND_WORD_OFFSET: usize = size_of::<usize>();

impl Batches {
    pub fn new(batch_len: usize) -> Self {
        Self { second_words: Chain::default(), batch_len }
    }

    /// The units in all its chains.
    pub fn unit_count(&self) -> usize {
        self.second_words.len * self.batch_len
    }

    /// # Safety
    /// The chain has `batch_len` units of at least two words, and is not used again.
    #[inline]
    pub unsafe fn push(&mut self, batch: Chain) {
        // SAFETY: the unit is free, and its own chain uses only its first word.
        unsafe { self.second_words.push(batch.first + SECOND_WORD_OFFSET) };
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Chain> {
        let second_word = self.second_words.pop()?;
        Some(Chain { first: second_word - SECOND_WORD_OFFSET, len: self.batch_len })
    }
}
