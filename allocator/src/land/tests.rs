//! One oracle, a table with a flag for each word, drives every land.

use super::*;
use crate::os;

const WORD: usize = 8;

struct Oracle {
    base: usize,
    present: Vec<bool>,
}

impl Oracle {
    fn words(&mut self, range: Range) -> &mut [bool] {
        &mut self.present[(range.base - self.base) / WORD..(range.limit - self.base) / WORD]
    }

    fn ranges(&self) -> Vec<Range> {
        let mut at = self.base;
        let runs = self.present.chunk_by(|a, b| a == b).filter_map(|run| {
            at += run.len() * WORD;
            run[0].then(|| Range::new(at - run.len() * WORD, at))
        });
        runs.collect()
    }

    fn around(&self, address: usize) -> Option<Range> {
        let index = (address - self.base) / WORD;
        let below = self.present[..index].iter().rev().take_while(|&&it| it).count();
        let above = self.present[index..].iter().take_while(|&&it| it).count();
        (above > 0).then(|| Range::new(address - below * WORD, address + above * WORD))
    }
}

trait Subject: Land + Default {
    fn tree(&mut self) -> Option<&mut Cbs>;
    /// Whether its ranges are all coalesced and in one order.
    fn is_whole(&mut self) -> bool {
        true
    }
}

impl Subject for Cbs {
    fn tree(&mut self) -> Option<&mut Cbs> {
        Some(self)
    }
}

impl Subject for Freelist {
    fn tree(&mut self) -> Option<&mut Cbs> {
        None
    }
}

impl Subject for Failover {
    fn tree(&mut self) -> Option<&mut Cbs> {
        Some(self.primary())
    }

    fn is_whole(&mut self) -> bool {
        self.size() == self.primary().size()
    }
}

fn compare_searches(land: &mut impl Subject, oracle: &Oracle, size: usize) {
    land.check().unwrap();
    let mut own = Vec::new();
    let (first, last, largest) = (land.find_first(size), land.find_last(size), land.find_largest());
    land.for_each(&mut |range| own.push(range));
    assert_eq!(largest.map(Range::size), own.iter().map(|range| range.size()).max());
    let fitting: Vec<_> = own.iter().copied().filter(|range| range.size() >= size).collect();
    if land.is_whole() {
        assert_eq!((first, last), (fitting.first().copied(), fitting.last().copied()));
    } else {
        assert!(
            [first, last]
                .iter()
                .all(|it| it.map_or(fitting.is_empty(), |it| fitting.contains(&it)))
        );
        own.sort_by_key(|range| range.base);
        own.dedup_by(|next, kept| {
            (kept.limit == next.base).then(|| kept.limit = next.limit).is_some()
        });
    }
    assert_eq!(own, oracle.ranges());
}

/// A hungry tree gets one node with the chance `fed`. Returns the land and its refusals for lack
/// of a node.
fn drive<L: Subject>(seed: u64, words: usize, steps: usize, fed: f64) -> (L, usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let memory = os::map(1 << 20, 1).unwrap();
    let mut nodes = os::map(4 << 20, 1).unwrap();
    let mut oracle = Oracle { base: memory.base, present: vec![false; words] };
    let (mut land, mut starved) = (L::default(), 0);
    for step in 0..steps {
        if let Some(tree) = land.tree().filter(|tree| tree.is_low_on_nodes() && rng.f64() < fed) {
            // SAFETY: each block is given once, and stays mapped.
            unsafe { tree.replenish(nodes.head(768)) };
            nodes.base += 768;
        }
        // Tides fill the land and drain it, so that the tree grows and shrinks by whole levels.
        let tide = step * 6 / steps;
        let first = rng.usize(..words);
        let mut range =
            Range::at(memory.base + first * WORD, rng.usize(1..=3).min(words - first) * WORD);
        if rng.f64() < [0.9, 0.02][tide % 2] {
            let was_whole = land.is_whole();
            // SAFETY: the memory is this test's, and it writes to none of it.
            match unsafe { land.insert(range) } {
                Ok(joined) => {
                    assert!(!oracle.words(range).contains(&true));
                    oracle.words(range).fill(true);
                    let expected = oracle.around(range.base).unwrap();
                    assert!(joined == expected || !was_whole && expected.contains(joined));
                }
                Err(Refusal::NoNode) => {
                    let beside = |at| {
                        at >= memory.base
                            && at < memory.base + words * WORD
                            && oracle.around(at).is_some()
                    };
                    assert!(!beside(range.base - WORD) && !beside(range.limit));
                    starved += 1;
                }
                Err(refusal) => {
                    assert!(refusal == Refusal::Overlap && oracle.words(range).contains(&true))
                }
            }
        } else {
            let found = land.find_at(range.base);
            assert_eq!(found.is_some(), oracle.around(range.base).is_some());
            range = found.filter(|_| rng.bool()).unwrap_or(range);
            match land.delete(range) {
                Ok(whole) => {
                    assert_eq!(Some(whole), found);
                    assert!(!oracle.words(range).contains(&false));
                    oracle.words(range).fill(false);
                    // SAFETY: the range is the test's again.
                    let bytes = unsafe { std::slice::from_raw_parts(range.start(), range.size()) };
                    assert!(bytes.iter().all(|&byte| byte == 0), "a header was left behind");
                }
                Err(Refusal::NoNode) => {
                    assert!(found.unwrap().around(range).iter().all(|part| !part.is_empty()));
                    starved += 1;
                }
                Err(refusal) => {
                    assert_eq!(refusal, Refusal::Absent);
                    assert!(!land.is_whole() || oracle.words(range).contains(&false));
                }
            }
        }
        if step % (words / 64) == 0 {
            compare_searches(&mut land, &oracle, rng.usize(1..12) * WORD);
        }
    }
    (land, starved)
}

#[test]
fn the_tree_agrees_with_the_oracle() {
    for seed in 0..4 {
        drive::<Cbs>(seed, 200, 10_000, 1.0);
        assert!(drive::<Cbs>(seed, 2000, 40_000, 0.01).1 > 0);
    }
    drive::<Cbs>(9, 40_000, 1_500_000, 1.0);
}

#[test]
fn the_freelist_agrees_with_the_oracle() {
    for seed in 0..4 {
        assert_eq!(drive::<Freelist>(seed, 500, 20_000, 0.0).1, 0);
    }
}

#[test]
fn the_failover_agrees_with_the_oracle_and_never_lacks_a_node() {
    for (seed, fed) in [(0, 0.0), (1, 0.001), (2, 0.01), (3, 0.05)] {
        let (land, starved) = drive::<Failover>(seed, 2000, 30_000, fed);
        assert!(starved == 0 && land.failed_over() > 0);
    }
}

#[test]
fn a_flush_joins_what_the_two_halves_kept_apart() {
    let (memory, mut land) = (os::map(1 << 16, 1).unwrap(), Failover::new());
    // SAFETY: the memory is this test's, and the parts do not overlap.
    unsafe {
        land.insert(memory.head(64)).unwrap();
        assert_eq!((land.primary().size(), land.failed_over()), (0, 1));
        land.primary().replenish(memory.tail(4096));
        assert_eq!(land.insert(Range::at(memory.base + 64, 64)), Ok(memory.head(128)));
    }
    assert_eq!(land.primary().size(), 128);
}

#[test]
fn an_empty_tree_has_not_even_the_empty_range() {
    assert_eq!(Cbs::new().delete(Range::EMPTY), Err(Refusal::Absent));
}
