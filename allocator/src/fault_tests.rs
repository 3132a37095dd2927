//! Tests that every manual class stays consistent when the system refuses memory.
//!
//! One workload runs many times. In each run a different system call fails: either that call alone,
//! or all from it on. The nodes of the lands come from those calls too, so this also reaches the
//! paths that have no nodes.

use core::alloc::Layout;
use core::cell::Cell;
use core::ptr::NonNull;

use crate::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use crate::os::faults::failing;
use crate::params::{Config, PURGE_DELAY, RESERVOIR};
use crate::pool::{Buffered, Direct, Manual};
use crate::{Arena, Error, Pool, with_permit};

const BLOCKS_PER_ROUND: usize = 1200;

/// A live block. Its first word holds its own address, so that an overlap shows.
struct Block {
    start: NonNull<usize>,
    layout: Layout,
}

/// Small sizes, with a few of 3 MiB that make the arena map more memory.
fn layout_of<C: Manual>(index: usize) -> Layout {
    let size = if C::IS_FIXED {
        64
    } else if index.is_multiple_of(400) {
        3 << 20
    } else {
        16 + index % 300
    };
    Layout::from_size_align(size, 8).unwrap()
}

/// Adds a round of blocks to `live`, and returns how many requests were refused.
fn allocate_round<C: Manual>(
    live: &mut Vec<Block>,
    alloc: impl Fn(Layout) -> Result<NonNull<u8>, Error>,
) -> usize {
    let mut refusals = 0;
    for layout in (0..BLOCKS_PER_ROUND).map(layout_of::<C>) {
        match alloc(layout) {
            Ok(start) => {
                let start = start.cast::<usize>();
                // SAFETY: the block is new, and fits a word.
                unsafe { start.write(start.addr().get()) };
                live.push(Block { start, layout });
            }
            Err(_) => refusals += 1,
        }
    }
    refusals
}

/// Frees blocks of this pool, and then checks the pool and its arena.
fn free_and_check<C: Manual>(pool: &Pool<'_, C>, blocks: Vec<Block>) {
    for Block { start, layout } in blocks {
        // SAFETY: the block is live, and is consumed here.
        unsafe {
            assert_eq!(start.read(), start.addr().get());
            pool.free(start.cast(), layout);
        }
    }
    pool.check().unwrap();
    pool.arena().check().unwrap();
}

/// The workload. It returns how many requests were refused.
fn exercise<C: Manual>(
    pool: &Pool<'_, C>,
    alloc: impl Fn(Layout) -> Result<NonNull<u8>, Error>,
) -> usize {
    let mut first_round = Vec::new();
    let mut refusals = allocate_round::<C>(&mut first_round, &alloc);

    // Freeing every other block leaves many separate ranges, which need many nodes.
    let mut live = Vec::new();
    let mut to_free = Vec::new();
    for (index, block) in first_round.into_iter().enumerate() {
        if index.is_multiple_of(2) { live.push(block) } else { to_free.push(block) }
    }
    free_and_check(pool, to_free);

    refusals += with_permit(|| allocate_round::<C>(&mut live, &alloc));
    free_and_check(pool, live);
    refusals
}

fn directly<C: Direct>(pool: &Pool<'_, C>) -> usize {
    exercise(pool, |layout| pool.alloc(layout))
}

fn through_a_point<C: Buffered + Manual>(pool: &Pool<'_, C>) -> usize {
    match pool.allocation_point() {
        Ok(point) => exercise(pool, |layout| point.alloc(layout)),
        Err(_) => 1,
    }
}

/// Runs `workload` on a new pool with no fault, and then twice for each system call that it made.
fn check_every_fault<C: Manual>(workload: impl Fn(&Pool<'_, C>) -> usize) {
    let config = Config::new().with(&RESERVOIR, 128 << 10).unwrap().with(&PURGE_DELAY, 0).unwrap();
    let refusals = Cell::new(0);
    let run = || {
        let arena = Arena::new(&config);
        let pool = Pool::<C>::new(&arena, &config).unwrap();
        let new_refusals = workload(&pool);
        refusals.update(|count| count + new_refusals);
        pool.check().unwrap();
        drop(pool);
        arena.check().unwrap();
        assert_eq!(arena.stats().in_use, 0);
    };

    let call_count = failing(0..0, run);
    assert_eq!(refusals.get(), 0);
    for call in 0..call_count {
        failing(call..call + 1, run);
        failing(call..u64::MAX, run);
    }
    assert!(refusals.get() > 0, "no fault reached the pool");
}

#[test]
fn every_class_stays_consistent_whichever_call_fails() {
    check_every_fault(directly::<Msc>);
    check_every_fault(directly::<Mfs>);
    check_every_fault(directly::<Mvff>);
    check_every_fault(through_a_point::<Msc>);
    check_every_fault(through_a_point::<Mfs>);
    check_every_fault(through_a_point::<Mvff>);
    check_every_fault(through_a_point::<Mvt>);
    check_every_fault(through_a_point::<Mbr>);
}
