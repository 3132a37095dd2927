//! The counts of `Weir`, against a shadow count. The counts are the whole process's, so this is a
//! program of its own, with one test, and its own allocator is the system's.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::thread;

use fastrand::Rng;
use weir_alloc::classes::Mvff;
use weir_alloc::params::Config;
use weir_alloc::{Pool, Weir};

/// Sizes that are those of size classes or of whole grains, so that no block is rounded up.
const EXACT_SIZES: [usize; 8] = [8, 24, 64, 160, 512, 4 << 10, 64 << 10, 128 << 10];

fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn alloc(size: usize) -> *mut u8 {
    // SAFETY: no size is 0.
    black_box(unsafe { Weir.alloc(bytes(size)) })
}

fn alloc_zeroed(size: usize) -> *mut u8 {
    // SAFETY: no size is 0.
    unsafe { Weir.alloc_zeroed(bytes(size)) }
}

fn alloc_and_free(size: usize) {
    // SAFETY: the block was allocated just now.
    unsafe { Weir.dealloc(alloc(size), bytes(size)) };
}

/// Checks the count of allocation in the heap's figures and in its arena's: it is right, or is
/// said to be unknown.
#[track_caller]
fn assert_allocated(expected: u64) {
    let expected = cfg!(feature = "exact-counts").then_some(expected);
    for counts in [Weir.stats().counts, Weir.arena().stats().counts] {
        assert_eq!(counts.allocated(), expected);
        assert_eq!(counts.alloc_mutator, expected.unwrap_or(0));
    }
}

/// Makes random calls, and returns the bytes that they allocated.
fn churn(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let mut live: Vec<(*mut u8, usize)> = Vec::new();
    let mut allocated = 0;
    for _ in 0..5000 {
        let size = rng.choice(EXACT_SIZES).unwrap();
        let choice = if live.is_empty() { 0 } else { rng.u8(..10) };
        if choice < 5 {
            let block = if choice < 4 { alloc(size) } else { alloc_zeroed(size) };
            live.push((block, size));
            allocated += size;
            continue;
        }
        let (old, old_size) = live.swap_remove(rng.usize(..live.len()));
        if choice == 5 {
            // SAFETY: the block is live, and the result takes its place.
            let block = unsafe { Weir.realloc(old, bytes(old_size), size) };
            live.push((block, size));
            allocated += if block == old { size.saturating_sub(old_size) } else { size };
        } else {
            // SAFETY: the block is live, and has left the list.
            unsafe { Weir.dealloc(old, bytes(old_size)) };
        }
    }
    allocated as u64
}

/// The bytes that the thread caches have had from the pools, less those that they gave back.
fn net_traffic() -> u64 {
    Weir.trim();
    let counts = Weir.stats().counts;
    counts.fill_mutator.wrapping_sub(counts.empty_mutator)
}

#[test]
fn the_counts_are_right_or_said_to_be_unknown() {
    alloc(4096);
    Weir.trim();
    assert_allocated(4096);

    for _ in 0..100_000 {
        alloc_and_free(64);
    }
    let mut total = 4096 + 6_400_000;
    assert_allocated(total);

    // With the cache in use and flushed, it has kept none of what it was filled with.
    let traffic_before = net_traffic();
    for _ in 0..1000 {
        alloc(64);
        alloc_and_free(160);
    }
    assert_eq!(net_traffic().wrapping_sub(traffic_before), 64_000);
    total += 1000 * (64 + 160);

    for churner in [1, 2, 3].map(|seed| thread::spawn(move || churn(seed))) {
        total += churner.join().unwrap();
    }
    assert_allocated(total);

    // A pool of the program's own has exact counts, also when its arena's sum is unknown.
    let pool = Pool::<Mvff>::new(Weir.arena(), &Config::new()).unwrap();
    pool.allocation_point().unwrap().alloc(bytes(80)).unwrap();
    assert_eq!(pool.stats().counts.allocated(), Some(80));
    let of_arena = Weir.arena().stats().counts.allocated();
    assert_eq!(of_arena, cfg!(feature = "exact-counts").then_some(total + 80));
}
