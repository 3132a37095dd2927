//! Allocation points on an `msc` pool: their states, their counts, and the reservoir's rules.

use std::alloc::Layout;
use std::ptr::NonNull;

use fastrand::Rng;
use weir_alloc::classes::Msc;
use weir_alloc::params::Config;
use weir_alloc::pool::BufferState;
use weir_alloc::{AllocationPoint, Arena, Error, Pool, with_permit};

use crate::{KIB, bytes, config, used_size};

/// Sizes that are those of size classes or of whole grains, so that no block is rounded up.
const EXACT_SIZES: [usize; 8] = [8, 24, 64, 160, 512, 4 * KIB, 64 * KIB, 128 * KIB];

fn alloc_and_free(point: &AllocationPoint<'_, Msc>, layout: Layout) {
    let block = point.alloc(layout).unwrap();
    // SAFETY: the block was allocated just now.
    unsafe { point.free(block, layout) };
}

#[test]
fn it_goes_through_the_four_states_of_a_buffer() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Msc>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    assert_eq!(point.state(), BufferState::Reset);
    assert_eq!(pool.stats().total_size, 0);

    let reservation = point.reserve(bytes(20)).unwrap();
    assert_eq!(reservation.state(), BufferState::Busy);
    assert_eq!(reservation.size(), 24);
    drop(reservation);
    assert_eq!(point.state(), BufferState::Ready);

    let reservation = point.reserve(bytes(24)).unwrap();
    let start = reservation.start();
    pool.trap_buffers();
    assert_eq!(reservation.state(), BufferState::Trapped);
    assert_eq!(reservation.commit(), Some(start));
    assert_eq!(point.state(), BufferState::Ready);
    assert_eq!(point.check(), Ok(()));
    assert_eq!(point.reserve(bytes(isize::MAX as usize - 7)).err(), Some(Error::System));

    point.detach();
    assert_eq!(point.state(), BufferState::Reset);
    assert_eq!(used_size(&pool), 24);
}

#[test]
fn reserves_and_frees_seldom_lock_the_pool() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Msc>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    for _ in 0..1000 {
        let block = point.reserve(bytes(64)).unwrap().commit().unwrap();
        // SAFETY: the block was allocated just now.
        unsafe { point.free(block, bytes(64)) };
    }
    point.detach();
    let counts = pool.stats().counts;
    assert_eq!(counts.fills, 1);
    assert_eq!(counts.alloc_mutator, 64_000);
    assert_eq!(counts.fill_mutator, 64_000);
    assert_eq!(counts.empty_mutator, 0, "a free is no empty");

    // The batches double up to 128 blocks. The end of a span cuts one short.
    for _ in 0..1000 {
        point.alloc(bytes(64)).unwrap();
    }
    point.detach();
    let counts = pool.stats().counts;
    assert!((14..=18).contains(&counts.fills), "{counts:?}");
    assert!((64..128 * 64).contains(&counts.empty_mutator), "{counts:?}");
    assert_eq!(counts.fill_mutator - counts.empty_mutator, 128_000);
}

/// Makes random calls of a point, and returns the bytes that it allocated.
fn churn(point: &mut AllocationPoint<'_, Msc>, rng: &mut Rng) -> u64 {
    let mut live: Vec<(NonNull<u8>, Layout)> = Vec::new();
    let mut allocated = 0;
    for _ in 0..5000 {
        let layout = bytes(rng.choice(EXACT_SIZES).unwrap());
        let block = match rng.u8(..100) {
            0..25 => Some(point.alloc(layout).unwrap()),
            25..45 => point.reserve(layout).unwrap().commit(),
            45..50 => {
                drop(point.reserve(layout).unwrap());
                None
            }
            50..52 => {
                std::mem::forget(point.reserve(layout).unwrap());
                None
            }
            52 => {
                point.pool().trap_buffers();
                None
            }
            _ if live.is_empty() => None,
            _ => {
                let (block, layout) = live.swap_remove(rng.usize(..live.len()));
                // SAFETY: the block is live, and has left the list.
                unsafe { point.free(block, layout) };
                None
            }
        };
        if let Some(block) = block {
            allocated += layout.size() as u64;
            live.push((block, layout));
        }
    }
    for (block, layout) in live {
        // SAFETY: the block is live, and the list ends here.
        unsafe { point.free(block, layout) };
    }
    allocated
}

