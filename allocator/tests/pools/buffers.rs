//! The states of a buffer, and the counts of the bytes that pass through it.

use std::alloc::Layout;

use weir_alloc::classes::Mvff;
use weir_alloc::params::Config;
use weir_alloc::pool::BufferState;
use weir_alloc::{Arena, Error, Pool};

use crate::{bytes, config, used_size};

#[test]
fn a_buffer_goes_through_its_four_states() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    assert_eq!(point.state(), BufferState::Reset);
    assert_eq!(pool.stats().total_size, 0);

    let reservation = point.reserve(bytes(20)).unwrap();
    assert_eq!(reservation.state(), BufferState::Busy);
    assert_eq!(reservation.size(), 24);
    let first = reservation.start();
    drop(reservation);
    assert_eq!(point.state(), BufferState::Ready);

    // A manual class lets a commit stand in spite of a trap.
    let reservation = point.reserve(bytes(24)).unwrap();
    pool.trap_buffers();
    assert_eq!(reservation.state(), BufferState::Trapped);
    assert_eq!(reservation.commit(), Some(first));
    assert_eq!(point.state(), BufferState::Ready);

    // Neither a trap nor a refusal makes the buffer lose its place.
    pool.trap_buffers();
    assert_eq!(point.reserve(bytes(isize::MAX as usize - 7)).err(), Some(Error::System));
    assert_eq!(point.alloc(bytes(8)).unwrap().addr().get(), first.addr().get() + 24);
    assert_eq!(pool.stats().counts.fills, 1);
    assert!(matches!(point.reserve(Layout::new::<u128>()), Err(Error::Unsupported(_))));

    point.detach();
    assert_eq!(point.state(), BufferState::Reset);
    assert_eq!(used_size(&pool), 32);
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "destroyed between a reserve and its commit")]
fn destroying_a_busy_buffer_is_caught() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    std::mem::forget(pool.allocation_point().unwrap().reserve(bytes(8)));
}

#[test]
fn each_of_the_nine_counts_reaches_a_known_value() {
    let arena = Arena::new(&Config::new());
    let config = config("buffer_size:1000");
    let pool = Pool::<Mvff>::new(&arena, &config).unwrap();
    let other_pool = Pool::<Mvff>::new(&arena, &config).unwrap();
    let mut mutator = pool.allocation_point().unwrap();
    let mut internal = pool.internal_allocation_point().unwrap();

    // Two of these fit in the first buffer, which leaves 200 bytes. The third leaves 600.
    for _ in 0..3 {
        mutator.alloc(bytes(400)).unwrap();
    }
    internal.alloc(bytes(88)).unwrap();
    other_pool.allocation_point().unwrap().alloc(bytes(16)).unwrap();
    mutator.detach();
    internal.detach();

    assert_eq!(mutator.filled(), 2000);
    assert_eq!(mutator.emptied(), 200 + 600);

    let of_pool = pool.stats().counts;
    assert_eq!(of_pool.fill_mutator, 2000);
    assert_eq!(of_pool.empty_mutator, 800);
    assert_eq!(of_pool.fill_internal, 1000);
    assert_eq!(of_pool.empty_internal, 912);

    let of_arena = arena.stats().counts;
    assert_eq!(of_arena.fill_mutator, 3000);
    assert_eq!(of_arena.empty_mutator, 800 + 984);
    assert_eq!(of_arena.fill_internal, 1000);
    assert_eq!(of_arena.empty_internal, 912);
    assert_eq!(of_arena.alloc_mutator, 3 * 400 + 16);
}
