//! Scenarios that run under a commit limit.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use weir_alloc::{Weir, with_permit};

use crate::MIB;
use crate::common::Subject;

/// Under the commit limit there is room for the growth only once the empty spans have gone back.
pub fn growth_after_reclaim() {
    let mut block = Vec::<u8>::with_capacity(40 * MIB);
    drop(black_box(vec![vec![1u8; 1000]; 16_000]));
    block.try_reserve_exact(56 * MIB).unwrap();
}

pub fn low_memory() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    static SURVIVED: AtomicUsize = AtomicUsize::new(0);
    fn block(size: usize) -> Option<Vec<u8>> {
        let mut block = Vec::new();
        block.try_reserve_exact(size).ok().map(|()| black_box(block))
    }
    let (mut rng, mut live) = (fastrand::Rng::with_seed(1), Vec::with_capacity(100_000));
    Weir.set_low_memory_handler(Some(|_| {
        CALLS.fetch_add(1, SeqCst);
        assert!(block(64 * MIB).is_none());
        SURVIVED.fetch_add(block(256 << 10).is_some().into(), SeqCst);
    }));
    for episode in 1..=40 {
        while let Some(block) = block(rng.usize(64..4096)) {
            live.push(block);
        }
        assert!(CALLS.load(SeqCst) >= episode);
        live.retain(|_| rng.u8(..4) > 0);
    }
    Weir.set_low_memory_handler(None);
    drop(live);
    assert!(with_permit(|| block(MIB)).is_some());
    Weir.check().unwrap();
    println!("{}", SURVIVED.load(SeqCst) * 100 / CALLS.load(SeqCst));
}

/// A block of the reservoir that is freed must not wait in the thread's cache for any request.
pub fn freed_reservoir_block() {
    let layout = Layout::new::<[u64; 8]>();
    let alloc = || black_box(Subject::alloc(&Weir, layout));
    while !alloc().is_null() {}
    let [freed, _kept] = with_permit(|| [alloc(), alloc()]);
    // SAFETY: the block is live, unless it is null.
    unsafe { Weir.dealloc(std::ptr::NonNull::new(freed).unwrap().as_ptr(), layout) };
    let unpermitted = alloc();
    // Printing needs memory. The parent asserts, since a backtrace would need more than there is.
    Weir.arena().set_reservoir_limit(0).unwrap();
    println!("{}", if unpermitted.is_null() { "refused" } else { "served" });
}

/// The heap takes back the free memory of a pool that shares its arena, before it refuses.
pub fn shared_arena() {
    let config = weir_alloc::params::Config::new();
    let pool = weir_alloc::Pool::<weir_alloc::classes::Mfs>::new(Weir.arena(), &config).unwrap();
    let layout = Layout::new::<[u64; 8]>();
    let blocks: Vec<_> = (0..10 * MIB / 64).map(|_| pool.alloc(layout).unwrap()).collect();
    for block in blocks {
        // SAFETY: each block is freed once.
        unsafe { pool.free(block, layout) };
    }
    black_box(Vec::<u8>::new()).try_reserve_exact(10 * MIB).unwrap();
    assert_eq!(pool.stats().total_size, 0);
}
