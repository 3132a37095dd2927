//! The counts and sizes of each class, against a shadow count that the test keeps itself.
//! `msc_point` has those of `msc`.

use std::alloc::Layout;
use std::ptr::NonNull;

use fastrand::Rng;
use weir_alloc::classes::{Ams, Mbr, Mfs, Mvff, Mvt};
use weir_alloc::collect::{RankSet, SegmentBuffer, Stack};
use weir_alloc::params::Config;
use weir_alloc::pool::{Buffered, Manual};
use weir_alloc::{AllocationPoint, Arena, Pool};

use crate::{KIB, Leaves, bytes, config, used_size};

/// Checks each count of a pool that has had only this mutator point, which is detached first.
fn assert_allocated<C: Buffered>(point: &mut AllocationPoint<'_, C>, allocated: u64) {
    point.detach();
    assert_eq!(point.filled() - point.emptied(), allocated, "{}", C::NAME);
    let counts = point.pool().stats().counts;
    assert_eq!(counts.alloc_mutator, allocated, "{}", C::NAME);
    assert_eq!((counts.fill_mutator, counts.empty_mutator), (point.filled(), point.emptied()));
    assert_eq!((counts.fill_internal, counts.empty_internal), (0, 0));
    assert_eq!(point.pool().arena().stats().counts, counts);
}

#[test]
fn a_thousand_blocks_of_64_bytes_count_as_64_000_although_each_is_freed() {
    fn check<C: Buffered + Manual>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let mut point = pool.allocation_point().unwrap();
        for _ in 0..1000 {
            let block = point.alloc(bytes(64)).unwrap();
            // SAFETY: the block is freed once.
            unsafe { point.free(block, bytes(64)) };
        }
        assert_allocated(&mut point, 64_000);
    }
    check::<Mfs>();
    check::<Mvff>();
    check::<Mvt>();
    check::<Mbr>();
}

/// Makes random calls of a point, and counts their blocks apart from it.
struct ShadowCount {
    rng: Rng,
    live: Vec<(NonNull<u8>, Layout)>,
    /// The bytes of all the blocks so far.
    allocated: u64,
}

impl ShadowCount {
    fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), live: Vec::new(), allocated: 0 }
    }

    /// The size of the block for a layout, with the default parameters.
    fn block_size<C: Manual>(layout: Layout) -> usize {
        if C::IS_FIXED { 64 } else { layout.size().max(1).next_multiple_of(8) }
    }

    fn random_layout<C: Manual>(&mut self) -> Layout {
        let is_large = !C::IS_FIXED && self.rng.u8(..50) == 0;
        bytes(self.rng.usize(..=if is_large { 80 * KIB } else { 64 }))
    }

    fn add<C: Manual>(&mut self, block: NonNull<u8>, layout: Layout) {
        self.allocated += Self::block_size::<C>(layout) as u64;
        self.live.push((block, layout));
    }

    fn step<C: Buffered + Manual>(&mut self, point: &mut AllocationPoint<'_, C>) {
        let layout = self.random_layout::<C>();
        match self.rng.u8(..100) {
            0 => point.detach(),
            1 => point.pool().trim(),
            2..6 => drop(point.reserve(layout).unwrap()),
            6..25 => self.add::<C>(point.reserve(layout).unwrap().commit().unwrap(), layout),
            25..30 => {
                let aligned = layout.align_to(64).unwrap();
                self.add::<C>(point.alloc(aligned).unwrap(), aligned);
            }
            30..55 => self.add::<C>(point.alloc(layout).unwrap(), layout),
            _ if self.live.is_empty() => {}
            choice => {
                let (block, layout) = self.live.swap_remove(self.rng.usize(..self.live.len()));
                // SAFETY: the block is live, and has left the list.
                unsafe {
                    if choice < 60 {
                        point.pool().free(block, layout);
                    } else {
                        point.free(block, layout);
                    }
                }
            }
        }
    }

    fn live_size<C: Manual>(&self) -> usize {
        self.live.iter().map(|&(_, layout)| Self::block_size::<C>(layout)).sum()
    }
}