#[test]
fn its_counts_agree_with_a_shadow_count() {
    for settings in ["", "cache_size:1k,buffer_size:64"] {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<Msc>::new(&arena, &config(settings)).unwrap();
        let mut mutator = pool.allocation_point().unwrap();
        let mut internal = pool.internal_allocation_point().unwrap();
        let mut rng = Rng::with_seed(1);
        let mut by_mutator = 0;
        let mut by_internal = 0;
        for _ in 0..3 {
            by_mutator += churn(&mut mutator, &mut rng);
            by_internal += churn(&mut internal, &mut rng);
            mutator.detach();
            internal.detach();

            assert_eq!(mutator.filled() - mutator.emptied(), by_mutator);
            let counts = pool.stats().counts;
            assert_eq!(counts.alloc_mutator, by_mutator);
            assert_eq!(counts.fill_mutator - counts.empty_mutator, by_mutator);
            assert_eq!(counts.fill_internal - counts.empty_internal, by_internal);
            assert_eq!(arena.stats().counts, counts);
            assert_eq!(used_size(&pool), 0);
        }
    }
}

#[test]
fn blocks_pass_between_points_and_the_pool() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Msc>::new(&arena, &Config::new()).unwrap();
    let first = pool.allocation_point().unwrap();
    let second = pool.allocation_point().unwrap();
    let aligned = Layout::from_size_align(8, 256).unwrap();
    for layout in [bytes(0), bytes(100), aligned, bytes(100 * KIB)] {
        // SAFETY: each block is this pool's, with this layout.
        unsafe {
            first.free(pool.alloc(layout).unwrap(), layout);
            second.free(first.alloc(layout).unwrap(), layout);
            pool.free(second.alloc(layout).unwrap(), layout);
        }
    }
    drop(first);
    drop(second);
    assert_eq!(used_size(&pool), 0);
    assert_eq!(pool.check(), Ok(()));
}

#[test]
fn its_own_bins_are_taken_back_before_a_refusal() {
    let config = config("commit_limit:2M");
    let arena = Arena::new(&config);
    let pool = Pool::<Msc>::new(&arena, &config).unwrap();
    let point = pool.allocation_point().unwrap();
    let count_large_blocks = || {
        let blocks: Vec<_> = std::iter::from_fn(|| point.alloc(bytes(128 * KIB)).ok()).collect();
        for &block in &blocks {
            // SAFETY: the block is live, with this layout.
            unsafe { point.free(block, bytes(128 * KIB)) };
        }
        blocks.len()
    };
    let in_new_pool = count_large_blocks();
    assert!(in_new_pool >= 8);
    for size in (8..=64).step_by(4) {
        alloc_and_free(&point, bytes(size * KIB));
    }
    assert!(used_size(&pool) > 256 * KIB);
    assert_eq!(count_large_blocks(), in_new_pool);
}

#[test]
fn no_bin_gives_the_reservoirs_memory_to_a_request_without_a_permit() {
    let config = config("commit_limit:3M,reservoir:1M");
    let arena = Arena::new(&config);
    let pool = Pool::<Msc>::new(&arena, &config).unwrap();
    let handler = pool.allocation_point().unwrap();
    let bystander = pool.allocation_point().unwrap();
    bystander.alloc(bytes(64)).unwrap();
    while handler.alloc(bytes(64)).is_ok() {}

    // The first block keeps the withdrawn span from going back to the reservoir.
    let blocks = with_permit(|| [(); 3].map(|()| handler.alloc(bytes(64)).unwrap()));
    assert!(arena.stats().reservoir_withdrawals > 0);
    for (point, block) in [(&handler, blocks[1]), (&bystander, blocks[2])] {
        // SAFETY: the block is live, with this layout.
        unsafe { point.free(block, bytes(64)) };
    }
    // All that a refusal can take back is less than the reservoir lacks after this, at any page size.
    with_permit(|| handler.alloc(bytes(768 * KIB)).unwrap());
    assert_eq!(bystander.alloc(bytes(64)), Err(Error::CommitLimit));
    assert_eq!(handler.alloc(bytes(64)), Err(Error::CommitLimit));
    assert!(with_permit(|| handler.alloc(bytes(64))).is_ok());
}
