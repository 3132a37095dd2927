//! Models for loom, which runs each protocol in every order that the memory model allows. Most also
//! run with a planted fault, which they must find.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU32, AtomicUsize, fence};
use loom::sync::{Condvar, Mutex};
use loom::thread;

use super::protocol::{self, counted, gate, inbox, lock};

/// Whether `holds` is true in every execution.
pub(super) fn always(holds: impl Fn() -> bool + Send + Sync + 'static) -> bool {
    let was_false = Arc::new(std::sync::atomic::AtomicBool::new(false));
    let shared = was_false.clone();
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        if !holds() {
            shared.store(true, SeqCst);
        }
    });
    !was_false.load(SeqCst)
}

/// Whether a model has a barrier, or has it left out as a planted fault.
#[derive(Clone, Copy)]
pub(super) enum Barrier {
    Present,
    Missing,
}

impl Barrier {
    pub fn run(self) {
        if matches!(self, Self::Present) {
            fence(SeqCst);
        }
    }
}

/// A counter under the lock, with a mutex and a condition variable in the place of the futex.
#[derive(Default)]
struct LockedCounter {
    word: AtomicU32,
    futex_queue: Mutex<()>,
    sleepers: Condvar,
    count: AtomicUsize,
}

impl LockedCounter {
    fn acquire(&self) {
        if lock::try_acquire(&self.word) {
            return;
        }
        lock::acquire(&self.word, 0, || {
            let queue = self.futex_queue.lock().unwrap();
            // The kernel reads the latest value, as a read-modify-write does.
            if self.word.fetch_add(0, Relaxed) == lock::CONTENDED {
                drop(self.sleepers.wait(queue));
            }
        });
    }

    fn add_and_release(&self) {
        self.count.store(self.count.load(Relaxed) + 1, Relaxed);
        lock::release(&self.word, || {
            let _queue = self.futex_queue.lock().unwrap();
            self.sleepers.notify_one();
        });
    }
}

/// Three threads add to a counter. loom itself fails on a lost wake-up.
fn no_addition_is_lost(acquire: fn(&LockedCounter)) -> bool {
    always(move || {
        let counter = Arc::new(LockedCounter::default());
        let add = move |counter: &LockedCounter| {
            acquire(counter);
            counter.add_and_release();
        };
        let others =
            [counter.clone(), counter.clone()].map(|counter| thread::spawn(move || add(&counter)));
        add(&counter);
        others.into_iter().for_each(|other| other.join().unwrap());
        counter.count.load(Relaxed) == 3
    })
}

#[test]
fn the_lock_excludes_and_wakes_every_sleeper() {
    assert!(no_addition_is_lost(LockedCounter::acquire));
    assert!(!no_addition_is_lost(|_| ()));
}

/// One thread changes a heap in two steps while another forks. The child must see both or neither.
fn a_fork_sees_no_half_change(in_enter: Barrier, in_close: Barrier) -> bool {
    #[derive(Default)]
    struct Shared {
        state: AtomicU32,
        slot: AtomicU32,
        steps_done: AtomicUsize,
    }
    always(move || {
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        let allocating = thread::spawn(move || {
            if gate::enter(&theirs.slot, &theirs.state, || in_enter.run()) == gate::Entry::Inside {
                theirs.steps_done.store(1, Relaxed);
                theirs.steps_done.store(2, Relaxed);
            }
            gate::leave(&theirs.slot);
        });
        gate::close(&shared.state, || in_close.run()).unwrap();
        while gate::is_taken(&shared.slot) {
            thread::yield_now();
        }
        let seen_by_child = shared.steps_done.load(Relaxed);
        gate::open(&shared.state);
        allocating.join().unwrap();
        seen_by_child != 1
    })
}

#[test]
fn nobody_is_inside_a_closed_gate() {
    assert!(a_fork_sees_no_half_change(Barrier::Present, Barrier::Present));
    assert!(!a_fork_sees_no_half_change(Barrier::Missing, Barrier::Present));
    assert!(!a_fork_sees_no_half_change(Barrier::Present, Barrier::Missing));
}

/// One thread holds a shard's lock while another frees a block to that shard. Whatever the order,
/// the block must reach the shard, with what its sender wrote to it.
fn no_block_stays_in_an_inbox(in_sender: Barrier, in_holder: Barrier) -> bool {
    const BLOCK: usize = 1;
    const LINK_WRITTEN: usize = 7;
    #[derive(Default)]
    struct Shard {
        lock: AtomicU32,
        inbox: AtomicUsize,
        link_in_block: AtomicUsize,
        received: AtomicUsize,
    }
    impl Shard {
        fn receive_if_possible(&self) {
            if inbox::has_blocks(&self.inbox) && lock::try_acquire(&self.lock) {
                if inbox::take_all(&self.inbox) == BLOCK {
                    self.received.store(self.link_in_block.load(Relaxed), Relaxed);
                }
                lock::release(&self.lock, || ());
            }
        }
    }
    always(move || {
        let shard = Arc::new(Shard::default());
        assert!(lock::try_acquire(&shard.lock));
        let theirs = shard.clone();
        let sender = thread::spawn(move || {
            let link = |_| theirs.link_in_block.store(LINK_WRITTEN, Relaxed);
            inbox::push(&theirs.inbox, BLOCK, link, || in_sender.run());
            theirs.receive_if_possible();
        });
        lock::release(&shard.lock, || ());
        in_holder.run();
        shard.receive_if_possible();
        sender.join().unwrap();
        shard.received.load(Relaxed) == LINK_WRITTEN
    })
}