#[test]
fn counts_and_sizes_match_a_shadow_count() {
    fn check<C: Buffered + Manual>(settings: &str) {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &config(settings)).unwrap();
        let mut point = pool.allocation_point().unwrap();
        let mut shadow = ShadowCount::new(1);
        for _ in 0..10 {
            for _ in 0..1000 {
                let counts_before = (point.filled(), point.emptied());
                shadow.step(&mut point);
                assert!(point.filled() >= counts_before.0 && point.emptied() >= counts_before.1);
            }
            assert_allocated(&mut point, shadow.allocated);
            assert_eq!(used_size(&pool), shadow.live_size::<C>(), "{}", C::NAME);
        }
    }
    for settings in ["", "buffer_size:512"] {
        check::<Mfs>(settings);
        check::<Mvff>(settings);
        check::<Mvt>(settings);
    }
}

#[test]
fn the_blocks_of_popped_frames_stay_counted() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    let mut shadow = ShadowCount::new(2);
    // Most inner frames end in the region that they began in, and the outer ones seldom do.
    for _ in 0..30 {
        point.frame(|point| {
            for _ in 0..30 {
                shadow.step(point);
                point.frame(|point| (0..10).for_each(|_| shadow.step(point)));
                shadow.live.clear();
            }
        });
        assert_allocated(&mut point, shadow.allocated);
    }
    drop(point);
    assert_eq!(used_size(&pool), 0);
}

#[test]
fn an_internal_point_is_counted_apart() {
    fn check<C: Buffered + Manual>() {
        let arena = Arena::new(&Config::new());
        let pool = Pool::<C>::new(&arena, &Config::new()).unwrap();
        let mut point = pool.internal_allocation_point().unwrap();
        let mut shadow = ShadowCount::new(3);
        (0..3000).for_each(|_| shadow.step(&mut point));
        drop(point);
        let counts = pool.stats().counts;
        assert_eq!(counts.fill_internal - counts.empty_internal, shadow.allocated, "{}", C::NAME);
        assert_eq!((counts.fill_mutator, counts.empty_mutator, counts.alloc_mutator), (0, 0, 0));
    }
    check::<Mfs>();
    check::<Mvff>();
    check::<Mvt>();
    check::<Mbr>();
}

#[test]
fn ams_counts_what_was_committed_and_a_collection_takes_nothing_off() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Ams<Leaves>>::new(&arena, &Config::new()).unwrap();
    let _thread = pool.register_thread(Stack::Ignored).unwrap();
    // SAFETY: the thread is registered, commits only objects, and never uses one again.
    let mut point = unsafe { pool.object_point(SegmentBuffer::new(RankSet::EMPTY)) }.unwrap();
    let mut shadow = ShadowCount::new(4);
    for _ in 0..3000 {
        let reservation = point.reserve(shadow.random_layout::<Mvff>()).unwrap();
        let size = reservation.size();
        // SAFETY: the block has room for a word.
        unsafe { reservation.start().cast::<usize>().write(size) };
        let is_abandoned = shadow.rng.u8(..10) == 0;
        if !is_abandoned && reservation.commit().is_some() {
            shadow.allocated += size as u64;
        }
    }
    assert!(pool.collections().count > 0);
    assert_allocated(&mut point, shadow.allocated);
}

/// The size of the header of a chunk of `mbr`.
const HEADER: usize = 16;

#[test]
fn mbr_reuses_the_tails_of_short_lived_points() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    for _ in 0..1000 {
        pool.allocation_point().unwrap().alloc(bytes(64)).unwrap();
    }
    assert_eq!(pool.stats().total_size, 128 * KIB);
    assert_eq!(used_size(&pool), 1000 * (HEADER + 64));
}

#[test]
fn mbr_lends_the_tail_of_a_point_that_has_a_frame_open() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut lender = pool.allocation_point().unwrap();
    let borrower = pool.allocation_point().unwrap();
    lender.place([1u64; 8]).unwrap();
    let borrowed = lender.frame(|lender| {
        lender.place([2u64; 8]).unwrap();
        lender.detach();
        assert_eq!(used_size(&pool), HEADER + 128);
        borrower.place([3u64; 8]).unwrap()
    });
    assert_eq!(pool.stats().total_size, 64 * KIB);

    // The popped block is used again, and the lender then goes on past the borrower's chunk.
    for _ in 0..100 {
        lender.place([4u64; 8]).unwrap();
    }
    assert_eq!(*borrowed, [3; 8]);
    pool.check().unwrap();
}
