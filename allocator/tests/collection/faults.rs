//! Debug builds stop a client that breaks its guarantees. Each fault aborts the process, so the
//! test runs itself again as a child for each.

#![cfg(debug_assertions)]

use std::alloc::Layout;
use std::process::{Command, Output};
use std::sync::atomic::Ordering::SeqCst;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Pool};

use crate::client::{Object, add_root, empty_slots, exact_point, make, slots, with_pool};

// Each fault is named by a part of the message that it must cause.
const WRONG_SIZE: &str = "wrong size at commit";
const OVERLONG_OBJECT: &str = "does not add up: it gives";
const WILD_REFERENCE: &str = "is to no object";
const WRONG_PADDING: &str = "the size that `pad` was given";

/// A format whose objects are one word long, and whose `pad` wrongly makes nothing longer.
struct BadPadding;

// SAFETY: every object is one word with no references. Only the check under test calls `pad`.
unsafe impl Format for BadPadding {
    unsafe fn skip(_: *mut u8) -> usize {
        8
    }

    unsafe fn scan(_: *mut u8, _: impl FnMut(*mut *mut u8)) {}

    unsafe fn pad(_: *mut u8, _: usize) {}
}

fn allocate_with_bad_padding() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Ams<BadPadding>>::new(&arena, &Config::new()).unwrap();
    // SAFETY: there is one thread, and it uses no object.
    let mut point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }.unwrap();
    for _ in 0..20_000 {
        let _ = point.reserve(Layout::new::<u64>()).unwrap().commit();
    }
}

fn commit_fault(fault: &str) {
    with_pool("", |pool| {
        let table = empty_slots(1);
        let _root = add_root(pool, &table, Rank::Exact);
        let mut point = exact_point(pool);
        let object = make(&mut point, 1, 1, Some(&table[0])).unwrap();
        match fault {
            WRONG_SIZE => _ = point.reserve(Layout::new::<Object>()).unwrap().commit(),
            // SAFETY: the object is alive.
            OVERLONG_OBJECT => unsafe { (*object).size = 1 << 30 },
            WILD_REFERENCE => slots(object)[0].store(std::ptr::dangling_mut(), SeqCst),
            WRONG_PADDING => allocate_with_bad_padding(),
            _ => panic!("unknown fault"),
        }
        pool.collect();
    });
}

/// Runs the test below in a child process, under the emulator if this process is under one.
fn run_child(fault: &str) -> Output {
    let emulator = std::env::var("WEIR_TEST_EMULATED").unwrap_or_default();
    let mut words: Vec<_> = emulator.split_whitespace().map(Into::into).collect();
    words.push(std::env::current_exe().unwrap());
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).arg("a_faulty_client").env("FAULT", fault);
    command.output().unwrap()
}

#[test]
fn a_faulty_client_is_stopped_with_the_name_of_its_fault() {
    if let Ok(fault) = std::env::var("FAULT") {
        return commit_fault(&fault);
    }
    for fault in [WRONG_SIZE, OVERLONG_OBJECT, WILD_REFERENCE, WRONG_PADDING] {
        let output = run_child(fault);
        assert!(!output.status.success(), "{fault}: {output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(fault), "{fault}: {output:?}");
    }
}
