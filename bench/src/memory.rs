//! Programs that watch their own resident memory. Each prints it as it goes, and gives the last, in KiB.

use std::hint::black_box;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

fn show(when: impl std::fmt::Display) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has this file");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap_or_default();
    println!("{when}: {}", line.trim());
    line.trim().trim_end_matches(" kB").parse().expect("the size is a number")
}

fn blocks(rng: &mut Rng, count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| vec![1; rng.usize(16..1000)]).collect()
}

/// Frees 1 GiB in a random order, and goes on with light work for ten seconds.
pub(super) fn after_peak() -> usize {
    let mut rng = Rng::with_seed(1);
    let mut peak = blocks(&mut rng, 2 << 20);
    rng.shuffle(&mut peak);
    show("at the peak");
    drop(peak);
    for _ in 0..1000 {
        black_box(blocks(&mut rng, 5));
        thread::sleep(Duration::from_millis(10));
    }
    show("ten seconds later")
}

/// One thread allocates and another frees, for ten minutes.
pub(super) fn long_pipeline() -> usize {
    let ((sender, receiver), mut rng, start) =
        (mpsc::sync_channel(64), Rng::with_seed(2), Instant::now());
    thread::spawn(move || receiver.into_iter().count());
    let minute = |minute: u64| {
        while start.elapsed().as_secs() < 60 * minute {
            sender.send(blocks(&mut rng, 200)).expect("the receiver outlives this");
        }
        show(format_args!("minute {minute}"))
    };
    (1..=10).map(minute).fold(0, |_, last| last)
}

/// Each of 100,000 threads leaves blocks to the first.
pub(super) fn many_threads() -> usize {
    let tenth = |tenth: u64| {
        (0..10_000).for_each(|seed| {
            drop(thread::spawn(move || blocks(&mut Rng::with_seed(seed), 200)).join())
        });
        show(format_args!("{} threads", 10_000 * tenth))
    };
    (1..=10).map(tenth).fold(0, |_, last| last)
}
