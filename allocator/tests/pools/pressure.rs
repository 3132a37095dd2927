//! Pools at the commit limit, with and without a reservoir.

use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Direct, Manual};
use weir_alloc::{Arena, Pool, with_permit};

use crate::{KIB, bytes, config};

#[test]
fn only_mutator_buffers_add_to_the_reservoir() {
    let arena = Arena::new(&config("reservoir:1M"));
    let pool = Pool::<Mvt>::new(&arena, &Config::new()).unwrap();
    let points =
        [pool.allocation_point(), pool.allocation_point(), pool.internal_allocation_point()];
    assert_eq!(arena.stats().reservoir_size, 1024 * KIB + 2 * arena.grain());
    drop(points);
    assert_eq!(arena.stats().reservoir_size, 1024 * KIB);
}

/// Frees every other block when there is no memory for tree nodes, and gets all of them again.
fn frees_with_no_memory_left<C: Buffered + Manual>() {
    let arena = Arena::new(&config("commit_limit:2M"));
    let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
    let point = pool.allocation_point().unwrap();
    let allocate_all = || std::iter::from_fn(|| point.alloc(bytes(128)).ok());

    let blocks: Vec<_> = allocate_all().collect();
    while arena.alloc(1).is_ok() {}
    for &block in blocks.iter().step_by(2) {
        // SAFETY: each block is freed once.
        unsafe { pool.free(block, bytes(128)) };
    }
    assert!(pool.stats().failed_over > 0);
    pool.check().unwrap();
    assert_eq!(allocate_all().count(), blocks.len().div_ceil(2));
}

#[test]
fn a_free_never_fails() {
    frees_with_no_memory_left::<Mvff>();
    frees_with_no_memory_left::<Mvt>();
}

/// Fills the arena, withdraws from its reservoir, and checks who may use the rest of what was
/// withdrawn. `try_alloc` allocates a small block, and says whether it got one.
fn check_withdrawal(arena: &Arena, class_name: &str, try_alloc: &dyn Fn() -> bool) {
    while try_alloc() {}
    assert_eq!(arena.stats().reservoir_size, arena.stats().reservoir_limit);
    while arena.stats().reservoir_withdrawals == 0 {
        assert!(with_permit(try_alloc), "{class_name}");
    }
    assert!(!try_alloc(), "{class_name}");
    assert!(with_permit(try_alloc), "{class_name}");
    arena.set_reservoir_limit(0).unwrap();
    assert!(try_alloc(), "{class_name}");
}

#[test]
fn what_is_left_of_a_withdrawal_serves_no_request_without_a_permit() {
    const SETTINGS: &str = "commit_limit:4M,reservoir:256k";
    fn directly<C: Direct>() {
        let arena = Arena::new(&config(SETTINGS));
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        check_withdrawal(&arena, C::NAME, &|| pool.alloc(bytes(64)).is_ok());
    }
    fn through_a_point<C: Buffered + Manual>() {
        let arena = Arena::new(&config(SETTINGS));
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let point = pool.allocation_point().unwrap();
        check_withdrawal(&arena, C::NAME, &|| point.alloc(bytes(64)).is_ok());
    }
    directly::<Msc>();
    through_a_point::<Mfs>();
    through_a_point::<Mvff>();
    through_a_point::<Mvt>();
    through_a_point::<Mbr>();
}
