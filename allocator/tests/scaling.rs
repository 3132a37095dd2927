//! `Weir` with several threads: how seldom they take the lock that all share, and that memory still
//! moves between them. These count events and bytes, and time nothing.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Barrier, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;

use weir_alloc::Weir;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The tests read figures of the whole heap, so they take turns, and each starts from a trimmed heap.
fn heap_to_itself() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    Weir.trim();
    turn
}

/// A block of `Weir`, which the test's own allocations do not use.
struct Block {
    start: *mut u8,
    layout: Layout,
}

// SAFETY: any thread may free a block.
unsafe impl Send for Block {}

impl Block {
    fn new(size: usize) -> Self {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: no size is 0.
        let start = black_box(unsafe { Weir.alloc(layout) });
        assert!(!start.is_null());
        Self { start, layout }
    }

    /// Says whether the block has moved.
    fn resize(&mut self, size: usize) -> bool {
        let old_start = self.start;
        // SAFETY: the block is live, and the result takes its place.
        self.start = unsafe { Weir.realloc(self.start, self.layout, size) };
        assert!(!self.start.is_null());
        self.layout = Layout::from_size_align(size, 8).unwrap();
        self.start != old_start
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: the block is live with this layout.
        unsafe { Weir.dealloc(self.start, self.layout) };
    }
}

/// Takes blocks of random sizes until they add up to `peak` bytes.
fn take_blocks(sizes: &std::ops::Range<usize>, peak: usize, seed: u64) -> Vec<Block> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let count = peak / sizes.start.midpoint(sizes.end);
    (0..count).map(|_| Block::new(rng.usize(sizes.clone()))).collect()
}

const SIZE_RANGES: [std::ops::Range<usize>; 4] =
    [16..512, KIB..16 * KIB, 64 * KIB..512 * KIB, 512 * KIB..2 * MIB];

/// Runs the calling test in a new process, in which no memory decays, and says whether this is that
/// process. Otherwise a stall of the machine would have a lease forget what it has learned.
#[cfg(feature = "lock-stats")]
fn is_rerun_without_decay() -> bool {
    const NO_DECAY: &str = "purge_delay:24h";
    if std::env::var("WEIR_CONF").is_ok_and(|conf| conf == NO_DECAY) {
        return true;
    }
    let mut rerun = std::process::Command::new(std::env::current_exe().unwrap());
    rerun.args(["--exact", thread::current().name().unwrap()]).env("WEIR_CONF", NO_DECAY);
    let output = String::from_utf8(rerun.output().unwrap().stdout).unwrap();
    assert!(output.contains("ok. 1 passed"), "{output}");
    false
}

#[cfg(feature = "lock-stats")]
#[test]
fn a_heap_that_swells_and_shrinks_stops_taking_the_shared_lock() {
    if !is_rerun_without_decay() {
        return;
    }
    for sizes in SIZE_RANGES {
        let _turn = heap_to_itself();
        let holdings_in = |seeds: std::ops::Range<u64>| {
            let before = weir_alloc::raw::lock_times().0.holdings;
            seeds.for_each(|seed| drop(take_blocks(&sizes, 24 * MIB, seed)));
            weir_alloc::raw::lock_times().0.holdings - before
        };
        assert!(holdings_in(0..1) > 10, "the first round must get its memory");
        // A round of few blocks varies more, so the heap takes more rounds to reach its size.
        holdings_in(1..if sizes.start < 64 * KIB { 20 } else { 500 });
        // A pool still reports its counts, once for each 16 MiB. With a visit for each MiB of a
        // round, there would be 1,000.
        let holdings = holdings_in(1000..1020);
        assert!(holdings <= 100, "{holdings} holdings for sizes {sizes:?}");
    }
}

#[cfg(feature = "lock-stats")]
#[test]
fn threads_start_and_exit_without_the_shared_lock() {
    if !is_rerun_without_decay() {
        return;
    }
    let _turn = heap_to_itself();
    let run_threads = |count| {
        for _ in 0..count {
            thread::spawn(|| drop(take_blocks(&(16..512), 64 * KIB, 0))).join().unwrap();
        }
    };
    run_threads(20);
    let before = weir_alloc::raw::lock_times().0.holdings;
    run_threads(300);
    let holdings = weir_alloc::raw::lock_times().0.holdings - before;
    assert!(holdings <= 30, "{holdings} holdings");
}

