//! How much two independent threads get done, set against one.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use fastrand::Rng;

const ROUNDS: usize = 201;

/// About 10 ms of allocating and freeing.
fn work(blocks: &mut Vec<Vec<u8>>) {
    let mut rng = Rng::with_seed(1);
    for _ in 0..100 {
        blocks.extend((0..5000).map(|_| {
            let mut block = Vec::with_capacity(rng.usize(16..512));
            block.push(1);
            block
        }));
        black_box(&mut *blocks).clear();
    }
}

/// The machine's speed drifts, so rounds of one thread and of two take turns. Gives the median, in percent.
pub(super) fn two_to_one() -> usize {
    let gate = Barrier::new(2);
    let together = |blocks: &mut _| {
        gate.wait();
        work(blocks);
        gate.wait();
    };
    let mut ratios: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            let mut blocks = Vec::new();
            (0..ROUNDS).for_each(|_| together(&mut blocks));
        });
        let mut blocks = Vec::new();
        let round = |_| {
            let start = Instant::now();
            work(&mut blocks);
            let alone = start.elapsed();
            together(&mut blocks);
            2.0 * alone.div_duration_f64(start.elapsed() - alone)
        };
        (0..ROUNDS).map(round).collect()
    });
    ratios.sort_by(f64::total_cmp);
    (100.0 * ratios[ROUNDS / 2]).round() as usize
}