#[test]
fn a_block_in_an_inbox_always_reaches_its_shard() {
    assert!(no_block_stays_in_an_inbox(Barrier::Present, Barrier::Present));
    assert!(!no_block_stays_in_an_inbox(Barrier::Present, Barrier::Missing));
}

/// One thread stops using a table while another starts. `add` is how the second joins. A table that
/// the first is told to unmap must not be the one that the second ends up with.
fn no_table_is_unmapped_in_use(add: fn(&AtomicUsize, usize) -> bool) -> bool {
    const OLD_TABLE: usize = 0x1000;
    const NEW_TABLE: usize = 0x2000;
    always(move || {
        let slot = Arc::new(AtomicUsize::new(0));
        assert!(counted::try_create(&*slot, OLD_TABLE, 1));
        let theirs = slot.clone();
        let leaving = thread::spawn(move || counted::remove(&*theirs, 1));
        if !add(&slot, 1) {
            assert!(counted::try_create(&*slot, NEW_TABLE, 1));
        }
        let unmapped = leaving.join().unwrap();
        let expected = if unmapped.is_some() { NEW_TABLE } else { OLD_TABLE };
        counted::address(slot.load(Relaxed)) == expected
    })
}

#[test]
fn a_table_that_is_counted_many_times_over_keeps_its_address() {
    const TABLE: usize = 0xffff_ffff_f000;
    let slot = std::sync::atomic::AtomicUsize::new(0);
    assert!(counted::try_create(&slot, TABLE, 1024));
    assert!(counted::try_add(&slot, 10_000 * 1024));
    assert_eq!(counted::address(slot.load(Relaxed)), TABLE);
    assert_eq!(counted::remove(&slot, 10_000 * 1024), None);
    assert_eq!(counted::remove(&slot, 1024), Some(TABLE));
}

#[test]
fn a_table_is_unmapped_only_by_its_last_user() {
    assert!(no_table_is_unmapped_in_use(counted::try_add));
    let check_and_then_add = |slot: &AtomicUsize, count| {
        let exists = slot.load(SeqCst) != 0;
        if exists {
            slot.fetch_add(count, SeqCst);
        }
        exists
    };
    assert!(!no_table_is_unmapped_in_use(check_and_then_add));
}

#[test]
fn one_table_is_published_and_the_loser_sees_it_whole() {
    struct Shared {
        /// The number of the table that is published, from 1.
        published: AtomicUsize,
        tables: [UnsafeCell<usize>; 2],
    }
    // SAFETY: loom fails the model if two accesses to a cell race.
    unsafe impl Sync for Shared {}

    /// Fills one table, tries to publish it, and reads the one that won.
    fn race(shared: &Shared, own: usize) -> usize {
        // SAFETY: loom fails the model if two accesses to a cell race.
        shared.tables[own - 1].with_mut(|table| unsafe { *table = own });
        let winner = protocol::publish(&shared.published, own).err().unwrap_or(own);
        // SAFETY: as above.
        shared.tables[winner - 1].with(|table| unsafe { *table })
    }

    assert!(always(|| {
        let tables = [0, 0].map(UnsafeCell::new);
        let shared = Arc::new(Shared { published: AtomicUsize::new(0), tables });
        let theirs = shared.clone();
        let other = thread::spawn(move || race(&theirs, 2));
        race(&shared, 1) == other.join().unwrap()
    }));
}

/// One thread commits an object while a collector flips. Either the collector scans the object
/// whole, or the commit trips. `membarrier` makes the committer's compiler fence a full one, so
/// both are modelled as full.
fn no_object_escapes_a_flip(in_commit: Barrier, in_flip: Barrier) -> bool {
    const OBJECT_END: usize = 32;
    const CONTENTS: usize = 7;
    struct Buffer {
        init: AtomicUsize,
        limit: AtomicUsize,
        object: AtomicUsize,
    }
    always(move || {
        let buffer = Arc::new(Buffer {
            init: AtomicUsize::new(16),
            limit: AtomicUsize::new(64),
            object: AtomicUsize::new(0),
        });
        let theirs = buffer.clone();
        let mutator = thread::spawn(move || {
            theirs.object.store(CONTENTS, Relaxed);
            protocol::commit(&theirs.init, &theirs.limit, OBJECT_END, || in_commit.run())
        });
        protocol::trap(&buffer.limit);
        in_flip.run();
        let sees_object = protocol::flip(&buffer.init) == OBJECT_END;
        let scanned = sees_object.then(|| buffer.object.load(Relaxed));
        let tripped = !mutator.join().unwrap();
        scanned.map_or(tripped, |contents| contents == CONTENTS)
    })
}

#[test]
fn a_commit_either_trips_or_is_seen_by_the_flip() {
    assert!(no_object_escapes_a_flip(Barrier::Present, Barrier::Present));
    assert!(!no_object_escapes_a_flip(Barrier::Missing, Barrier::Present));
    assert!(!no_object_escapes_a_flip(Barrier::Present, Barrier::Missing));
}
