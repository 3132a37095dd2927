//! A child that is forked in the middle of another thread's collection can collect a new pool.

use std::alloc::Layout;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, Stack};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Pool};

use crate::client::{exact_point, make, with_pool};

static IS_MARKING: AtomicBool = AtomicBool::new(false);
static HAS_FORKED: AtomicBool = AtomicBool::new(false);

/// Objects of one word, whose scan keeps the collection open until the test has forked.
struct Stalling;

// SAFETY: every object is one word with no references.
unsafe impl Format for Stalling {
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: `pad` wrote the word.
        unsafe { object.cast::<usize>().read() }
    }

    unsafe fn scan(_: *mut u8, _: impl FnMut(*mut *mut u8)) {
        IS_MARKING.store(true, SeqCst);
        while !HAS_FORKED.load(SeqCst) {
            thread::yield_now();
        }
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        // SAFETY: there is room for a word.
        unsafe { start.cast::<usize>().write(size) }
    }
}

fn collect_until_the_fork() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Ams<Stalling>>::new(&arena, &Config::new()).unwrap();
    let _thread = pool.register_thread(Stack::Scanned).unwrap();
    // SAFETY: only this thread uses the pool. It is registered, and commits one object.
    let mut point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }.unwrap();
    let reservation = point.reserve(Layout::new::<usize>()).unwrap();
    // SAFETY: the memory is reserved.
    unsafe { Stalling::pad(reservation.start().as_ptr(), reservation.size()) };
    let object = reservation.commit();
    pool.collect();
    std::hint::black_box(object);
}

fn collect_a_new_pool() {
    with_pool("", |pool| {
        let _thread = pool.register_thread(Stack::Scanned).unwrap();
        make(&mut exact_point(pool), 0, 1, None).unwrap();
        pool.collect();
        assert_eq!(pool.collections().count, 1);
    });
}

#[test]
fn a_child_forked_during_a_collection_can_collect() {
    /// A child that hangs is killed after this long.
    const WATCHDOG_SECONDS: u32 = 20;

    let collector = thread::spawn(collect_until_the_fork);
    while !IS_MARKING.load(SeqCst) {
        assert!(!collector.is_finished(), "the object on the stack was not scanned");
        thread::yield_now();
    }
    // SAFETY: the child uses only the system's `malloc` and a pool of its own, and then exits.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: the call takes no pointers.
        unsafe { libc::alarm(WATCHDOG_SECONDS) };
        let outcome = std::panic::catch_unwind(collect_a_new_pool);
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(outcome.is_err().into()) };
    }
    HAS_FORKED.store(true, SeqCst);
    collector.join().unwrap();

    let mut status = -1;
    // SAFETY: the call writes only to `status`.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0);
}
