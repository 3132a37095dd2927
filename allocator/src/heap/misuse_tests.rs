//! Double frees that no program can plant on purpose, since they need a shard to be locked at the
//! time; and the faults of Rust's sized free, with and without guard pages. Each runs in a process of its own.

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

/// Moves a block between sizes and alignments, of which some get guard pages and some do not.
fn resize_and_free() {
    for align in [1, 8, 64, 4096, 1 << 17] {
        let mut layout = Layout::from_size_align(3, align).unwrap();
        let mut block = fast::alloc_zeroed(layout);
        // SAFETY: the block is live with this layout.
        unsafe {
            for size in [21, 24, 5000, 100_000, 7] {
                let new = Layout::from_size_align(size, align).unwrap();
                block = fast::realloc_sized(block, layout, new);
                layout = new;
                assert!(block.addr().is_multiple_of(align) && block.add(2).read() == 0);
                block.write_bytes(0, size);
            }
            fast::free_sized(block, layout);
        }
    }
}

fn touch_after_free() {
    let block = fast::alloc(SMALL);
    // SAFETY: none. This is the planted fault.
    unsafe {
        fast::free_sized(block, SMALL);
        block.write_volatile(0);
    }
}

/// Rust's own handler must still name this fault, on its small stack for signals.
fn overflow_stack() {
    fn recurse(depth: usize) -> usize {
        let frame = core::hint::black_box([depth; 100]);
        if frame[0] == usize::MAX {
            0
        } else {
            recurse(depth + 1) + core::hint::black_box(frame)[1]
        }
    }
    fast::alloc(SMALL);
    recurse(0);
}

struct Case {
    conf: &'static str,
    plant: fn(),
    /// A part of the line that stops it, if it is a fault.
    line: Option<&'static str>,
}

const fn sound(plant: fn()) -> Case {
    Case { conf: "", plant, line: None }
}

const fn fault(line: &'static str, plant: fn()) -> Case {
    Case { conf: "", plant, line: Some(line) }
}

const fn guarded(case: Case) -> Case {
    Case { conf: "guard_every:1", ..case }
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
    guarded(sound(resize_and_free)),
    guarded(fault("weir: freed by thread", touch_after_free)),
    guarded(fault("weir: freed by thread", || free_sized(SMALL, |block| vec![block, block]))),
    guarded(fault("has overflowed its stack", overflow_stack)),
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
        let output = test.env("WEIR_CONF", case.conf).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.success(), case.line.is_none(), "case {number}: {output:?}");
        if let Some(line) = case.line {
            assert!(errors.contains(line), "{number}: {errors}");
        }
    }
}
