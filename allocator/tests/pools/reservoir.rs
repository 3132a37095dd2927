//! The reservoir's rules, on each way by which memory can reach a request; and what an arena takes
//! back before it refuses one.

use std::ptr::NonNull;

use weir_alloc::classes::{Ams, Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::collect::{Rank, Stack};
use weir_alloc::params::Config;
use weir_alloc::pool::{BufferState, Buffered, Direct, Manual};
use weir_alloc::{AllocationPoint, Arena, Error, Pool, Range, with_permit};

use crate::{KIB, Leaves, bytes, config};

const SETTINGS: &str = "commit_limit:2M,reservoir:256k";

/// Takes all the grains that a request with no permit can get.
fn exhaust(arena: &Arena) -> Vec<Range> {
    std::iter::from_fn(|| arena.alloc(1).ok()).collect()
}

#[test]
fn a_permit_gets_a_point_at_the_commit_limit() {
    let arena = Arena::new(&config(SETTINGS));
    let grains = exhaust(&arena);
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    assert_eq!(pool.allocation_point().err(), Some(Error::CommitLimit));

    // These need several grains of descriptors.
    let points: Vec<_> =
        with_permit(|| (0..300).map(|_| pool.internal_allocation_point().unwrap()).collect());
    let point = with_permit(|| pool.allocation_point()).unwrap();
    assert!(with_permit(|| point.alloc(bytes(64))).is_ok());
    assert!(arena.stats().committed <= 2048 * KIB);
    arena.check().unwrap();

    // The slots that are free again are the reservoir's memory, until that has been made up for.
    drop(points);
    assert_eq!(pool.allocation_point().err(), Some(Error::CommitLimit));
    for grain in grains {
        // SAFETY: each grain is freed once.
        unsafe { arena.free(grain) };
    }
    assert!(pool.allocation_point().is_ok());
    drop(point);
    drop(pool);
    assert_eq!(arena.stats().in_use, 0);
}

#[test]
fn a_permit_gets_a_root_and_a_thread_at_the_commit_limit() {
    let arena = Arena::new(&config(SETTINGS));
    let pool = Pool::<Ams<Leaves>>::new(&arena, &Config::new()).unwrap();
    exhaust(&arena);
    let table = [0usize; 4];
    // SAFETY: the table outlives each root, and holds only nulls.
    let add_root = || unsafe { pool.add_root(&table, Rank::Exact) };
    assert_eq!(add_root().err(), Some(Error::CommitLimit));
    assert!(with_permit(add_root).is_ok());
    assert_eq!(pool.register_thread(Stack::Ignored).err(), Some(Error::CommitLimit));
    assert!(with_permit(|| pool.register_thread(Stack::Ignored)).is_ok());
}

/// Blocks that are not neighbours, and that came from the reservoir.
fn withdraw_blocks(mut alloc: impl FnMut() -> Result<NonNull<u8>, Error>) -> [NonNull<u8>; 2] {
    while alloc().is_ok() {}
    let [first, _, third] = with_permit(|| [(); 3].map(|()| alloc().unwrap()));
    [first, third]
}

/// Frees blocks of the reservoir through a point, which may then give them only for a permit.
fn check_freed_blocks<C: Buffered + Manual>(
    point: &mut AllocationPoint<'_, C>,
    blocks: [NonNull<u8>; 2],
) {
    assert!(point.pool().arena().stats().reservoir_withdrawals > 0);
    for block in blocks {
        // SAFETY: each block is freed once.
        unsafe { point.free(block, bytes(64)) };
    }
    // What the point gives back before a refusal may be enough to fill the reservoir again.
    while point.alloc(bytes(64)).is_ok() {
        let stats = point.pool().arena().stats();
        assert_eq!(stats.reservoir_size, stats.reservoir_limit, "{}", C::NAME);
    }
    assert_eq!(point.reserve(bytes(64)).err(), Some(Error::CommitLimit), "{}", C::NAME);
    assert!(with_permit(|| point.alloc(bytes(64))).is_ok(), "{}", C::NAME);
}

#[test]
fn a_freed_block_of_the_reservoir_serves_no_request_without_a_permit() {
    fn through_the_same_point<C: Buffered + Manual>() {
        let arena = Arena::new(&config(SETTINGS));
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let mut point = pool.allocation_point().unwrap();
        let blocks = withdraw_blocks(|| point.alloc(bytes(64)));
        check_freed_blocks(&mut point, blocks);
    }
    fn through_another_point<C: Buffered + Manual>() {
        let arena = Arena::new(&config(SETTINGS));
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let mut bystander = pool.allocation_point().unwrap();
        bystander.alloc(bytes(64)).unwrap();
        let point = pool.allocation_point().unwrap();
        check_freed_blocks(&mut bystander, withdraw_blocks(|| point.alloc(bytes(64))));
    }
    fn after_a_direct_call<C: Buffered + Direct>() {
        let arena = Arena::new(&config(SETTINGS));
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let mut bystander = pool.allocation_point().unwrap();
        bystander.alloc(bytes(64)).unwrap();
        check_freed_blocks(&mut bystander, withdraw_blocks(|| pool.alloc(bytes(64))));
    }
    through_the_same_point::<Msc>();
    through_the_same_point::<Mfs>();
    through_the_same_point::<Mvff>();
    through_the_same_point::<Mvt>();
    through_another_point::<Msc>();
    through_another_point::<Mfs>();
    through_another_point::<Mvff>();
    through_another_point::<Mvt>();
    after_a_direct_call::<Msc>();
    after_a_direct_call::<Mfs>();
    after_a_direct_call::<Mvff>();
}

#[test]
fn a_popped_frame_of_the_reservoir_serves_no_request_without_a_permit() {
    let arena = Arena::new(&config(SETTINGS));
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    while point.alloc(bytes(64)).is_ok() {}
    with_permit(|| point.alloc(bytes(KIB))).unwrap();
    point.frame(|point| with_permit(|| point.alloc(bytes(64))).unwrap());
    assert_eq!(point.alloc(bytes(64)), Err(Error::CommitLimit));
}

#[test]
fn reuse_heeds_a_trap() {
    fn check<C: Buffered + Manual>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let point = pool.allocation_point().unwrap();
        let blocks = [(); 3].map(|()| point.alloc(bytes(64)).unwrap());
        for block in blocks.into_iter().step_by(2) {
            // SAFETY: each block is freed once.
            unsafe { point.free(block, bytes(64)) };
        }
        pool.trap_buffers();
        point.alloc(bytes(64)).unwrap();
        // Only the slow path lifts a trap.
        assert_eq!(point.state(), BufferState::Ready, "{}", C::NAME);
    }
    check::<Mfs>();
    check::<Mvff>();
    check::<Mvt>();
}

