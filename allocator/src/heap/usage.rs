//! The few figures that glibc's `mallinfo` family reports. Asking for them never waits for a `fork`.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::process::Process;
use super::shards::ARENA;
use super::standalone;
use crate::sync::gate;

/// The heap's memory, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// In live blocks, and in the blocks that thread caches hold.
    pub in_use: usize,
    /// Held by the heap, and free for new blocks.
    pub free: usize,
    /// The part of `free` that a trim would give back at least.
    pub spare: usize,
    /// Address space.
    pub mapped: usize,
    /// The most that the arena has ever had in use.
    pub peak: usize,
}

/// The fields of the latest [`Usage`], in their order. It stays true while the fork gate is closed.
static LATEST: [AtomicUsize; 5] = [const { AtomicUsize::new(0) }; _];

/// The figures now; or, during another thread's `fork`, as they were when that began.
pub fn usage() -> Usage {
    let Some(_pass) = gate::try_enter() else {
        let [in_use, free, spare, mapped, peak] = LATEST.each_ref().map(|word| word.load(Relaxed));
        return Usage { in_use, free, spare, mapped, peak };
    };
    let pools = Process::if_started().map(Process::stats).unwrap_or_default();
    let arena = ARENA.stats();
    let usage = Usage {
        in_use: pools.total_size - pools.free_size + standalone::total_size(),
        free: pools.free_size + arena.spare,
        spare: arena.spare,
        mapped: arena.mapped,
        peak: ARENA.peak_use(),
    };
    let fields = [usage.in_use, usage.free, usage.spare, usage.mapped, usage.peak];
    for (word, value) in LATEST.iter().zip(fields) {
        word.store(value, Relaxed);
    }
    usage
}
