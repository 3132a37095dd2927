//! The buffer protocol, the counts, each class's placement, and pools under memory pressure.

use std::alloc::Layout;
use std::ptr::NonNull;

use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::Config;
use weir_alloc::pool::{BufferState, Buffered, Manual};
use weir_alloc::{Arena, Error, Pool, with_permit};

const KIB: usize = 1 << 10;

fn config(list: &str) -> Config {
    let mut config = Config::new();
    config.set_all(list, |error| panic!("{error}"));
    config
}

fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

#[test]
fn a_buffer_goes_through_its_four_states() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    assert_eq!((point.state(), pool.stats().total_size), (BufferState::Reset, 0));

    let reservation = point.reserve(bytes(20)).unwrap();
    assert_eq!((reservation.state(), reservation.size()), (BufferState::Busy, 24));
    let first = reservation.start();
    drop(reservation);
    assert_eq!(point.state(), BufferState::Ready);

    let reservation = point.reserve(bytes(24)).unwrap();
    pool.trap_buffers();
    assert_eq!(reservation.state(), BufferState::Trapped);
    assert_eq!(reservation.commit(), Some(first));
    assert_eq!(point.state(), BufferState::Ready);

    pool.trap_buffers();
    assert_eq!(point.reserve(bytes(isize::MAX as usize - 7)).err(), Some(Error::System));
    assert_eq!(point.alloc(bytes(8)).unwrap().addr().get(), first.addr().get() + 24);
    assert_eq!(pool.stats().counts.fills, 1);
    assert!(matches!(point.reserve(Layout::new::<u128>()), Err(Error::Unsupported(_))));

    point.detach();
    assert_eq!(point.state(), BufferState::Reset);
    assert_eq!(pool.stats().total_size - pool.stats().free_size, 32);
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
    let [a, b] = [(); 2].map(|()| Pool::<Mvff>::new(&arena, &config("buffer_size:1000")).unwrap());
    let (mut mutator, mut internal) =
        (a.allocation_point().unwrap(), a.internal_allocation_point().unwrap());
    for _ in 0..3 {
        mutator.alloc(bytes(400)).unwrap();
    }
    internal.alloc(bytes(88)).unwrap();
    b.allocation_point().unwrap().alloc(bytes(16)).unwrap();
    mutator.detach();
    internal.detach();

    assert_eq!((mutator.filled(), mutator.emptied()), (2000, 200 + 600));
    let pool = a.stats().counts;
    assert_eq!(
        [pool.fill_mutator, pool.empty_mutator, pool.fill_internal, pool.empty_internal],
        [2000, 800, 1000, 912]
    );
    let all = arena.stats().counts;
    assert_eq!(
        [all.fill_mutator, all.empty_mutator, all.fill_internal, all.empty_internal],
        [3000, 1784, 1000, 912]
    );
    assert_eq!(all.alloc_mutator, 1216);
}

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

#[test]
fn mvff_places_as_its_parameters_say() {
    let offset = |settings: &str| {
        let arena = Arena::new(&Config::new());
        let pool =
            Pool::<Mvff>::new(&arena, &config(&format!("pool.class:mvff,{settings}"))).unwrap();
        let all = pool.alloc(bytes(64 * KIB)).unwrap();
        // SAFETY: the holes are parts of the block, which this class lets go one by one.
        [1000, 5000].into_iter().for_each(|at| unsafe { pool.free(all.add(at), bytes(200)) });
        pool.alloc(bytes(80)).unwrap().addr().get() - all.addr().get()
    };
    assert_eq!(["", "pool.first_fit:no", "pool.slot_high:yes"].map(offset), [1000, 5000, 1120]);
}

#[test]
fn mvt_reuses_the_range_that_died_first() {
    let arena = Arena::new(&Config::new());
    let pool =
        Pool::<Mvt>::new(&arena, &config("pool.class:mvt,pool.max_size:1k,pool.frag_limit:1"))
            .unwrap();
    let point = pool.allocation_point().unwrap();
    let blocks: Vec<_> = (0..16).map(|_| point.alloc(bytes(4 * KIB)).unwrap()).collect();
    // SAFETY: each block is freed once.
    [9, 2, 5].into_iter().for_each(|index| unsafe { pool.free(blocks[index], bytes(4 * KIB)) });
    let reused: Vec<_> = (0..6).map(|_| point.alloc(bytes(2 * KIB)).unwrap()).step_by(2).collect();
    assert_eq!(reused, [blocks[9], blocks[2], blocks[5]]);
}

