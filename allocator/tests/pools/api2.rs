//! Pools and allocation points as the allocators of collections, through `allocator-api2`.

use std::alloc::Layout;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec;
use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Manual};
use weir_alloc::{Arena, Pool, PoolStats};

use crate::used_size;

#[test]
fn collections_live_in_a_pool() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    let point = pool.allocation_point().unwrap();
    let mut roots_by_square = hashbrown::HashMap::new_in(&point);
    let mut roots = Vec::new_in(&pool);
    for number in 0..10_000u64 {
        roots_by_square.insert(number * number, Box::new_in(number, &point));
        roots.push(number);
    }
    for root in &roots {
        assert_eq!(*roots_by_square[&(root * root)], *root);
    }
    assert!(used_size(&pool) > 10_000 * 32);
    drop(roots_by_square);
    drop(roots);
    drop(point);
    assert_eq!(used_size(&pool), 0);
}

/// Makes and frees empty blocks in each way that the trait and its collections have.
fn use_empty_blocks(allocator: impl Allocator + Copy) {
    drop(Box::new_in((), allocator));
    drop(Vec::<u64, _>::new_in(allocator).into_boxed_slice());

    let empty = Layout::from_size_align(0, 4096).unwrap();
    let block = allocator.allocate_zeroed(empty).unwrap().cast::<u8>();
    assert!(block.addr().get().is_multiple_of(empty.align()));
    // SAFETY: each call gets the block that the one before returned, with its layout.
    unsafe {
        let block = allocator.grow(block, empty, empty).unwrap().cast();
        let block = allocator.grow_zeroed(block, empty, empty).unwrap().cast();
        let block = allocator.shrink(block, empty, empty).unwrap().cast();
        allocator.deallocate(block, empty);
    }
}

#[test]
fn a_block_of_size_zero_touches_no_pool() {
    fn directly<C: Direct>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        use_empty_blocks(&pool);
        assert_eq!(pool.stats(), PoolStats::default(), "{}", C::NAME);
    }
    fn through_a_point<C: Buffered + Manual>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        use_empty_blocks(&pool.allocation_point().unwrap());
        assert_eq!(pool.stats(), PoolStats::default(), "{}", C::NAME);
    }
    directly::<Msc>();
    directly::<Mfs>();
    directly::<Mvff>();
    through_a_point::<Mfs>();
    through_a_point::<Mvff>();
    through_a_point::<Mvt>();
    through_a_point::<Mbr>();
}
