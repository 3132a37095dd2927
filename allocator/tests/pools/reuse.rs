//! How allocation points reuse freed blocks, and what that costs in fills and in memory.

use std::ptr::NonNull;

use fastrand::Rng;
use weir_alloc::classes::{Mfs, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Manual};
use weir_alloc::{AllocationPoint, Arena, Pool};

use crate::{KIB, bytes, config, used_size};

/// A live block and its size.
type Block = (NonNull<u8>, usize);

fn alloc_random<C: Buffered + Manual>(point: &AllocationPoint<'_, C>, rng: &mut Rng) -> Block {
    let size = 8 * rng.usize(2..=64);
    (point.alloc(bytes(size)).unwrap(), size)
}

fn free_all<C: Buffered + Manual>(point: &AllocationPoint<'_, C>, blocks: Vec<Block>) {
    for (block, size) in blocks {
        // SAFETY: each block is live, and is freed once.
        unsafe { point.free(block, bytes(size)) };
    }
}

#[test]
fn random_frees_seldom_need_a_fill_and_waste_little() {
    fn check<C: Buffered + Manual>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let point = pool.allocation_point().unwrap();
        let mut rng = Rng::with_seed(1);
        let mut live: Vec<_> = (0..10_000).map(|_| alloc_random(&point, &mut rng)).collect();
        for _ in 0..200_000 {
            let victim = live.swap_remove(rng.usize(..live.len()));
            free_all(&point, vec![victim]);
            live.push(alloc_random(&point, &mut rng));
        }
        let live_size: usize = live.iter().map(|&(_, size)| size).sum();
        let stats = pool.stats();
        assert!(stats.counts.fills < 1000, "{stats:?}");
        assert!(stats.total_size < live_size * 13 / 10, "{stats:?} for {live_size}");

        // As the pool empties, the point keeps less and less.
        rng.shuffle(&mut live);
        free_all(&point, live);
        assert!(used_size(&pool) < 160 * KIB, "{pool:?}");
    }
    check::<Mvff>();
    check::<Mvt>();
}

#[test]
fn a_freed_block_serves_its_own_size_unless_reuse_is_off() {
    fn is_reused<C: Buffered + Manual>(settings: &str, size: usize) -> bool {
        let arena = Arena::new(&Config::new());
        let config = config(&format!("pool.class:{},{settings}", C::NAME));
        let pool = Pool::<C>::new(&arena, &config).unwrap();
        let point = pool.allocation_point().unwrap();
        let [first, _, third] = [100; 3].map(|size| (point.alloc(bytes(size)).unwrap(), size));
        free_all(&point, vec![first, third]);
        point.alloc(bytes(size)).unwrap() == first.0
    }
    fn check<C: Buffered + Manual>() {
        assert!(is_reused::<C>("", 104));
        assert!(!is_reused::<C>("", 96));
        assert!(!is_reused::<C>("", 112));
        assert!(!is_reused::<C>("pool.reuse_size:0", 104));
    }
    check::<Mvff>();
    check::<Mvt>();
}

#[test]
fn blocks_that_die_in_order_are_born_side_by_side_even_after_random_frees() {
    fn check<C: Buffered + Manual>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let point = pool.allocation_point().unwrap();
        let mut rng = Rng::with_seed(2);
        let mut neighbours = 0;
        for round in 0..20 {
            let mut blocks: Vec<_> = (0..2000).map(|_| alloc_random(&point, &mut rng)).collect();
            let adjoin =
                |pair: &&[Block]| pair[0].0.addr().get() + pair[0].1 == pair[1].0.addr().get();
            neighbours = blocks.windows(2).filter(adjoin).count();
            if round == 0 {
                rng.shuffle(&mut blocks);
            }
            free_all(&point, blocks);
        }
        assert!(neighbours > 1900, "{}: {neighbours}", C::NAME);
    }
    check::<Mvff>();
    check::<Mvt>();
}

#[test]
fn a_point_keeps_little_of_a_commit_limit() {
    let arena = Arena::new(&config("commit_limit:2M"));
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    let point = pool.allocation_point().unwrap();
    let blocks: Vec<_> = (0..4096).map(|_| (point.alloc(bytes(256)).unwrap(), 256)).collect();
    free_all(&point, blocks.into_iter().step_by(2).collect());
    // The lists have at most 8 KiB, and the batch and the run have 17 blocks.
    assert!(used_size(&pool) <= 512 * KIB + 8 * KIB + 17 * 256, "{pool:?}");
}

#[test]
fn mfs_reserves_freed_units_with_one_fill_for_a_batch() {
    for is_shuffled in [false, true] {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<Mfs>::new(&arena, &Config::new()).unwrap();
        let mut freed: Vec<_> = (0..1000).map(|_| pool.alloc(bytes(64)).unwrap()).collect();
        if is_shuffled {
            Rng::with_seed(3).shuffle(&mut freed);
        }
        for &block in &freed {
            // SAFETY: each block is freed once.
            unsafe { pool.free(block, bytes(64)) };
        }

        let mut point = pool.allocation_point().unwrap();
        let mut reserved: Vec<_> =
            (0..1000).map(|_| point.reserve(bytes(64)).unwrap().commit().unwrap()).collect();
        assert_eq!(pool.stats().counts.fills, 1);
        freed.sort();
        reserved.sort();
        assert_eq!(reserved, freed);
    }
}
