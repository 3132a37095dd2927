//! Programs that the harness times from outside. Each allocates as one kind of real program does.
//!
//! Each returns a number that depends on all its work, so that the optimizer can remove none, and
//! the result can be compared between allocators. Some copies look needless, but their allocations
//! are what is measured. A change to a count or to the order of allocations makes figures
//! incomparable with earlier ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::mpsc;
use std::thread;

use fastrand::Rng;
use serde_json::{Value, json};

/// A full binary tree.
struct Tree {
    children: Option<(Box<Tree>, Box<Tree>)>,
}

impl Tree {
    fn new(depth: u32) -> Self {
        if depth == 0 {
            return Self { children: None };
        }
        let left = Box::new(Self::new(depth - 1));
        let right = Box::new(Self::new(depth - 1));
        Self { children: Some((left, right)) }
    }

    fn count_nodes(&self) -> usize {
        match &self.children {
            Some((left, right)) => 1 + left.count_nodes() + right.count_nodes(),
            None => 1,
        }
    }
}

/// Builds and drops many trees of small nodes, while one large tree stays alive.
pub(super) fn trees() -> usize {
    let long_lived = Tree::new(18);
    let mut nodes = 0;
    for depth in [4, 8, 12, 16] {
        // Each depth allocates about as many nodes in all.
        let tree_count = 1 << (21 - depth);
        for _ in 0..tree_count {
            nodes += Tree::new(depth).count_nodes();
        }
    }
    nodes + long_lived.count_nodes()
}

fn random_word(rng: &mut Rng) -> String {
    let length = rng.usize(3..40);
    (0..length).map(|_| rng.lowercase()).collect()
}

/// Builds an index from strings to lists of strings, copies it, and turns the copy into a sorted
/// map.
pub(super) fn maps() -> usize {
    const WORDS: usize = 30_000;
    const ENTRIES: usize = 120_000;
    const ROUNDS: usize = 8;

    let mut rng = Rng::with_seed(1);
    let words: Vec<_> = (0..WORDS).map(|_| random_word(&mut rng)).collect();
    let mut total = 0;
    for _ in 0..ROUNDS {
        let mut index = HashMap::<String, Vec<String>>::new();
        for _ in 0..ENTRIES {
            let key = words[rng.usize(..words.len())].clone();
            let values = index.entry(key).or_default();
            values.push(words[rng.usize(..words.len())].to_uppercase());
        }
        let joined: BTreeMap<_, _> =
            index.clone().into_iter().map(|(key, values)| (key, values.join(" "))).collect();
        total += joined.values().map(String::len).sum::<usize>() + index.len();
    }
    total
}

/// Parses a large JSON text into a tree of values, copies the tree, and drops both.
pub(super) fn json() -> usize {
    const RECORDS: i32 = 15_000;
    const ROUNDS: usize = 16;

    let mut rng = Rng::with_seed(2);
    let records = (0..RECORDS).map(|id| random_record(id, &mut rng));
    let text = Value::Array(records.collect()).to_string();
    let mut total = 0;
    for _ in 0..ROUNDS {
        let parsed: Value = serde_json::from_str(&text).expect("the text is JSON");
        let documents = [parsed.clone(), parsed];
        total += documents.iter().filter_map(Value::as_array).map(Vec::len).sum::<usize>();
    }
    total
}

fn random_record(id: i32, rng: &mut Rng) -> Value {
    let tag_count = rng.usize(..8);
    let tags: Vec<_> = (0..tag_count).map(|_| random_word(rng)).collect();
    json!({
        "id": id,
        "name": random_word(rng),
        "tags": tags,
        "place": {"x": rng.u16(..), "city": random_word(rng)},
    })
}

struct Message {
    topic: String,
    body: Vec<u8>,
}

/// One thread allocates batches of messages, and another reads and frees them.
pub(super) fn channels() -> usize {
    const BATCHES: usize = 40_000;
    const MESSAGES_PER_BATCH: usize = 64;
    const QUEUED_BATCHES: usize = 64;

    let (sender, receiver) = mpsc::sync_channel::<Vec<Message>>(QUEUED_BATCHES);
    thread::spawn(move || {
        let mut rng = Rng::with_seed(3);
        for _ in 0..BATCHES {
            let batch = (0..MESSAGES_PER_BATCH).map(|_| Message {
                topic: String::from("a topic of some length"),
                body: vec![1; rng.usize(16..600)],
            });
            sender.send(batch.collect()).expect("the receiver outlives this");
        }
    });
    let messages = receiver.into_iter().flatten();
    messages.map(|Message { topic, body }| topic.len() + body.len() + usize::from(body[0])).sum()
}

/// Grows a few large vectors side by side, one element at a time, which exercises `realloc`.
pub(super) fn vectors() -> usize {
    const ROUNDS: usize = 60;

    let mut rng = Rng::with_seed(4);
    let mut total = 0;
    for _ in 0..ROUNDS {
        let mut columns = vec![Vec::new(); rng.usize(1..6)];
        let row_count = rng.usize(1000..1 << 20);
        for row in 0..row_count {
            for column in &mut columns {
                column.push(row);
            }
        }
        // Only a sample is read, so that reading is a small part of the time.
        for column in &columns {
            total += column.iter().step_by(64).sum::<usize>();
        }
    }
    total
}

/// Starts short-lived threads, two at a time. Each leaves some blocks for the main thread to free.
pub(super) fn threads() -> usize {
    const ROUNDS: u64 = 1500;

    let mut total = 0;
    for round in 0..ROUNDS {
        let seeds = [round, !round];
        let handles = seeds.map(|seed| thread::spawn(move || sample_of_random_lines(seed)));
        for handle in handles {
            for line in handle.join().unwrap_or_default() {
                total += line.len();
            }
        }
    }
    total
}

/// Allocates a thousand lines, and returns a copy of every tenth.
fn sample_of_random_lines(seed: u64) -> Vec<Vec<u8>> {
    let mut rng = Rng::with_seed(seed);
    let lines: Vec<Vec<u8>> = (0..1000).map(|_| vec![1; rng.usize(8..300)]).collect();
    lines.iter().step_by(10).cloned().collect()
}
