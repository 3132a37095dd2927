//! Ordinary programs. Each prints a figure that depends on all its work.

mod memory;
mod scaling;

use std::collections::{BTreeMap, HashMap};
use std::sync::mpsc;
use std::thread;

use fastrand::Rng;
use serde_json::{Value, json};

struct Tree(Option<(Box<Tree>, Box<Tree>)>);

impl Tree {
    fn new(depth: u32) -> Self {
        Self((depth > 0).then(|| (Box::new(Self::new(depth - 1)), Box::new(Self::new(depth - 1)))))
    }

    fn count(&self) -> usize {
        self.0.as_ref().map_or(1, |(left, right)| 1 + left.count() + right.count())
    }
}

fn trees() -> usize {
    let kept = Tree::new(18);
    let passing = (4..=16)
        .step_by(4)
        .flat_map(|depth| (0..1 << (21 - depth)).map(move |_| Tree::new(depth).count()));
    passing.sum::<usize>() + kept.count()
}

fn word(rng: &mut Rng) -> String {
    (0..rng.usize(3..40)).map(|_| rng.lowercase()).collect()
}

fn maps() -> usize {
    let mut rng = Rng::with_seed(1);
    let words: Vec<_> = (0..30_000).map(|_| word(&mut rng)).collect();
    let round = |_| {
        let mut index = HashMap::<String, Vec<String>>::new();
        for _ in 0..120_000 {
            index
                .entry(words[rng.usize(..words.len())].clone())
                .or_default()
                .push(words[rng.usize(..words.len())].to_uppercase());
        }
        let joined: BTreeMap<_, _> =
            index.clone().into_iter().map(|(key, values)| (key, values.join(" "))).collect();
        joined.values().map(String::len).sum::<usize>() + index.len()
    };
    (0..8).map(round).sum()
}

fn documents() -> usize {
    let mut rng = Rng::with_seed(2);
    let record = |id| {
        let tags: Vec<_> = (0..rng.usize(..8)).map(|_| word(&mut rng)).collect();
        json!({
            "id": id,
            "name": word(&mut rng),
            "tags": tags,
            "place": {"x": rng.u16(..), "city": word(&mut rng)},
        })
    };
    let text = Value::Array((0..15_000).map(record).collect()).to_string();
    let round = |_| {
        let parsed: Value = serde_json::from_str(&text).expect("the text is JSON");
        [parsed.clone(), parsed].iter().filter_map(Value::as_array).map(Vec::len).sum::<usize>()
    };
    (0..16).map(round).sum()
}

fn channels() -> usize {
    let (sender, receiver) = mpsc::sync_channel::<Vec<(String, Vec<u8>)>>(64);
    thread::spawn(move || {
        let mut rng = Rng::with_seed(3);
        for _ in 0..40_000 {
            let message = |_| (String::from("a topic of some length"), vec![1; rng.usize(16..600)]);
            sender.send((0..64).map(message).collect()).expect("the receiver outlives this");
        }
    });
    receiver
        .into_iter()
        .flatten()
        .map(|(topic, body)| topic.len() + body.len() + usize::from(body[0]))
        .sum()
}

fn vectors() -> usize {
    let mut rng = Rng::with_seed(4);
    let round = |_| {
        let mut columns = vec![Vec::new(); rng.usize(1..6)];
        for row in 0..rng.usize(1000..1 << 20) {
            columns.iter_mut().for_each(|column| column.push(row));
        }
        columns.iter().map(|column| column.iter().step_by(64).sum::<usize>()).sum::<usize>()
    };
    (0..60).map(round).sum()
}

fn threads() -> usize {
    let task = |seed| {
        let mut rng = Rng::with_seed(seed);
        let lines: Vec<Vec<u8>> = (0..1000).map(|_| vec![1; rng.usize(8..300)]).collect();
        lines.iter().step_by(10).cloned().collect::<Vec<_>>()
    };
    let wave = |seed: u64| {
        [seed, !seed]
            .map(|seed| thread::spawn(move || task(seed)))
            .into_iter()
            .flat_map(|it| it.join().unwrap_or_default())
            .map(|it| it.len())
            .sum::<usize>()
    };
    (0..1500).map(wave).sum()
}

/// Runs the program that the first argument names. Any other name does next to nothing.
pub fn run() {
    let program = match std::env::args().nth(1).as_deref() {
        Some("trees") => trees,
        Some("maps") => maps,
        Some("json") => documents,
        Some("channels") => channels,
        Some("vectors") => vectors,
        Some("threads") => threads,
        Some("after-peak") => memory::after_peak,
        Some("long-pipeline") => memory::long_pipeline,
        Some("many-threads") => memory::many_threads,
        Some("scaling") => scaling::two_to_one,
        _ => || 0,
    };
    println!("{}", program());
}