#[test]
fn the_peak_of_an_idle_thread_serves_the_next() {
    const PEAK: usize = 64 * MIB;
    for sizes in SIZE_RANGES {
        let _turn = heap_to_itself();
        let (report, reports) = mpsc::channel();
        let all_done = std::sync::Barrier::new(4);
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    // From the second round, a shard keeps what its thread frees.
                    (0..4).for_each(|seed| drop(take_blocks(&sizes, PEAK, seed)));
                    report.send(()).unwrap();
                    all_done.wait();
                });
                reports.recv().unwrap();
            }
            let committed = Weir.arena().stats().committed;
            all_done.wait();
            assert!(committed < PEAK * 7 / 4, "{committed} bytes for sizes {sizes:?}");
        });
    }
}

/// A heap that has only churned must not have taught its shard to keep a whole peak.
#[test]
fn a_heap_that_churned_goes_back_when_it_is_freed() {
    let _turn = heap_to_itself();
    let sizes = 100 * KIB..MIB;
    let work = move || {
        let mut blocks = take_blocks(&sizes, 400 * MIB, 0);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let index = rng.usize(..blocks.len());
            blocks[index] = Block::new(rng.usize(sizes.clone()));
        }
        drop(blocks);
        let stats = Weir.stats();
        assert!(stats.free_size < 150 * MIB, "{stats:?}");
    };
    thread::spawn(work).join().unwrap();
}

#[test]
fn blocks_that_other_threads_free_all_come_back() {
    let _turn = heap_to_itself();
    let in_use = || {
        let stats = Weir.stats();
        stats.total_size - stats.free_size
    };
    let in_use_before = in_use();
    let (senders, consumers): (Vec<_>, Vec<_>) = (0..3)
        .map(|_| {
            let (sender, receiver) = mpsc::sync_channel::<Vec<Block>>(4);
            (sender, thread::spawn(move || receiver.into_iter().for_each(drop)))
        })
        .unzip();
    let producer = thread::spawn(move || {
        for seed in 0..1500 {
            let sizes = &SIZE_RANGES[seed % SIZE_RANGES.len()];
            let blocks = take_blocks(sizes, (300 * sizes.end).min(4 * MIB), seed as u64);
            senders[seed % senders.len()].send(blocks).unwrap();
        }
    });
    producer.join().unwrap();
    consumers.into_iter().for_each(|consumer| consumer.join().unwrap());
    Weir.check().unwrap();
    assert!(in_use() <= in_use_before, "{:?}", Weir.stats());
}

#[test]
#[cfg_attr(feature = "checked", ignore = "a checked block always moves")]
fn buffers_that_grow_in_small_steps_are_copied_a_few_times_over() {
    const FINAL_SIZE: usize = 3 * MIB;
    let _turn = heap_to_itself();
    let mut buffers: Vec<_> = (0..20).map(|_| Block::new(4 * KIB)).collect();
    let mut copied = 0;
    for size in (8 * KIB..=FINAL_SIZE).step_by(4 * KIB) {
        for buffer in &mut buffers {
            if buffer.resize(size) {
                copied += size;
            }
        }
    }
    assert!(copied <= 6 * FINAL_SIZE * buffers.len(), "{copied} bytes");
}

/// Each of the threads would fill a cache of about 1 MiB, which is more than the budget of a small
/// machine has for all. A thread that is left with none refills at nearly every allocation.
#[test]
fn many_busy_threads_each_get_a_cache() {
    const THREADS: usize = 80;
    const BLOCKS: usize = 4000;
    const MIN_BLOCKS_PER_FILL: usize = 12;

    let _turn = heap_to_itself();
    let start = Barrier::new(THREADS + 1);
    let end = Barrier::new(THREADS + 1);
    let is_over = AtomicBool::new(false);
    let swell_in_each_round = || {
        start.wait();
        while !is_over.load(Ordering::Relaxed) {
            drop(take_blocks(&(16..512), BLOCKS * 264, 1));
            end.wait();
            start.wait();
        }
    };
    let blocks_per_fill_in_a_round = || {
        let fills_before = Weir.stats().counts.fills;
        start.wait();
        end.wait();
        THREADS * BLOCKS / (Weir.stats().counts.fills - fills_before) as usize
    };
    let best = thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(swell_in_each_round);
        }
        // In the first rounds the threads have yet to prove busy. Later, one may be emptied as idle.
        let mut best = 0;
        for _ in 0..200 {
            best = best.max(blocks_per_fill_in_a_round());
            if best >= MIN_BLOCKS_PER_FILL {
                break;
            }
        }
        is_over.store(true, Ordering::Relaxed);
        start.wait();
        best
    });
    assert!(best >= MIN_BLOCKS_PER_FILL, "{best} blocks for each fill");
}
