//! A program that measures how an allocator scales: the throughput of two threads against one.
//!
//! The threads share no blocks, so anything below twice the throughput is contention within the
//! allocator, or within the machine.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use fastrand::Rng;

/// An odd number, so that one round is the median.
const ROUNDS: usize = 201;
const BATCHES: usize = 100;
const BLOCKS_PER_BATCH: usize = 5000;

/// About 10 ms of allocating and freeing in batches. `blocks` is scratch space, and ends up empty.
fn allocate_and_free(blocks: &mut Vec<Vec<u8>>) {
    let mut rng = Rng::with_seed(1);
    for _ in 0..BATCHES {
        blocks.extend((0..BLOCKS_PER_BATCH).map(|_| {
            let mut block = Vec::with_capacity(rng.usize(16..512));
            block.push(1);
            block
        }));
        black_box(&mut *blocks).clear();
    }
}

/// Does the work at the same time as the other thread, and returns once both have finished.
fn work_together(barrier: &Barrier, blocks: &mut Vec<Vec<u8>>) {
    barrier.wait();
    allocate_and_free(blocks);
    barrier.wait();
}

/// Times the work alone and then on both threads. Returns the ratio of the throughputs.
fn measure_round(barrier: &Barrier, blocks: &mut Vec<Vec<u8>>) -> f64 {
    let start = Instant::now();
    allocate_and_free(blocks);
    let time_alone = start.elapsed();
    work_together(barrier, blocks);
    let time_together = start.elapsed() - time_alone;
    2.0 * time_alone.div_duration_f64(time_together)
}

/// The throughput of two threads, in percent of that of one: 200 is perfect.
///
/// The machine's speed drifts, so each round measures both, and the median round counts.
pub(super) fn two_threads_against_one() -> usize {
    let barrier = Barrier::new(2);
    let mut ratios: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            let mut blocks = Vec::new();
            for _ in 0..ROUNDS {
                work_together(&barrier, &mut blocks);
            }
        });
        let mut blocks = Vec::new();
        (0..ROUNDS).map(|_| measure_round(&barrier, &mut blocks)).collect()
    });
    ratios.sort_by(f64::total_cmp);
    (100.0 * ratios[ROUNDS / 2]).round() as usize
}
