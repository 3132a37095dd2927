//! A cache of unwind rules, by instruction, since working them out from the tables is most of the
//! cost of taking a stack. The rules say where the caller's registers are saved. They are relative
//! to the CFA (canonical frame address), which is the stack pointer before the call.
//!
//! A slot has no lock. It holds a checksum of its key and its words instead, so a slot that is being
//! written, or that has another key, counts as empty.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::registers::COUNT;
use crate::hash::{hash, mix};

/// A word for the CFA, and a byte for each register.
const WORDS: usize = 1 + COUNT.div_ceil(8);

/// Some 48 KiB, which are untouched in a program that takes no stacks.
static SLOTS: [Slot; 1024] =
    [const { Slot { checksum: AtomicU64::new(0), words: [const { AtomicU64::new(0) }; _] } }; _];

struct Slot {
    checksum: AtomicU64,
    words: [AtomicU64; WORDS],
}

/// The rules of a frame that only saves registers near its CFA, as nearly all do.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct PlainRules {
    pub cfa_offset: i32,
    pub cfa_register: u16,
    pub return_register: u16,
    /// For each register, how many words below the CFA it is saved; or 0 if it is unchanged.
    pub depths: [u8; (WORDS - 1) * 8],
}

/// A hash that identifies an instruction, by its offset in one build of a program or library.
#[derive(Clone, Copy)]
pub(super) struct Key(u64);

impl Key {
    pub fn new(build: u64, offset: usize) -> Self {
        Self(mix(build ^ offset as u64))
    }

    fn slot(self) -> &'static Slot {
        &SLOTS[self.0 as usize % SLOTS.len()]
    }

    fn checksum(self, words: [u64; WORDS]) -> u64 {
        self.0 ^ hash(words)
    }

    pub fn recall(self) -> Option<PlainRules> {
        let slot = self.slot();
        let words = slot.words.each_ref().map(|word| word.load(Relaxed));
        // SAFETY: the rules are plain numbers, with no padding.
        let rules = unsafe { core::mem::transmute::<[u64; WORDS], PlainRules>(words) };
        (slot.checksum.load(Relaxed) == self.checksum(words)).then_some(rules)
    }

    pub fn remember(self, rules: PlainRules) {
        let slot = self.slot();
        // SAFETY: as in `recall`.
        let words = unsafe { core::mem::transmute::<PlainRules, [u64; WORDS]>(rules) };
        for (place, word) in slot.words.iter().zip(words) {
            place.store(word, Relaxed);
        }
        slot.checksum.store(self.checksum(words), Relaxed);
    }
}