#[test]
fn mfs_is_last_in_first_out_and_refuses_what_does_not_fit() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mfs>::new(&arena, &config("pool.class:mfs,pool.unit_size:24")).unwrap();
    let blocks = [(); 2].map(|()| pool.alloc(bytes(24)).unwrap());
    // SAFETY: each block is freed once.
    blocks.iter().for_each(|&block| unsafe { pool.free(block, bytes(24)) });
    assert_eq!(pool.alloc(bytes(1)), Ok(blocks[1]));
    assert!(matches!(pool.alloc(bytes(25)), Err(Error::Unsupported(_))));
    assert!(matches!(
        pool.allocation_point().unwrap().alloc(Layout::new::<u128>()),
        Err(Error::Unsupported(_))
    ));
}

#[test]
fn popped_frames_keep_an_mbr_pool_flat() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    for _ in 0..1000 {
        point.frame(|point| (0..150).for_each(|_| _ = point.alloc(bytes(KIB)).unwrap()));
    }
    assert_eq!(pool.stats().total_size, 3 * 64 * KIB);
}

fn frees_with_no_memory_left<C: Buffered + Manual>() {
    let arena = Arena::new(&config("commit_limit:2M"));
    let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
    let point = pool.allocation_point().unwrap();
    let blocks: Vec<_> = std::iter::from_fn(|| point.alloc(bytes(128)).ok()).collect();
    while arena.alloc(1).is_ok() {}
    // SAFETY: each block is freed once.
    blocks.iter().step_by(2).for_each(|&block| unsafe { pool.free(block, bytes(128)) });
    assert!(pool.stats().failed_over > 0);
    pool.check().unwrap();
    let again = std::iter::from_fn(|| point.alloc(bytes(128)).ok()).count();
    assert_eq!(again, blocks.len().div_ceil(2));
}

#[test]
fn a_free_never_fails() {
    frees_with_no_memory_left::<Mvff>();
    frees_with_no_memory_left::<Mvt>();
}

fn keeps_withdrawn_memory_for_the_permit<C: Manual>(
    alloc: impl Fn(&Pool<'_, C>, &dyn Fn(&dyn Fn() -> Option<NonNull<u8>>)),
) {
    let arena = Arena::new(&config("commit_limit:4M,reservoir:256k"));
    let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
    alloc(&pool, &|alloc| {
        while alloc().is_some() {}
        assert_eq!(arena.stats().reservoir_size, arena.stats().reservoir_limit);
        while arena.stats().reservoir_withdrawals == 0 {
            assert!(with_permit(alloc).is_some(), "{}", C::NAME);
        }
        assert!(alloc().is_none(), "{}", C::NAME);
        assert!(with_permit(alloc).is_some());
        arena.set_reservoir_limit(0).unwrap();
        assert!(alloc().is_some());
    });
}

#[test]
fn what_is_left_of_a_withdrawal_serves_no_request_without_a_permit() {
    fn buffered<C: Buffered + Manual>() {
        keeps_withdrawn_memory_for_the_permit::<C>(|pool, test| {
            let point = pool.allocation_point().unwrap();
            test(&|| point.alloc(bytes(64)).ok());
        });
    }
    buffered::<Mfs>();
    buffered::<Mvff>();
    buffered::<Mvt>();
    buffered::<Mbr>();
    keeps_withdrawn_memory_for_the_permit::<Msc>(|pool, test| test(&|| pool.alloc(bytes(64)).ok()));
}

#[test]
fn collections_live_in_a_pool() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mvff>::new(&arena, &Config::new()).unwrap();
    let used = || pool.stats().total_size - pool.stats().free_size;
    let point = pool.allocation_point().unwrap();
    let mut squares = hashbrown::HashMap::new_in(&point);
    let mut roots = allocator_api2::vec::Vec::new_in(&pool);
    for number in 0..10_000u64 {
        squares.insert(number * number, allocator_api2::boxed::Box::new_in(number, &point));
        roots.push(number);
    }
    assert!(roots.iter().all(|root| *squares[&(root * root)] == *root));
    assert!(used() > 10_000 * 32);
    drop((squares, roots));
    drop(point);
    assert_eq!(used(), 0);
}

#[test]
fn bad_settings_are_named_with_their_range_and_the_others_count() {
    let (mut config, mut errors) = (Config::new(), Vec::new());
    let list =
        "pool.spare:2, Pool.Extend-By:1M,pool.class:mvff,pool.unit_size:8,huge_pages:some,buffered";
    config.set_all(list, |error| errors.push(error.to_string()));
    assert_eq!(config.to_string(), "pool.class:mvff,pool.extend_by:1MiB");
    let expected = [
        "`pool.spare` must be a number from 0 to 1",
        "`pool.unit_size` is no parameter of weir or of this pool class",
        "`huge_pages` must be one of auto, always, never",
        "`buffered` is not name:value",
    ];
    assert_eq!(errors, expected);
}
