//! The part of the example that uses a collected pool: every rank, roots, threads, a large object,
//! and a commit that a collection makes fail.

use std::alloc::Layout;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use fastrand::Rng;
use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, RankSet, Stack};
use weir_alloc::params::Config;
use weir_alloc::{AllocationPoint, Arena, Error, Pool};

/// Above 64 KiB, an object gets a segment of its own.
const LARGE_SIZE: usize = 300 << 10;

/// The start of every object.
#[repr(C)]
struct Header {
    size: usize,
    /// Another object, or null.
    next: *mut u8,
}

// SAFETY: each object starts with a header, which has its size and its only reference.
unsafe impl Format for Header {
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: the caller passes an object.
        unsafe { (*object.cast::<Self>()).size }
    }

    unsafe fn scan(object: *mut u8, mut fix: impl FnMut(*mut *mut u8)) {
        // SAFETY: the caller passes an object.
        fix(unsafe { &raw mut (*object.cast::<Self>()).next });
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        // SAFETY: there is room for a real object, and so for a header.
        unsafe { start.cast::<Self>().write(Self { size, next: std::ptr::null_mut() }) };
    }
}

type Point<'p> = AllocationPoint<'p, Ams<Header>>;

/// Puts a new object in a slot of a root. `before_commit` is called once, between the two steps.
fn replace(
    point: &mut Point<'_>,
    slot: &AtomicUsize,
    size: usize,
    before_commit: impl FnOnce(),
) -> Result<(), Error> {
    let layout = Layout::from_size_align(size, 8).expect("the size is small");
    let mut before_commit = Some(before_commit);
    loop {
        let reservation = point.reserve(layout)?;
        let object = reservation.start().as_ptr();
        // SAFETY: the memory has this size, which is at least a header's.
        unsafe { Header::pad(object, size) };
        slot.store(object.expose_provenance(), SeqCst);
        if let Some(before_commit) = before_commit.take() {
            before_commit();
        }
        if reservation.commit().is_some() {
            return Ok(());
        }
        slot.store(0, SeqCst);
    }
}

/// One thread's work: it replaces random objects of a root of its own, with each rank in turn.
fn churn(pool: &Pool<'_, Ams<Header>>, stack: Stack, seed: u64, steps: usize) -> Result<(), Error> {
    let _thread = pool.register_thread(stack)?;
    let slots: Vec<_> = (0..steps / 10 + 1).map(|_| AtomicUsize::new(0)).collect();
    let table = std::ptr::slice_from_raw_parts(slots.as_ptr().cast(), slots.len());
    // SAFETY: the slots outlive the root, and hold null or objects.
    let _root = unsafe { pool.add_root(table, Rank::Exact) }?;
    // SAFETY: the thread is registered, and stores each object in the root before its commit.
    let mut point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }?;

    replace(&mut point, &slots[0], LARGE_SIZE, || {})?;
    replace(&mut point, &slots[0], 32, || pool.collect())?;
    let mut rng = Rng::with_seed(seed);
    let ranks = [Rank::Exact, Rank::Ambiguous, Rank::Weak].map(RankSet::of);
    for rank_set in ranks.into_iter().chain([RankSet::EMPTY]) {
        point.set_rank_set(rank_set);
        for _ in 0..steps / 4 {
            let slot = &slots[rng.usize(..slots.len())];
            replace(&mut point, slot, 8 * rng.usize(2..64), || {})?;
        }
    }
    pool.collect();
    Ok(())
}

/// Makes a collected pool, and has two threads allocate about `steps` objects each.
pub fn use_pool(arena: &Arena, config: &Config, steps: usize) -> Result<(), Error> {
    let mut config = *config;
    config.set_all("pool.class:ams,pool.min_volume:4k", |error| panic!("{error}"));
    let pool = Pool::new(arena, &config)?;
    thread::scope(|scope| {
        let other = scope.spawn(|| churn(&pool, Stack::Scanned, 1, steps));
        churn(&pool, Stack::Ignored, 2, steps)?;
        other.join().expect("the thread does not panic")
    })
}
