//! Double frees that no program can plant on purpose, since they need a shard to be locked at the
//! time; and the faults of Rust's sized free. Each runs in a process of its own.

use core::alloc::Layout;
use std::process::Command;

use super::shards::{self, Origin};
use super::{Weir, fast};
use crate::arena::map;
use crate::size_class::class_of;
use crate::sync::gate;

const SMALL: Layout = Layout::new::<[u64; 6]>();
const LARGE: Layout = Layout::new::<[u8; 100_000]>();

/// Frees three new blocks in the order that `calls` gives, while their shard is locked. Each call is
/// a batch of their numbers.
fn free_through_inbox(layout: Layout, calls: &[&[usize]]) {
    let blocks = [(); 3].map(|()| fast::alloc(layout).expose_provenance());
    let _pass = gate::enter();
    // SAFETY: none for a block that comes twice, which is the planted fault.
    unsafe {
        shards::get(map::span(blocks[0]).owner.get()).with(|_| {
            for call in calls {
                let mut batch: Vec<_> = call.iter().map(|&number| blocks[number]).collect();
                match class_of(layout) {
                    Some(class) => shards::give_blocks(class, &mut batch, Origin::Program),
                    None => shards::give_large(batch[0]),
                }
            }
        });
    }
}

/// Makes Rust's free of what `pointers` gives for a new block, and then empties the cache.
fn free_sized(layout: Layout, pointers: fn(*mut u8) -> Vec<*mut u8>) {
    for _ in 0..200 {
        // SAFETY: the block is new.
        unsafe { fast::free_sized(fast::alloc(layout), layout) };
    }
    for pointer in pointers(fast::alloc(SMALL)) {
        // SAFETY: none for the planted faults.
        unsafe { fast::free_sized(pointer, layout) };
    }
    Weir.trim();
}

struct Case {
    plant: fn(),
    /// A part of the line that stops it, if it is a fault.
    line: Option<&'static str>,
}

const fn sound(plant: fn()) -> Case {
    Case { plant, line: None }
}

const fn fault(line: &'static str, plant: fn()) -> Case {
    Case { plant, line: Some(line) }
}

const CASES: &[Case] = &[
    sound(|| free_through_inbox(SMALL, &[&[0, 1], &[2]])),
    fault("double free", || free_through_inbox(SMALL, &[&[0], &[0]])),
    fault("double free", || free_through_inbox(SMALL, &[&[0, 1, 0]])),
    fault("double free", || free_through_inbox(SMALL, &[&[0, 1, 2, 1]])),
    fault("double free", || free_through_inbox(SMALL, &[&[0, 1], &[2, 0]])),
    fault("double free", || free_through_inbox(SMALL, &[&[0, 1], &[1, 2]])),
    sound(|| free_through_inbox(LARGE, &[&[0], &[1], &[2]])),
    fault("double free", || free_through_inbox(LARGE, &[&[0], &[0]])),
    fault("double free", || free_through_inbox(LARGE, &[&[0], &[1], &[0]])),
    sound(|| free_sized(SMALL, |block| vec![block])),
    fault("double free", || free_sized(SMALL, |block| vec![block, block])),
    fault("invalid pointer", || free_sized(SMALL, |block| vec![block.with_addr(1 << 37)])),
    fault("wrong size", || free_sized(Layout::new::<[u64; 20]>(), |block| vec![block])),
];

#[test]
fn each_planted_fault_is_named() {
    if let Ok(number) = std::env::var("CASE") {
        let no_core = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: it only reads the limit.
        unsafe { libc::setrlimit(libc::RLIMIT_CORE, &no_core) };
        (CASES[number.parse::<usize>().unwrap()].plant)();
        return Weir.check().unwrap();
    }
    for (number, case) in CASES.iter().enumerate() {
        let emulator = std::env::var("WEIR_TEST_EMULATED").unwrap_or_default();
        let mut test = Command::new("env");
        test.args(emulator.split_whitespace()).arg(std::env::current_exe().unwrap());
        test.arg("each_planted_fault_is_named").env("CASE", number.to_string());
        let output = test.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.success(), case.line.is_none(), "case {number}: {output:?}");
        if let Some(line) = case.line {
            assert!(errors.starts_with("weir: ") && errors.contains(line), "{number}: {errors}");
        }
    }
}
