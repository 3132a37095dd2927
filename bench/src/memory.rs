//! Programs that show whether an allocator gives memory back, or keeps growing.
//!
//! Each prints its own resident memory as it goes, and returns the last reading, in KiB.

use std::fmt::Display;
use std::hint::black_box;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

/// Prints the process's resident memory after `label`, and returns it in KiB.
fn report_resident_kib(label: impl Display) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has this file");
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let resident = resident.unwrap_or_default().trim();
    println!("{label}: {resident}");
    resident.trim_end_matches(" kB").parse().expect("the size is a number")
}

/// Allocates and fills blocks of random sizes, whose mean is about 512 bytes.
fn random_blocks(rng: &mut Rng, count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| vec![1; rng.usize(16..1000)]).collect()
}

/// Frees 1 GiB in a random order, and goes on with light work for ten seconds.
pub(super) fn after_peak() -> usize {
    const BLOCKS_IN_A_GIB: usize = 2 << 20;
    const PAUSES: usize = 1000;
    const PAUSE: Duration = Duration::from_millis(10);

    let mut rng = Rng::with_seed(1);
    let mut blocks = random_blocks(&mut rng, BLOCKS_IN_A_GIB);
    rng.shuffle(&mut blocks);
    report_resident_kib("at the peak");
    drop(blocks);

    for _ in 0..PAUSES {
        black_box(random_blocks(&mut rng, 5));
        thread::sleep(PAUSE);
    }
    report_resident_kib("ten seconds later")
}

/// One thread allocates and another frees, for ten minutes.
pub(super) fn long_pipeline() -> usize {
    const MINUTES: u64 = 10;
    const BLOCKS_PER_BATCH: usize = 200;
    const QUEUED_BATCHES: usize = 64;

    let (sender, receiver) = mpsc::sync_channel(QUEUED_BATCHES);
    let mut rng = Rng::with_seed(2);
    let start = Instant::now();
    thread::spawn(move || receiver.into_iter().for_each(drop));

    let mut resident_kib = 0;
    for minute in 1..=MINUTES {
        while start.elapsed().as_secs() < 60 * minute {
            let batch = random_blocks(&mut rng, BLOCKS_PER_BATCH);
            sender.send(batch).expect("the receiver outlives this");
        }
        resident_kib = report_resident_kib(format_args!("minute {minute}"));
    }
    resident_kib
}

/// Starts 100,000 threads, one after the other. Each leaves its blocks for the main thread to free.
pub(super) fn many_threads() -> usize {
    const ROUNDS: u64 = 10;
    const THREADS_PER_ROUND: u64 = 10_000;
    const BLOCKS_PER_THREAD: usize = 200;

    let mut resident_kib = 0;
    for round in 1..=ROUNDS {
        for seed in 0..THREADS_PER_ROUND {
            let allocate = move || random_blocks(&mut Rng::with_seed(seed), BLOCKS_PER_THREAD);
            let blocks = thread::spawn(allocate).join();
            drop(blocks);
        }
        resident_kib = report_resident_kib(format_args!("{} threads", THREADS_PER_ROUND * round));
    }
    resident_kib
}
