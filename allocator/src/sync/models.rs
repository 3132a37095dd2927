//! loom runs each protocol in every order that the memory model allows. Each model also runs with
//! a planted fault, which it must find.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU32, AtomicUsize, fence};
use loom::sync::{Condvar, Mutex};
use loom::thread;

use super::protocol;

/// Whether `holds` is true in every execution.
fn always(holds: impl Fn() -> bool + Send + Sync + 'static) -> bool {
    let broken = Arc::new(std::sync::atomic::AtomicBool::new(false));
    let seen = broken.clone();
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || _ = seen.fetch_or(!holds(), SeqCst));
    !broken.load(SeqCst)
}

/// Three threads add to a counter. loom itself fails on a lost wake-up.
fn lock_excludes(locked: bool) -> bool {
    always(move || {
        let shared =
            Arc::new((AtomicU32::new(0), Mutex::new(()), Condvar::new(), AtomicUsize::new(0)));
        let add = move |shared: &(AtomicU32, Mutex<()>, Condvar, AtomicUsize)| {
            let (word, queue, sleepers, counter) = shared;
            if locked && !protocol::try_acquire(word) {
                protocol::acquire(word, 0, || {
                    let queue = queue.lock().unwrap();
                    // The kernel reads the latest value, as a read-modify-write does.
                    if word.fetch_add(0, Relaxed) == protocol::WANTED {
                        drop(sleepers.wait(queue));
                    }
                });
            }
            counter.store(counter.load(Relaxed) + 1, Relaxed);
            protocol::release(word, || {
                let _queue = queue.lock().unwrap();
                sleepers.notify_one();
            });
        };
        let others = [shared.clone(), shared.clone()].map(|it| thread::spawn(move || add(&it)));
        add(&shared);
        others.into_iter().for_each(|other| other.join().unwrap());
        shared.3.load(Relaxed) == 3
    })
}

#[test]
fn the_lock_excludes_and_wakes_every_sleeper() {
    assert!(lock_excludes(true));
    assert!(!lock_excludes(false));
}

#[test]
fn one_table_is_published_and_the_loser_sees_it_whole() {
    struct Shared(AtomicUsize, [UnsafeCell<usize>; 2]);
    // SAFETY: loom fails the model if two accesses to a cell race.
    unsafe impl Sync for Shared {}
    assert!(always(|| {
        let shared = Arc::new(Shared(AtomicUsize::new(0), [0, 0].map(UnsafeCell::new)));
        let race = |Shared(word, tables): &Shared, own: usize| {
            // SAFETY: as above.
            tables[own - 1].with_mut(|table| unsafe { *table = own });
            let winner = protocol::publish(word, own).err().unwrap_or(own);
            // SAFETY: as above.
            tables[winner - 1].with(|table| unsafe { *table })
        };
        let theirs = shared.clone();
        let other = thread::spawn(move || race(&theirs, 2));
        race(&shared, 1) == other.join().unwrap()
    }));
}

/// `membarrier` makes the committer's compiler fence a full one, so both are modelled as full.
fn no_object_escapes_a_flip(in_commit: bool, in_flip: bool) -> bool {
    let barrier = |present: bool| _ = present.then(|| fence(SeqCst));
    always(move || {
        let shared = Arc::new([16, 64, 0].map(AtomicUsize::new));
        let theirs = shared.clone();
        let mutator = thread::spawn(move || {
            let [init, limit, object] = &*theirs;
            object.store(7, Relaxed);
            protocol::commit(init, limit, 32, || barrier(in_commit))
        });
        let [init, limit, object] = &*shared;
        protocol::trap(limit);
        barrier(in_flip);
        let scanned = (protocol::flip(init) == 32).then(|| object.load(Relaxed));
        let untripped = mutator.join().unwrap();
        scanned.map_or(!untripped, |contents| contents == 7)
    })
}

#[test]
fn a_commit_either_trips_or_is_seen_by_the_flip() {
    assert!(no_object_escapes_a_flip(true, true));
    assert!(!no_object_escapes_a_flip(false, true));
    assert!(!no_object_escapes_a_flip(true, false));
}
