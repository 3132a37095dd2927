//! What the event log says of a collected pool.

#![cfg(feature = "events")]

use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;

use weir_alloc::collect::{Rank, RankBuffer, Stack};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Pool};

use crate::client::{TestPool, add_root, empty_slots, make, new_point};

/// Makes five objects, keeps the third, and collects. Returns the address of the first.
fn keep_one_of_five<'p>(pool: &'p TestPool<'p>) -> usize {
    let _thread = pool.register_thread(Stack::Ignored).unwrap();
    let table = empty_slots(3);
    let _root = add_root(pool, &table, Rank::Exact);
    let mut point = new_point(pool, RankBuffer(Rank::Weak));
    let objects = [0, 1, 2, 3, 4].map(|id| make(&mut point, id, id as usize, None).unwrap());
    table[0].store(objects[2], SeqCst);
    point.detach();
    pool.collect();
    objects[0].addr()
}

/// The log of [`keep_one_of_five`].
struct Logged {
    /// Each line from its call on, without the number of its pool or point.
    lines: Vec<String>,
    first_object: usize,
}

fn log(name: &str, with_buffers: bool) -> Logged {
    let path = format!("{}/{name}-{}.events", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let arena = Arena::with_log(&Config::new(), File::create(&path).unwrap(), with_buffers);
    let first_object = keep_one_of_five(&Pool::new(&arena, &Config::new()).unwrap());
    drop(arena);
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    let shorten = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        [&words[2..3], words.get(4..).unwrap_or_default()].concat().join(" ")
    };
    Logged { lines: text.lines().skip(1).map(shorten).collect(), first_object }
}

impl Logged {
    /// The arguments of each line that has this call.
    fn arguments_of(&self, call: &str) -> Vec<&str> {
        let prefix = format!("{call} ");
        self.lines.iter().filter_map(|line| line.strip_prefix(&prefix)).collect()
    }
}

#[test]
fn the_log_has_ranks_roots_and_what_each_collection_reclaimed() {
    let logged = log("all", true);
    assert_eq!(logged.arguments_of("point_rank"), ["weak"]);

    let (thread, is_scanned) = logged.arguments_of("pool_add_thread")[0].split_once(' ').unwrap();
    let (root, rank_and_words) = logged.arguments_of("pool_add_root")[0].split_once(' ').unwrap();
    assert_eq!(is_scanned, "0");
    assert_eq!(rank_and_words, "exact 3");
    assert_eq!(logged.arguments_of("pool_remove_root"), [root, thread]);

    // The objects have 16, 24, 32, 40 and 48 bytes.
    let first = logged.first_object;
    let collection = [
        format!("pool_reclaimed 40 {first:x}"),
        format!("pool_reclaimed 88 {:x}", first + 72),
        "pool_collected 32".into(),
        "pool_collect".into(),
    ];
    assert!(logged.lines.windows(4).any(|lines| lines == collection), "{:#?}", logged.lines);
}

#[test]
fn without_buffer_events_the_log_still_has_roots_and_collections() {
    let logged = log("calls", false);
    assert_eq!(logged.arguments_of("pool_add_root").len(), 1);
    assert_eq!(logged.arguments_of("pool_collected"), ["32"]);
    assert!(logged.arguments_of("reserve").is_empty());
    assert!(logged.arguments_of("pool_reclaimed").is_empty());
}
