//! Work that is sure to cause each hardware event.
//!
//! A counter can open and then count nothing, as some do in virtual machines. So each is tried on
//! this work before it is trusted.

use std::hint::black_box;

use super::event::Event;

// Each piece of work takes about a millisecond at most, since every run of weir does them all.
const LOOP_INSTRUCTIONS: u64 = 1_000_000;
const RANDOM_BRANCHES: usize = 10_000;
/// The pages that are touched: more than any first-level data TLB has entries.
const PAGES: usize = 512;
const PAGE_BYTES: usize = 4096;
/// No processor retires this many instructions in a cycle.
const MAX_INSTRUCTIONS_PER_CYCLE: u64 = 32;

/// Whether this architecture has all the work below.
pub(super) const SUPPORTED: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

/// Causes `event` many times.
pub(super) fn cause(event: Event) {
    match event {
        Event::Instructions | Event::Cycles | Event::Branches => run_loop(LOOP_INSTRUCTIONS),
        Event::BranchMisses => branch_at_random(),
        Event::CacheMisses | Event::L1dMisses | Event::DtlbMisses => load_uncached_lines(),
        Event::L1iMisses => run_long_code(),
        Event::PageFaults | Event::ContextSwitches => {}
    }
}

/// The least that a working counter shows for [`cause`]. It leaves wide room, since a counter that
/// is wrongly distrusted is lost for the whole run. Only for the events of `run_loop` can the count
/// be predicted. For the others, any count above 0 will do.
pub(super) fn least_count(event: Event) -> u64 {
    match event {
        Event::Instructions => LOOP_INSTRUCTIONS / 2,
        Event::Branches => LOOP_INSTRUCTIONS / 4,
        Event::Cycles => LOOP_INSTRUCTIONS / MAX_INSTRUCTIONS_PER_CYCLE,
        _ => 1,
    }
}

/// Executes `instructions` instructions, an even number above 0.
pub(super) fn run_loop(instructions: u64) {
    // Each iteration is a decrement and a branch.
    let iterations = instructions / 2;
    // SAFETY: counts down a register of its own.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("2: dec {0}", "jnz 2b", inout(reg) iterations => _, options(nomem, nostack));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("2: subs {0}, {0}, 1", "b.ne 2b", inout(reg) iterations => _, options(nomem, nostack));
    }
}

/// Runs loops whose lengths no predictor can learn.
fn branch_at_random() {
    let mut rng = fastrand::Rng::new();
    for _ in 0..RANDOM_BRANCHES {
        run_loop(2 * rng.u64(1..=2));
    }
}

/// Loads a byte of each of many pages, after its line has been put out of every cache.
fn load_uncached_lines() {
    let memory = vec![1u8; PAGES * PAGE_BYTES];
    let mut bytes: Vec<&u8> = memory.iter().step_by(PAGE_BYTES).collect();
    // A random order keeps the prefetcher from loading a page's line ahead of time.
    fastrand::shuffle(&mut bytes);
    for byte in bytes {
        evict(byte);
        black_box(*black_box(byte));
    }
}

/// Puts the line of `byte` out of every cache, and waits until that is done.
fn evict(byte: &u8) {
    // SAFETY: the address is valid, and the line is written back, so no value changes. Linux lets
    // programs run both instructions.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("clflush [{0}]", "mfence", in(reg) byte, options(nostack));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("dc civac, {0}", "dsb sy", in(reg) byte, options(nostack));
    }
}

/// Runs through 128 KiB of code, which is twice a large first-level instruction cache.
#[inline(never)]
fn run_long_code() {
    // SAFETY: the instructions do nothing.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!(".rept 131072", "nop", ".endr", options(nomem, nostack));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!(".rept 32768", "nop", ".endr", options(nomem, nostack));
    }
}
