//! Random insertions and deletions on each land, checked against one oracle: a table with a flag for
//! each word of memory.

use fastrand::Rng;

use super::{Cbs, Failover, Freelist, Land, Refusal};
use crate::{Range, os};

const WORD: usize = 8;
/// A block that holds exactly one tree node, so that a tree can be kept short of them.
const ONE_NODE_BLOCK: usize = 768;

/// Which words of the test's memory should be in the land.
struct Oracle {
    base: usize,
    is_present: Vec<bool>,
}

impl Oracle {
    fn flags(&mut self, range: Range) -> &mut [bool] {
        let first = (range.base - self.base) / WORD;
        &mut self.is_present[first..][..range.size() / WORD]
    }

    /// Whether the word at any address at all is present.
    fn has(&self, address: usize) -> bool {
        let index = address.wrapping_sub(self.base) / WORD;
        self.is_present.get(index) == Some(&true)
    }

    /// The runs of present words, in order.
    fn ranges(&self) -> Vec<Range> {
        let mut ranges = Vec::new();
        let mut base = self.base;
        for run in self.is_present.chunk_by(|a, b| a == b) {
            let range = Range::at(base, run.len() * WORD);
            if run[0] {
                ranges.push(range);
            }
            base = range.limit;
        }
        ranges
    }

    /// The run of present words that has this address.
    fn range_at(&self, address: usize) -> Option<Range> {
        let index = (address - self.base) / WORD;
        let below = self.is_present[..index].iter().rev().take_while(|&&flag| flag).count();
        let above = self.is_present[index..].iter().take_while(|&&flag| flag).count();
        (above > 0).then(|| Range::new(address - below * WORD, address + above * WORD))
    }
}

/// A land under test.
trait Subject: Land + Default {
    /// Visits each tree that is a part of it.
    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut Cbs));

    /// Whether its ranges are all coalesced and in one order. A fail-over land's are not, while its
    /// secondary has any.
    fn is_coalesced(&mut self) -> bool {
        true
    }
}

impl Subject for Cbs {
    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut Cbs)) {
        visit(self);
    }
}

impl Subject for Freelist {
    fn for_each_tree(&mut self, _: &mut dyn FnMut(&mut Cbs)) {}
}

impl<P: Subject, S: Subject> Subject for Failover<P, S> {
    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut Cbs)) {
        self.primary().for_each_tree(visit);
        self.secondary().for_each_tree(visit);
    }

    fn is_coalesced(&mut self) -> bool {
        self.secondary().size() == 0 && self.primary().is_coalesced()
    }
}

/// Sorts ranges, and joins those that touch.
fn coalesce(mut ranges: Vec<Range>) -> Vec<Range> {
    ranges.sort_by_key(|range| range.base);
    let mut joined: Vec<Range> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if last.limit == range.base => last.limit = range.limit,
            _ => joined.push(range),
        }
    }
    joined
}

/// A land and its oracle, which get the same operations.
struct Trial<L> {
    land: L,
    oracle: Oracle,
    /// How many operations the land has refused for lack of a node.
    lacked_node: usize,
}

impl<L: Subject> Trial<L> {
    fn insert(&mut self, range: Range) {
        let was_coalesced = self.land.is_coalesced();
        // SAFETY: the memory is this test's, and it writes to none of it.
        match unsafe { self.land.insert(range) } {
            Ok(joined) => {
                assert!(!self.oracle.flags(range).contains(&true));
                self.oracle.flags(range).fill(true);
                let expected = self.oracle.range_at(range.base).unwrap();
                if was_coalesced {
                    assert_eq!(joined, expected);
                } else {
                    assert!(expected.contains(joined));
                }
            }
            Err(Refusal::NoNode) => {
                // A range that joins a neighbour needs no node.
                assert!(!self.oracle.has(range.base - WORD) && !self.oracle.has(range.limit));
                self.lacked_node += 1;
            }
            Err(refusal) => {
                assert_eq!(refusal, Refusal::Overlap);
                assert!(self.oracle.flags(range).contains(&true));
            }
        }
    }

    /// Deletes `range`; or, half the time, all of the land's range that has its base.
    fn delete(&mut self, range: Range, rng: &mut Rng) {
        let found = self.land.find_at(range.base);
        assert_eq!(found.is_some(), self.oracle.has(range.base));
        let range = match found {
            Some(found) if rng.bool() => found,
            _ => range,
        };
        match self.land.delete(range) {
            Ok(whole) => {
                assert_eq!(Some(whole), found);
                assert!(!self.oracle.flags(range).contains(&false));
                self.oracle.flags(range).fill(false);
                // SAFETY: the range is the test's again.
                let bytes = unsafe { std::slice::from_raw_parts(range.start(), range.size()) };
                assert!(bytes.iter().all(|&byte| byte == 0), "a header was left behind");
            }
            Err(Refusal::NoNode) => {
                // Only a deletion from the middle of a range needs a node.
                let [below, above] = found.unwrap().around(range);
                assert!(!below.is_empty() && !above.is_empty());
                self.lacked_node += 1;
            }
            Err(refusal) => {
                assert_eq!(refusal, Refusal::Absent);
                if self.land.is_coalesced() {
                    assert!(self.oracle.flags(range).contains(&false));
                }
            }
        }
    }