/// A pool that holds all the memory of its arena, and has no block. It has been moved, too.
fn hoarding_pool<'a, C: Direct>(arena: &'a Arena, settings: &str) -> Box<Pool<'a, C>> {
    let pool = Pool::<C>::new(arena, &config(&format!("pool.class:{},{settings}", C::NAME)));
    let pool = pool.unwrap();
    let blocks: Vec<_> = std::iter::from_fn(|| pool.alloc(bytes(KIB)).ok()).collect();
    exhaust(arena);
    for block in blocks {
        // SAFETY: each block is freed once.
        unsafe { pool.free(block, bytes(KIB)) };
    }
    assert!(pool.stats().free_size > 7000 * KIB, "{pool:?}");
    Box::new(pool)
}

#[test]
fn a_pool_gives_up_its_free_memory_before_another_is_refused() {
    fn check<C: Direct>(settings: &str, request: fn(&Arena) -> bool) {
        let arena = Arena::new(&config("commit_limit:8M"));
        let hoarder = hoarding_pool::<C>(&arena, settings);
        assert!(request(&arena), "{}", C::NAME);
        assert!(hoarder.stats().total_size < 100 * KIB, "{hoarder:?}");
        hoarder.check().unwrap();
    }
    let requests: [fn(&Arena) -> bool; 4] = [
        |arena| arena.set_reservoir_limit(1024 * KIB).is_ok(),
        |arena| Pool::<Mvff>::new(arena, &Config::new()).unwrap().alloc(bytes(64)).is_ok(),
        |arena| Pool::<Mbr>::new(arena, &Config::new()).unwrap().allocation_point().is_ok(),
        |arena| {
            let pool = Pool::<Ams<Leaves>>::new(arena, &Config::new()).unwrap();
            pool.register_thread(Stack::Ignored).is_ok()
        },
    ];
    for request in requests {
        check::<Mfs>("pool.unit_size:1k", request);
        check::<Msc>("pool.retain:1G", request);
        check::<Mvff>("pool.spare:1,pool.extend_by:8M", request);
    }
}

#[test]
fn the_last_grain_serves_a_request_and_not_a_tree() {
    fn check<C: Buffered + Manual>() {
        let arena = Arena::new(&config("commit_limit:2M"));
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let point = pool.allocation_point().unwrap();
        // SAFETY: the grain is not used again.
        unsafe { arena.free(exhaust(&arena)[0]) };
        assert!(point.alloc(bytes(64)).is_ok(), "{}", C::NAME);
        pool.check().unwrap();
    }
    check::<Mvff>();
    check::<Mvt>();
    check::<Mbr>();
}

#[test]
fn the_arena_reaches_a_forgotten_pool_and_no_dropped_one() {
    let arena = Arena::new(&config("commit_limit:8M"));
    let new_pool = || Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    let older = [new_pool(), new_pool()];
    std::mem::forget(*hoarding_pool::<Mfs>(&arena, "pool.unit_size:1k"));
    let newer = [new_pool(), new_pool()];
    drop((older, newer));
    assert!(new_pool().alloc(bytes(4096 * KIB)).is_ok());
}

#[test]
fn pools_come_and_go_while_others_are_refused() {
    let arena = Arena::new(&config("commit_limit:2M"));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..200 {
                    let pool = Pool::<Mfs>::new(&arena, &config("pool.class:mfs")).unwrap();
                    let large = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
                    pool.alloc(bytes(64)).unwrap();
                    assert_eq!(large.alloc(bytes(4096 * KIB)), Err(Error::CommitLimit));
                }
            });
        }
    });
    assert_eq!(arena.stats().in_use, 0);
}
