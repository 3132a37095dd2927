//! Threads allocate and move references while collections stop them at arbitrary instructions.

use std::hint::black_box;
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use weir_alloc::collect::{Rank, Root, Stack};

use crate::client::{
    Slot, TestPool, add_root, exact_point, first_child, header, make, slots, with_pool,
};

/// How many linked lists each mutator keeps.
const LISTS: usize = 8;
/// A list of this length is dropped when it gets another object, and so becomes garbage.
const MAX_LIST_LEN: usize = 6;

/// Makes `table` a root if the stack is not one. With a scanned stack, nothing but the stack holds
/// the table, or an object that is being made.
fn root_unless_scanned<'p>(
    pool: &'p TestPool<'p>,
    table: &[Slot],
    stack: Stack,
) -> Option<Root<'p>> {
    (stack == Stack::Ignored).then(|| add_root(pool, table, Rank::Exact))
}

/// Checks that the list at `head` has the `expected` ids, of which the last is the list's first.
fn check_list(head: &Slot, expected: &[u64]) {
    let mut object = head.load(SeqCst);
    for &id in expected.iter().rev() {
        assert!(!object.is_null(), "a list is too short");
        assert_eq!(header(object).id, id);
        object = first_child(object);
    }
    assert!(object.is_null(), "a list is too long");
}

/// Keeps linked lists, and a plain record of the ids that each should have. At each step it adds an
/// object to a list, swaps two lists, and checks one against the record.
fn mutate<'p>(pool: &'p TestPool<'p>, stack: Stack, seed: u64, is_over: &AtomicBool) {
    let _thread = pool.register_thread(stack).unwrap();
    let mut point = exact_point(pool);
    let mut rng = fastrand::Rng::with_seed(seed);
    let table = black_box([const { Slot::new(null_mut()) }; LISTS + 2]);
    let _root = root_unless_scanned(pool, &table, stack);
    let [holders @ .., newest, in_transit] = black_box(&table);

    // The head of each list is the one slot of a holder object, so that it is in the heap too.
    for holder in holders {
        make(&mut point, 0, 1, Some(holder)).unwrap();
    }
    let head = |list: usize| &slots(holders[list].load(SeqCst))[0];
    let root_for_new_objects = (stack == Stack::Ignored).then_some(newest);
    let mut expected = [const { Vec::new() }; LISTS];

    while !is_over.load(SeqCst) {
        let list = rng.usize(..LISTS);
        let other = rng.usize(..LISTS);
        let id = rng.u64(1..);
        let object = make(&mut point, id, rng.usize(1..12), root_for_new_objects).unwrap();
        if expected[list].len() < MAX_LIST_LEN {
            slots(object)[0].store(head(list).load(SeqCst), SeqCst);
        } else {
            expected[list].clear();
        }
        head(list).store(object, SeqCst);
        expected[list].push(id);

        in_transit.store(head(list).load(SeqCst), SeqCst);
        head(list).store(head(other).load(SeqCst), SeqCst);
        head(other).store(in_transit.load(SeqCst), SeqCst);
        expected.swap(list, other);

        let checked = rng.usize(..LISTS);
        check_list(head(checked), &expected[checked]);
    }
}

/// Makes an object that only this thread can reach, and checks that it outlives `wait`.
fn hold_one_object<'p>(pool: &'p TestPool<'p>, stack: Stack, wait: impl FnOnce()) {
    const ID: u64 = 77;
    let _thread = pool.register_thread(stack).unwrap();
    let table = [Slot::default()];
    let _root = root_unless_scanned(pool, &table, stack);
    let root = (stack == Stack::Ignored).then_some(&table[0]);
    let object = make(&mut exact_point(pool), ID, 3, root).unwrap();
    wait();
    assert_eq!(header(object).id, ID);
}

/// Runs four mutators, a blocked thread and a spinning thread, until there have been `collections`
/// collections and at least one failed commit.
fn stress(stack: Stack, collections: u64) {
    with_pool("pool.min_volume:16k,buffer_size:2k,commit_limit:8M", |pool| {
        let is_over = &AtomicBool::new(false);
        let (sender, receiver) = mpsc::channel::<()>();
        let block = move || receiver.recv().unwrap();
        let spin = || {
            while !is_over.load(SeqCst) {
                std::hint::spin_loop();
            }
        };
        let is_enough = || {
            let done = pool.collections();
            done.count >= collections && done.failed_commits > 0
        };
        thread::scope(|scope| {
            scope.spawn(move || hold_one_object(pool, stack, block));
            scope.spawn(move || hold_one_object(pool, stack, spin));
            let mutators =
                [1, 2, 3, 4].map(|seed| scope.spawn(move || mutate(pool, stack, seed, is_over)));
            // A mutator finishes early only by a panic, which the scope passes on.
            while !is_enough() && !mutators.iter().any(|mutator| mutator.is_finished()) {
                thread::sleep(Duration::from_millis(20));
            }
            is_over.store(true, SeqCst);
            sender.send(()).unwrap();
        });

        let stats = pool.stats();
        let done = pool.collections();
        println!(
            "{} collections, {} failed commits, {} bytes through {}",
            done.count, done.failed_commits, stats.counts.alloc_mutator, stats.total_size
        );
        assert!(stats.counts.alloc_mutator > 8 * stats.total_size as u64, "memory was not reused");
        assert!(stats.total_size <= 1 << 20);
    });
}

#[test]
fn threads_lose_nothing() {
    stress(Stack::Ignored, 500);
    stress(Stack::Scanned, 500);
}

#[test]
#[ignore = "takes some seconds"]
fn threads_lose_nothing_in_ten_thousand_collections() {
    stress(Stack::Ignored, 10_000);
    stress(Stack::Scanned, 10_000);
}