    /// Checks the land's structure, its searches for `size` bytes, and all its ranges.
    fn check(&mut self, size: usize) {
        self.land.check().unwrap();
        let first = self.land.find_first(size);
        let last = self.land.find_last(size);
        let largest = self.land.find_largest();
        let mut ranges = Vec::new();
        self.land.for_each(&mut |range| ranges.push(range));

        assert_eq!(largest.map(Range::size), ranges.iter().map(|range| range.size()).max());
        let fitting: Vec<_> = ranges.iter().copied().filter(|range| range.size() >= size).collect();
        if self.land.is_coalesced() {
            assert_eq!(first, fitting.first().copied());
            assert_eq!(last, fitting.last().copied());
            assert_eq!(ranges, self.oracle.ranges());
        } else {
            for result in [first, last] {
                match result {
                    Some(range) => assert!(fitting.contains(&range)),
                    None => assert!(fitting.is_empty()),
                }
            }
            assert_eq!(coalesce(ranges), self.oracle.ranges());
        }
    }
}

/// The size of a trial.
struct Plan {
    /// The length of the memory that ranges are taken from.
    words: usize,
    steps: usize,
    /// The chance, at each step, that a tree which is low on nodes gets one.
    node_chance: f64,
}

fn run<L: Subject>(seed: u64, Plan { words, steps, node_chance }: Plan) -> Trial<L> {
    let mut rng = Rng::with_seed(seed);
    let memory = os::map(1 << 20, 1).unwrap();
    let mut node_memory = os::map(4 << 20, 1).unwrap();
    let oracle = Oracle { base: memory.base, is_present: vec![false; words] };
    let mut trial = Trial { land: L::default(), oracle, lacked_node: 0 };
    for step in 0..steps {
        trial.land.for_each_tree(&mut |tree| {
            if tree.is_low_on_nodes() && rng.f64() < node_chance {
                // SAFETY: each block is given once, and stays mapped.
                unsafe { tree.replenish(node_memory.head(ONE_NODE_BLOCK)) };
                node_memory.base += ONE_NODE_BLOCK;
            }
        });

        let first_word = rng.usize(..words);
        let word_count = rng.usize(1..=3).min(words - first_word);
        let range = Range::at(memory.base + first_word * WORD, word_count * WORD);
        // The land fills and drains three times, so that a tree gains and loses whole levels.
        let is_filling = (step * 6 / steps).is_multiple_of(2);
        let insert_chance = if is_filling { 0.9 } else { 0.02 };
        if rng.f64() < insert_chance {
            trial.insert(range);
        } else {
            trial.delete(range, &mut rng);
        }

        // A full check takes time in proportion to the memory, so it is rarer when that is large.
        if step.is_multiple_of(words / 64) {
            trial.check(rng.usize(1..12) * WORD);
        }
    }
    trial
}

#[test]
fn the_tree_agrees_with_the_oracle() {
    for seed in 0..4 {
        run::<Cbs>(seed, Plan { words: 200, steps: 10_000, node_chance: 1.0 });
        let starved = run::<Cbs>(seed, Plan { words: 2000, steps: 40_000, node_chance: 0.01 });
        assert!(starved.lacked_node > 0);
    }
    run::<Cbs>(9, Plan { words: 40_000, steps: 1_500_000, node_chance: 1.0 });
}

#[test]
fn the_freelist_agrees_with_the_oracle() {
    for seed in 0..4 {
        let trial = run::<Freelist>(seed, Plan { words: 500, steps: 20_000, node_chance: 0.0 });
        assert_eq!(trial.lacked_node, 0);
    }
}

#[test]
fn the_failover_agrees_with_the_oracle_and_never_lacks_a_node() {
    for (seed, node_chance) in (0..).zip([0.0, 0.001, 0.01, 0.05]) {
        let trial = run::<Failover>(seed, Plan { words: 2000, steps: 30_000, node_chance });
        assert_eq!(trial.lacked_node, 0);
        assert!(trial.land.failed_over() > 0);
    }
}

#[test]
fn a_failover_of_any_two_lands_agrees_with_the_oracle() {
    for (seed, node_chance) in (0..).zip([0.001, 0.004]) {
        let plan = || Plan { words: 2000, steps: 20_000, node_chance };

        // Two trees can both lack a node. The oracle shows that nothing is lost then.
        let trees = run::<Failover<Cbs, Cbs>>(seed, plan());
        assert!(trees.land.failed_over() > 0 && trees.lacked_node > 0);

        let list_first = run::<Failover<Freelist, Cbs>>(seed, plan());
        assert_eq!((list_first.land.failed_over(), list_first.lacked_node), (0, 0));

        let mut nested_last = run::<Failover<Cbs, Failover>>(seed, plan());
        assert!(nested_last.land.secondary().failed_over() > 0);
        assert_eq!(nested_last.lacked_node, 0);

        let nested_first = run::<Failover<Failover<Cbs, Cbs>, Freelist>>(seed, plan());
        assert!(nested_first.land.failed_over() > 0);
        assert_eq!(nested_first.lacked_node, 0);
    }
}

#[test]
fn a_flush_joins_what_the_two_halves_kept_apart() {
    let memory = os::map(1 << 16, 1).unwrap();
    let mut land = Failover::new();
    // SAFETY: the memory is this test's, and the parts do not overlap.
    unsafe {
        land.insert(memory.head(64)).unwrap();
        assert_eq!(land.primary().size(), 0);
        assert_eq!(land.failed_over(), 1);
        land.primary().replenish(memory.tail(4096));
        assert_eq!(land.insert(Range::at(memory.base + 64, 64)), Ok(memory.head(128)));
    }
    assert_eq!(land.primary().size(), 128);
}

#[test]
fn an_empty_tree_has_not_even_the_empty_range() {
    assert_eq!(Cbs::new().delete(Range::EMPTY), Err(Refusal::Absent));
}
