//! Models for loom of taking a thread's cache, and of waking the purge thread.
//!
//! The owner's barriers only stop the compiler, and the taker's make the kernel run a barrier on every
//! thread. Such a pair orders as two fences do, which is how it is modelled.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::{AtomicU32, AtomicUsize};
use loom::thread;

use super::models::{Barrier, always};
use super::protocol::claim::Claim;
use super::protocol::wake_ups;
use crate::bins::{Bin, SLOT};

const SLOTS: usize = 3;

/// A bin whose slots lie at the addresses from 0. It starts with the blocks 1 and 2.
struct ModelBin {
    top: AtomicUsize,
    end: AtomicUsize,
    floor: AtomicUsize,
    slots: [AtomicUsize; SLOTS],
}

impl ModelBin {
    fn new() -> Self {
        Self {
            top: AtomicUsize::new(SLOT),
            end: AtomicUsize::new(SLOTS * SLOT),
            floor: AtomicUsize::new(0),
            slots: [0, 1, 2].map(AtomicUsize::new),
        }
    }

    fn bin(&self) -> Bin<'_, AtomicUsize> {
        Bin { top: &self.top, end: &self.end, floor: &self.floor }
    }

    fn blocks(&self, indices: std::ops::Range<usize>) -> Vec<usize> {
        indices.map(|index| self.slots[index].load(Relaxed)).collect()
    }
}

#[derive(Clone, Copy)]
enum Call {
    Pop,
    Push(usize),
}

#[derive(Clone, Copy)]
struct Barriers {
    in_pop: Barrier,
    in_push: Barrier,
    after_closing: Barrier,
    after_counting: Barrier,
}

const ALL_BARRIERS: Barriers = Barriers {
    in_pop: Barrier::Present,
    in_push: Barrier::Present,
    after_closing: Barrier::Present,
    after_counting: Barrier::Present,
};

/// The owner makes these calls while another thread takes the bin's blocks. Each block must end up
/// in exactly one place: with the program, with the taker, or left in the bin.
fn each_block_has_one_holder(calls: &'static [Call], barriers: Barriers) -> bool {
    always(move || {
        let shared = Arc::new(ModelBin::new());
        let theirs = shared.clone();
        let taker = thread::spawn(move || {
            theirs.bin().close();
            barriers.after_closing.run();
            let first_taken = (theirs.bin().top() / SLOT).min(SLOTS);
            barriers.after_counting.run();
            theirs.blocks(first_taken..SLOTS)
        });

        let mut expected = vec![1, 2];
        let mut found = Vec::new();
        for &call in calls {
            match call {
                Call::Pop => {
                    let slot = shared.bin().pop_slot(|| barriers.in_pop.run());
                    found.extend(slot.map(|slot| shared.slots[slot / SLOT].load(Relaxed)));
                }
                Call::Push(block) => {
                    let write = |slot: usize| shared.slots[slot / SLOT].store(block, Relaxed);
                    let is_pushed = shared.bin().push_slot(write, || barriers.in_push.run());
                    expected.extend(is_pushed.then_some(block));
                }
            }
        }

        let taken = taker.join().unwrap();
        found.extend(shared.blocks(shared.bin().top() / SLOT..SLOTS - taken.len()));
        found.extend(taken);
        found.sort();
        found == expected
    })
}

#[test]
fn taking_a_bin_neither_loses_nor_doubles_a_block() {
    use Call::{Pop, Push};
    for calls in [&[Pop, Pop, Pop], &[Pop, Push(3), Pop], &[Push(3), Pop, Push(4)]] {
        assert!(each_block_has_one_holder(calls, ALL_BARRIERS));
    }
    let missing = Barrier::Missing;
    let holds = each_block_has_one_holder;
    assert!(!holds(&[Pop], Barriers { in_pop: missing, ..ALL_BARRIERS }));
    assert!(!holds(&[Pop], Barriers { after_closing: missing, ..ALL_BARRIERS }));
    assert!(!holds(&[Push(3)], Barriers { in_push: missing, ..ALL_BARRIERS }));
    assert!(!holds(&[Push(3)], Barriers { after_counting: missing, ..ALL_BARRIERS }));
}

/// The owner and a claimer each add to a count if they get the cache. No addition may be lost.
fn a_claim_excludes_the_owner(in_use: Barrier, in_claim: Barrier) -> bool {
    #[derive(Default)]
    struct Shared {
        claim: Claim<AtomicU32>,
        count: AtomicUsize,
    }
    fn add(count: &AtomicUsize) -> usize {
        count.store(count.load(Relaxed) + 1, Relaxed);
        1
    }
    always(move || {
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        let claimer = thread::spawn(move || {
            assert!(theirs.claim.try_claim());
            in_claim.run();
            let added = if theirs.claim.is_in_use() { 0 } else { add(&theirs.count) };
            theirs.claim.end_claim();
            added
        });
        let mut added = 0;
        for _ in 0..2 {
            if shared.claim.try_use(|| in_use.run()) {
                added += add(&shared.count);
                shared.claim.end_use();
            }
        }
        added += claimer.join().unwrap();
        shared.count.load(Relaxed) == added
    })
}

#[test]
fn a_cache_has_one_user_at_a_time() {
    assert!(a_claim_excludes_the_owner(Barrier::Present, Barrier::Present));
    assert!(!a_claim_excludes_the_owner(Barrier::Missing, Barrier::Present));
    assert!(!a_claim_excludes_the_owner(Barrier::Present, Barrier::Missing));
}

/// A sleeper that has missed the work must have read a count that is no longer the latest.
fn no_wake_up_is_lost(read: fn(&AtomicU32) -> u32) -> bool {
    #[derive(Default)]
    struct Shared {
        work: AtomicU32,
        count: AtomicU32,
    }
    always(move || {
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        let sleeper = thread::spawn(move || {
            let seen = read(&theirs.count);
            let has_found_work = theirs.work.load(Relaxed) != 0;
            (!has_found_work).then_some(seen)
        });
        shared.work.store(1, Relaxed);
        wake_ups::add(&shared.count);
        let sleeps_on = sleeper.join().unwrap();
        sleeps_on != Some(shared.count.load(Relaxed))
    })
}

#[test]
fn the_purge_thread_never_sleeps_through_work() {
    assert!(no_wake_up_is_lost(wake_ups::read));
    assert!(!no_wake_up_is_lost(|count| count.load(Relaxed)));
}
