//! The heap's figures. Asking for them never waits for a `fork`, which may be waiting for the asker.

use super::process::Process;
use super::shards::ARENA;
use super::standalone;
use crate::sync::{Lock, gate};
use crate::{ArenaStats, PoolStats};

/// The figures of the heap's pools and of its arena.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    /// The sums over the pools.
    pub pools: PoolStats,
    /// The arena's.
    pub arena: ArenaStats,
    /// The most bytes that the arena has ever had in use.
    pub peak: usize,
}

/// The figures at the start of the latest `fork`. They stay true while the fork gate is closed.
static SNAPSHOT: Lock<Option<Figures>> = Lock::new(None);

/// The figures now; or, during another thread's `fork`, as they were when that began.
pub fn figures() -> Figures {
    let Some(_pass) = gate::try_enter() else { return SNAPSHOT.lock().unwrap_or_default() };
    let mut pools = Process::if_started().map(Process::stats).unwrap_or_default();
    pools.counts = pools.counts.with_heap_allocations();
    Figures { pools, arena: ARENA.stats(), peak: ARENA.peak_use() }
}

/// Notes the figures, for the threads that the closed gate will turn away.
pub(super) fn take_snapshot() {
    let figures = figures();
    if let Some(mut snapshot) = SNAPSHOT.try_lock() {
        *snapshot = Some(figures);
    }
}

/// In the child of a `fork`, no other thread is reading the snapshot.
/// So this frees its lock, which such a thread may have held.
pub(super) fn forget_other_threads() {
    // SAFETY: only this thread is left, and the others only read the value.
    unsafe { SNAPSHOT.reset_in_child() };
}

/// What glibc's `mallinfo` family reports, in bytes.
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

/// The [`figures`] in glibc's terms.
pub fn usage() -> Usage {
    let Figures { pools, arena, peak } = figures();
    Usage {
        in_use: pools.total_size - pools.free_size + standalone::total_size(),
        free: pools.free_size + arena.spare,
        spare: arena.spare,
        mapped: arena.mapped,
        peak,
    }
}
